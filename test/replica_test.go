package test

import (
	"encoding/json"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// replicas returns a group whose devices, from "a" on, sync with some filters.
func replicas(t *testing.T, flags []string, filters ...string) (all []*vol) {
	t.Helper()
	for i, filter := range filters {
		if all = append(all, device(t, string(rune('a'+i)), "0", flags...)); i > 0 {
			all[0].admit(all[i])
		}
		harmonium(t, "sync", "start", all[i].dir, "--filter", filter)
	}
	return all
}

// level has each get level with the others, in turn.
func level(all ...*vol) {
	for _, v := range all {
		v.t.Helper()
		harmonium(v.t, "sync", "now", v.dir)
	}
}

type syncStatus struct {
	Fragments int `json:"knowledge_fragments"`
	Conflicts []struct{ Path string }
	OnlyHere  []struct{ Path string } `json:"only_here"`
	Problems  []string
	Held      int64 `json:"held_bytes"`
	Borrowed  int64 `json:"borrowed_bytes"`
	Replicas  []replica
}

type replica struct {
	Name   string
	Parent bool
	Bytes  int64 `json:"session_bytes"`
}

func (v *vol) syncStatus() (s syncStatus) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, "sync", "status", "--json", v.dir)), &s))
	return s
}

// trash returns the names in it, in order.
func (v *vol) trash() (names []string) {
	v.t.Helper()
	for line := range strings.Lines(harmonium(v.t, "trash", "list", "--json", v.dir)) {
		var entry struct{ Path string }
		must(v.t, json.Unmarshal([]byte(line), &entry))
		names = append(names, strings.TrimPrefix(entry.Path, v.dir+"/"))
	}
	slices.Sort(names)
	return names
}

// names returns all in the volume, with a space between.
func (v *vol) names() string {
	var names []string
	_ = filepath.WalkDir(v.dir, func(path string, _ fs.DirEntry, _ error) error {
		if path != v.dir {
			names = append(names, strings.TrimPrefix(path, v.dir+"/"))
		}
		return nil
	})
	return strings.Join(names, " ")
}

func (v *vol) expectNames(want string) {
	v.t.Helper()
	if got := v.names(); got != want {
		v.t.Fatalf("it has %q, and not %q", got, want)
	}
}

// likeness is all that sync carries.
func (v *vol) likeness() string {
	v.t.Helper()
	return shell(v.t, v.dir, `
		find . -mindepth 1 \( -type d -printf '%p %m\n' \) -o -printf '%p %y %m %s %T@ %l\n' | sort
		find . -type f -readable -print0 | sort -z | xargs -0r sha256sum
		find . -mindepth 1 ! -type l -readable -print0 | sort -z | python3 -c '
import os, sys
for name in sys.stdin.buffer.read().split(b"\0")[:-1]:
    for key in sorted(os.listxattr(name)):
        print(name, key, os.getxattr(name, key))'`)
}

func expectAlike(first *vol, others ...*vol) {
	first.t.Helper()
	want := first.likeness()
	for _, v := range others {
		if got := v.likeness(); got != want {
			first.t.Fatalf("one replica has\n%.3000s\nand another\n%.3000s", want, got)
		}
	}
}

func (v *vol) cellar() []string {
	files, _ := filepath.Glob(filepath.Join(v.store, "cellar", "*"))
	return files
}
