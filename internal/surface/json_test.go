package surface

import (
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestReportsAreListedByCommand(t *testing.T) {
	const source = `package main

import "m/cobra"

type Named struct{ Path string ~json:"path"~ }

type entry struct {
	Named
	ID     int64    ~json:"id,string"~
	Size   *float64 ~json:"size"~
	Below  []entry  ~json:"below,omitempty"~
	hidden bool
}

func printJSON(_, _ any) {}
func show() { printJSON(nil, map[string]any{"entry": entry{}}) }
func trashListCommand() *cobra.Command { show(); return nil }
func trashCommand() *cobra.Command { return trashListCommand() }
func main() {}
`
	dir := t.TempDir()
	write(t, filepath.Join(dir, "go.mod"), "module m\n\ngo 1.26\n")
	write(t, filepath.Join(dir, "cobra/cobra.go"), "package cobra\n\ntype Command struct{}\n")
	write(t, filepath.Join(dir, "main.go"), strings.ReplaceAll(source, "~", "`"))
	got, err := Reports(dir)
	if want := []string{
		"trash list .entry.path: string", "trash list .entry.id: integer, in a string", "trash list .entry.size: number, or null",
		"trash list .entry.below[]: object", "trash list .entry.below: array, or absent", "trash list .entry: object",
	}; err != nil || !slices.Equal(got, want) {
		t.Errorf("%q: %v", got, err)
	}
	write(t, filepath.Join(dir, "stray.go"), "package main\n\nfunc stray() { printJSON(nil, 1) }\n")
	if _, err := Reports(dir); err == nil || !strings.Contains(err.Error(), "stray.go") {
		t.Error(err)
	}
}
