package main

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"unicode/utf8"

	"github.com/vbauerster/mpb/v8"
	"github.com/vbauerster/mpb/v8/decor"
	"golang.org/x/term"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

func printJSON(w io.Writer, value any) error {
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

// jsonPath is a path in JSON, which can hold only UTF-8. Any other path also comes as its exact bytes.
type jsonPath struct {
	Path  string `json:"path"`
	Bytes []byte `json:"path_base64,omitempty"`
}

func newJSONPath(path string) jsonPath {
	if utf8.ValidString(path) {
		return jsonPath{Path: path}
	}
	return jsonPath{Path: path, Bytes: []byte(path)}
}

func shown(path string) string { return volume.Shown(path) }

func warn(notes []string) {
	for _, note := range notes {
		fmt.Fprintln(os.Stderr, "harmonium:", note)
	}
}

func count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// target is a path from the command line, and the way to its volume.
type target struct {
	*volume.Conn
	// typed is the path as it was given, and name the same in the volume.
	typed, name string
}

// withTarget runs use on a path in a mounted volume.
func withTarget(path string, use func(target) error) error {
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

// path spells a name at or below the target as the user would.
func (t target) path(name string) string {
	relative, err := filepath.Rel(t.name, name)
	if err != nil || relative == "." {
		return t.typed
	}
	return filepath.Join(t.typed, relative)
}

// withProgress runs work with a progress bar, if standard error is a terminal.
func withProgress(label string, work func(volume.Progress) error) error {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return work(func(_, _ int64) {})
	}
	display := mpb.New(mpb.WithOutput(os.Stderr), mpb.WithWidth(40))
	bar := display.AddBar(0, mpb.PrependDecorators(decor.Name(label+" ")), mpb.AppendDecorators(
		decor.CountersKibiByte("% .1f / % .1f"), decor.AverageSpeed(decor.SizeB1024(0), "  % .1f  "),
		decor.AverageETA(decor.ET_STYLE_GO), decor.Name(" left")))
	defer display.Wait()
	defer bar.Abort(true)
	return work(func(done, total int64) {
		bar.SetTotal(total, false)
		bar.SetCurrent(done)
	})
}
