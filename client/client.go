// Package client gives motifs to the files of mounted volumes, as the harmonium command does. Paths are those that
// any other call of the program would take, and a motif runs as the program's user.
package client

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A Motif is a way to make a file. docs/motifs.md describes the templates and their arguments.
type Motif struct {
	Template  string
	Arguments map[string]string

	// The rest is for the template "command".

	// Command is the program and its arguments. It never passes through a shell.
	Command []string
	// Inputs are the files that it reads, in the same volume. A directory stands for the files that it has now.
	Inputs []string
	// Directory is where it runs. The default is the present one.
	Directory string
	// Environment is added to PATH, HOME and the few other variables that it keeps of the present ones. Plug-ins get it too.
	Environment map[string]string
}

// Command returns the motif of a command that reads some inputs and prints the content.
func Command(inputs []string, command ...string) Motif {
	return Motif{Template: "command", Command: command, Inputs: inputs}
}

// file is a path in a mounted volume.
type file struct {
	*volume.Conn
	name string
}

func withFile(path string, use func(file) error) error {
	v, name, err := volume.Find(path)
	if err != nil {
		return err
	}
	f := file{v.ConnectForMotifs(), name}
	defer f.Close()
	if err := use(f); err != nil {
		return fmt.Errorf("%s: %w", volume.Shown(path), err)
	}
	return nil
}

func (f file) ask(ctx context.Context, call func(wire.Runtime) error) error {
	_, err := volume.Ask(ctx, f.Conn, func(r wire.Runtime) (struct{}, error) { return struct{}{}, call(r) })
	return err
}

// Create runs a motif, and makes a new, contracted file of what it gives. The notes are what a user should be told.
func Create(ctx context.Context, path string, m Motif) (notes []string, err error) {
	return create(ctx, path, m, false)
}

// Derive is Create, but leaves the file resident until space is short.
func Derive(ctx context.Context, path string, m Motif) (notes []string, err error) {
	return create(ctx, path, m, true)
}

func create(ctx context.Context, path string, m Motif, resident bool) (notes []string, err error) {
	err = withFile(path, func(f file) error {
		r, err := f.request(ctx, m)
		if err != nil {
			return err
		}
		r.Mode, r.Resident = newFileMode(), resident
		more, err := volume.AskOnce(ctx, f.Conn, func(runtime wire.Runtime) ([]string, error) { return runtime.CreateMotif(ctx, &r.MotifRequest) })
		if err == nil {
			notes = slices.Concat(r.notes, more)
		}
		return err
	})
	return notes, err
}

// Attach gives a file a motif. It fails unless the motif gives the very bytes that the file has.
func Attach(ctx context.Context, path string, m Motif) (notes []string, err error) {
	err = withFile(path, func(f file) error {
		r, err := f.request(ctx, m)
		if err == nil {
			err = f.ask(ctx, func(runtime wire.Runtime) error { return runtime.AttachMotif(ctx, &r.MotifRequest) })
		}
		if err == nil {
			notes = r.notes
		}
		return err
	})
	return notes, err
}

// Detach takes a file's motifs of one template away. The file keeps its content.
func Detach(ctx context.Context, path, template string) error {
	return withFile(path, func(f file) error {
		return f.ask(ctx, func(r wire.Runtime) error { return r.DetachMotif(ctx, f.name, template) })
	})
}

// Refresh makes anew the files at or below a path whose inputs have changed. With force it runs all their motifs,
// and takes whatever those give.
func Refresh(ctx context.Context, path string, force bool) error {
	return withFile(path, func(f file) error {
		if _, _, err := volume.Peek(path); err != nil {
			return err
		}
		return f.ask(ctx, func(r wire.Runtime) error { return r.Refresh(ctx, f.name, force) })
	})
}

// Attached is a motif that a file has.
type Attached struct {
	// Path is absolute, and so are Inputs. An input that has been deleted is "".
	Path      string
	Template  string
	Arguments map[string]string
	Command   []string
	Inputs    []string
	// UID is the user that it runs as.
	UID int
	// Proven says that it is known to give the file's content, and Stale that an input has changed since.
	Proven, Stale bool
	// Problem is why it cannot be relied on, or "".
	Problem string
	// Duration is that of its last run, and Stderr the end of what that wrote to standard error.
	Duration time.Duration
	Stderr   string
}

// List returns the motifs that were created or attached at or below a path, in order.
func List(ctx context.Context, path string) (all []Attached, err error) {
	err = withFile(path, func(f file) error {
		if _, _, err := volume.Peek(path); err != nil {
			return err
		}
		for after := []byte{}; ; {
			page, err := volume.Ask(ctx, f.Conn, func(r wire.Runtime) ([]*wire.Motif, error) { return r.ListMotifs(ctx, f.name, after) })
			if err != nil || len(page) == 0 {
				return err
			}
			for _, m := range page {
				all, after = append(all, Attached{
					Path: f.Path(string(m.Item)), Template: m.Name, Arguments: m.Arguments, Command: m.Command, Inputs: f.Paths(m.Inputs),
					UID: int(uint32(m.UID)), Proven: m.Proven, Stale: m.Stale, Problem: m.GetProblem(), Duration: time.Duration(m.Nanoseconds), Stderr: string(m.Errors),
				}), m.Item
			}
		}
	})
	return all, err
}
