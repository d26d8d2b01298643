package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func printJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func shown(path string) string { return volume.Shown(path) }

func warn(notes []string) {
	for _, note := range notes {
		fmt.Fprintln(os.Stderr, "harmonium:", note)
	}
}

// target is a path from the command line, and the way to its volume.
type target struct {
	*volume.Conn
	// typed is the path as it was given, and name the same in the volume.
	typed, name string
}

// withTarget runs use on a path in a mounted volume, or on a database.
func withTarget(path string, use func(target) error) error {
	if db, ok := volume.FindDatabase(path); ok {
		conn, err := db.Open(false)
		if err != nil {
			return err
		}
		return errors.Join(use(target{Conn: conn, typed: path, name: "."}), conn.Close())
	}
	v, name, err := volume.Find(path)
	if err != nil {
		return err
	}
	if _, _, err := volume.Peek(path); err != nil && !os.IsPermission(err) {
		return fmt.Errorf("%s: %w", shown(path), err)
	}
	t := target{Conn: v.Connect(), typed: path, name: name}
	defer t.Close()
	return use(t)
}

// path spells a name at or below the target as the user would. For a database that is the key.
func (t target) path(name string) string {
	if t.Database {
		return strings.TrimPrefix(name, "./")
	}
	relative, err := filepath.Rel(t.name, name)
	if err != nil || relative == "." {
		return t.typed
	}
	return filepath.Join(t.typed, relative)
}

// withProgress runs work with a progress bar, if standard error is a terminal.
func withProgress(label string, work func(volume.Progress) error) error {
	return withBar(label, work, decor.CountersKibiByte("% .1f / % .1f"), decor.AverageSpeed(decor.SizeB1024(0), "  % .1f  "))
}

// withShare is withProgress for work that is not counted in bytes.
func withShare(label string, work func(progress func(share float64)) error) error {
	const whole = 1000
	return withBar(label, func(progress volume.Progress) error {
		return work(func(share float64) { progress(int64(share*whole), whole) })
	}, decor.NewPercentage("%d  "))
}

func withBar(label string, work func(volume.Progress) error, figures ...decor.Decorator) error {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return work(func(_, _ int64) {})
	}
	display := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	bar := display.AddBar(0, mpb.PrependDecorators(decor.Name(label+" ")), mpb.AppendDecorators(append(figures, decor.AverageETA(decor.ET_STYLE_GO), decor.Name(" left"))...))
	defer display.Wait()
	defer bar.Abort(true)
	return work(func(done, total int64) {
		bar.SetTotal(total, false)
		bar.SetCurrent(done)
	})
}

func count(n int64, noun string) string { return summary.Count(n, noun) }

func (t target) noun() string { return summary.Noun(t.Volume) }
