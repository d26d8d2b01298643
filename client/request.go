package client

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// keptVariables are stored with a motif. The others may hold secrets, and would make runs differ for no reason.
var keptVariables = lazy.Regexp(`^(PATH|HOME|USER|LOGNAME|TZ|LANG|LANGUAGE|LC_[A-Z]+|PYTHONPATH|VIRTUAL_ENV|LD_LIBRARY_PATH)$`)

// A request is a motif with its paths turned into names in the volume.
type request struct {
	wire.MotifRequest
	file  file
	notes []string
}

func (f file) request(ctx context.Context, m Motif) (*request, error) {
	if m.Template == "" {
		return nil, errors.New("the motif has no template")
	}
	traits, err := volume.Ask(ctx, f.Conn, func(r wire.Runtime) ([]*wire.Traits, error) { return r.Templates(ctx, m.Template) })
	if err != nil {
		return nil, err
	}
	r := &request{file: f, MotifRequest: wire.MotifRequest{
		Name: f.name, Template: m.Template, Arguments: maps.Clone(m.Arguments), Command: m.Command, Environment: environment(m.Environment),
	}}
	for key, path := range m.Arguments {
		if path != "" && slices.ContainsFunc(traits[0].InputKeys, func(input string) bool { return job.Key(input) == job.Key(key) }) {
			if r.Arguments[key], err = r.nameOf(path); err != nil {
				return nil, err
			}
		}
	}
	for _, path := range m.Inputs {
		if err := r.addInput(path); err != nil {
			return nil, err
		}
	}
	if traits[0].RunsCommand && len(m.Command) > 0 {
		if r.Directory, err = volume.Directory(m.Directory); err != nil {
			return nil, err
		}
		r.addMentioned()
	}
	return r, nil
}

func environment(added map[string]string) map[string]string {
	variables := map[string]string{}
	for _, pair := range os.Environ() {
		if key, value, _ := strings.Cut(pair, "="); keptVariables().MatchString(key) {
			variables[key] = value
		}
	}
	maps.Copy(variables, added)
	return variables
}

func (r *request) nameOf(path string) (string, error) {
	if _, _, err := volume.Peek(path); err != nil {
		return "", fmt.Errorf("input %q: %w", path, err)
	}
	name, inside := r.file.NameOf(path)
	if !inside {
		return "", fmt.Errorf("input %q is outside the volume, where nothing keeps it from being changed or deleted; copy it in first", path)
	}
	return name, nil
}

func (r *request) addInput(path string) error {
	name, err := r.nameOf(path)
	if _, directory, _ := volume.Peek(path); err != nil || !directory {
		r.Inputs = append(r.Inputs, name)
		return err
	}
	r.notes = append(r.notes, fmt.Sprintf("the files that %q has now are inputs; after adding one there, run harmonium motif refresh --force. Deleting one ends the motif", path))
	return filepath.WalkDir(path+"/", func(below string, entry fs.DirEntry, err error) error {
		if len(r.Inputs) > job.MostInputs {
			return fmt.Errorf("input %q has more than %d files, which is the most that a motif may read", path, job.MostInputs)
		}
		if relative, _ := filepath.Rel(path, below); err == nil && entry.Type().IsRegular() && filepath.Join(name, relative) != r.Name {
			r.Inputs = append(r.Inputs, filepath.Join(name, relative))
		}
		return err
	})
}

// addMentioned makes inputs of the volume's files that the command names, and warns of the other files.
func (r *request) addMentioned() {
	words := slices.Clone(r.Command)
	if !strings.Contains(words[0], "/") {
		words[0], _ = exec.LookPath(words[0])
	}
	var output string
	for key, value := range r.Arguments {
		if job.Key(key) == "output" {
			output, _ = r.file.NameOf(r.absolute(value))
		}
	}
	for i, word := range words {
		if _, value, option := strings.Cut(word, "="); option && strings.HasPrefix(word, "-") {
			word = value
		}
		if regular, _, _ := volume.Peek(r.absolute(word)); !regular {
			continue
		}
		switch name, inside := r.file.NameOf(r.absolute(word)); {
		case inside && name != r.Name && name != output:
			r.Inputs = append(r.Inputs, name)
		case !inside && (i > 0 || strings.Contains(r.Command[0], "/") && !strings.HasPrefix(word, "/usr/") && !strings.HasPrefix(word, "/bin/")):
			r.notes = append(r.notes, fmt.Sprintf("%q is outside the volume; if the command needs it and it changes or goes, the file may not come back. Copy it in to be safe", word))
		}
	}
}

func (r *request) absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return r.Directory + "/" + path
}

var umaskLine = lazy.Regexp(`\nUmask:\t(\d+)\n`)

// newFileMode reads the umask without setting it, which would race with the program's other threads.
func newFileMode() int32 {
	status, _ := os.ReadFile("/proc/self/status")
	umask := int64(0o022)
	if match := umaskLine().FindSubmatch(status); match != nil {
		umask, _ = strconv.ParseInt(string(match[1]), 8, 32)
	}
	return int32(0o666 &^ umask)
}
