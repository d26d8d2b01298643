package surface

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func write(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func promise(t *testing.T, lines []string) string {
	return write(t, filepath.Join(t.TempDir(), "listing.txt"), strings.Join(lines, "\n")+"\n")
}

// An edit replaces old with new. Without a complaint it must break nothing.
type edit struct{ old, new, complaint string }

func expect(t *testing.T, e edit, err error) {
	t.Helper()
	if (err == nil) != (e.complaint == "") || !strings.Contains(fmt.Sprint(err), e.complaint) {
		t.Errorf("%q to %q: got %v, want %q", e.old, e.new, err, e.complaint)
	}
}

func tryEdits(t *testing.T, source string, list func(string) ([]string, error), edits []edit) {
	t.Helper()
	promised, err := list(source)
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range edits {
		if !strings.Contains(source, e.old) {
			t.Fatalf("the source lacks %q", e.old)
		}
		lines, err := list(strings.Replace(source, e.old, e.new, 1))
		if err == nil {
			err = Check(promise(t, promised), lines, true)
		}
		expect(t, e, err)
	}
}

func TestOnlyTheFlagExtendsAListingAndNothingShortensIt(t *testing.T) {
	path := promise(t, []string{"b: 1"})
	for _, step := range []struct {
		present, complaint, after string
		extend                    bool
	}{
		{present: "a: 1,b: 1", complaint: "-append:\na: 1", after: "b: 1\n"},
		{present: "a: 1", extend: true, complaint: "lost b: 1", after: "b: 1\n"},
		{present: "b: 2", extend: true, complaint: "changed b: 1\n     to b: 2", after: "b: 1\n"},
		{present: "a: 1,b: 1", extend: true, after: "b: 1\na: 1\n"},
		{present: "a: 1,b: 1", after: "b: 1\na: 1\n"},
	} {
		expect(t, edit{"b: 1", step.present, step.complaint}, Check(path, strings.Split(step.present, ","), step.extend))
		if text, err := os.ReadFile(path); err != nil || string(text) != step.after {
			t.Fatalf("%+v leaves %q (%v)", step, text, err)
		}
	}
}

func TestBreaksOfAGoAPI(t *testing.T) {
	dir := t.TempDir()
	write(t, dir+"/go.mod", "module example.test/m\ngo 1.26\n")
	write(t, dir+"/internal/in/in.go", "package in\ntype Opaque struct{ n int }\ntype Open struct{ N int }\n")
	tryEdits(t, `package p
		import "example.test/m/internal/in"
		const Most = 3
		type Template interface{ Expand(size int) error }
		type Options struct{ Quota int; base }
		type base struct{}
		func (base) Close() {}
		func Open(path string, parts ...in.Opaque) {}`,
		func(source string) ([]string, error) {
			write(t, dir+"/p/p.go", source)
			return GoAPI(dir)
		}, []edit{
			{"path string", "dir string", ""},
			{"Quota int", "Quota, Weight int", ""},
			{"func Open", "func open", "lost p.Open"},
			{"...in", "[]in", "changed p.Open"},
			{"= 3", "= 4", "changed p.Most"},
			{"Quota int", "Quota int64", "changed p.Options.Quota"},
			{"Quota int", "Quota int; list []int", "lost p.Options comparable"},
			{"; base", "", "lost p.Options.Close"},
			{"error }", "error; Contract() }", "changed p.Template methods"},
			{"Quota int", "Quota int; More map[string][]*in.Open", "p.Options.More lays open internal/in.Open"},
		})
}

func TestBreaksOfAnIDL(t *testing.T) {
	tryEdits(t, `/** It's a sample. */
		enum State { RESIDENT = 1, CONTRACTED = 2 }
		struct Item { 1: i64 id 2: optional map<string, list<i32>> tags }
		service Runtime { Item find(1: string name) throws (1: Failure failure) }`,
		IDL, []edit{
			{"tags }", "tags 3: bool pinned }", ""},
			{"= 2", "= 2, PARTIAL = 3", ""},
			{"= 2", "= 3", "changed State.CONTRACTED: 2"},
			{"1: i64", "4: i64", "changed Item.id"},
			{"i32", "i64", "changed Item.tags"},
			{"1: i64 id", "", "lost Item.id"},
			{"tags }", "tags 3: required bool pinned }", "changed Item requires"},
			{"find", "search", "lost Runtime.find"},
			{"name)", "name, 2: bool deep)", "changed Runtime.find takes"},
			{" throws (1: Failure failure)", "", "lost Runtime.find throws failure"},
			{"enum", "typedef", "begins no definition"},
			{"failure) }", "failure)", `expected "}"`},
		})
}

func TestBreaksOfACommandLine(t *testing.T) {
	// Each word of the source gives the command something.
	tryEdits(t, "alias two recursive size", func(source string) ([]string, error) {
		root, ls := &cobra.Command{Use: "h"}, &cobra.Command{Use: "ls"}
		root.AddCommand(ls)
		for word := range strings.FieldsSeq(source) {
			map[string]func(){
				"alias":     func() { ls.Aliases = []string{"list"} },
				"hidden":    func() { ls.Hidden = true },
				"one":       func() { ls.Args = cobra.MaximumNArgs(1) },
				"two":       func() { ls.Args = cobra.MaximumNArgs(2) },
				"recursive": func() { ls.Flags().BoolP("recursive", "R", false, "") },
				"long":      func() { ls.Flags().Bool("recursive", false, "") },
				"size":      func() { ls.Flags().String("size", "", "") },
				"number":    func() { ls.Flags().Int("size", 0, "") },
				"new":       func() { ls.Flags().Int("new", 0, "") },
				"required":  func() { _ = ls.MarkFlagRequired("new") },
			}[word]()
		}
		return Commands(root), nil
	}, []edit{
		{"size", "size new", ""},
		{"size", "size new required", "changed h ls requires"},
		{"size", "", "lost h ls --size"},
		{"size", "number", "changed h ls --size"},
		{"recursive", "long", "lost h ls --recursive shorthand"},
		{"two", "one", "lost h ls with 2 arguments"},
		{"alias", "", "lost h ls alias list"},
		{"alias", "alias hidden", "lost h ls: command"},
	})
}

func TestBreaksOfADashboard(t *testing.T) {
	dir := t.TempDir()
	tryEdits(t, `package p; func f() { handle("GET /metrics"); add(r, "items", "Files.", 1, "state", state) }`,
		func(source string) ([]string, error) {
			write(t, dir+"/p.go", source)
			return Dashboard(dir)
		}, []edit{
			{"Files.", "Items.", ""},
			{"GET", "POST", "lost GET /metrics"},
			{"items", "files", "lost metric items"},
			{`"state"`, `"kind"`, "changed metric items"},
		})
}
