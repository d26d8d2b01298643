package test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A history is what some users have done, each on a replica. Every content is one line, many times over.
type history struct {
	random *rand.Rand
	// unseen has the lines that no user has overwritten or deleted.
	unseen map[string]bool
	writes int
}

// line is empty for what is no file that can be read.
func line(path string) string {
	data, _ := os.ReadFile(path)
	first, _, _ := strings.Cut(string(data), "\n")
	return first
}

// act ignores failures, since sync changes the names meanwhile. A file is opened, or set aside, before it is read, so
// that what is read is what goes.
func (h *history) act(v *vol) {
	name := func() string {
		return v.path([]string{"", "d/", "d/e/", "f/"}[h.random.IntN(4)] + []string{"1.jpg", "2.jpg", "3.txt"}[h.random.IntN(3)])
	}
	path, other := name(), name()
	_ = os.MkdirAll(filepath.Dir(path), 0o755)
	switch h.random.IntN(9) {
	case 0, 1, 2, 3:
		file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o644)
		if err != nil {
			return
		}
		defer file.Close()
		delete(h.unseen, line(fmt.Sprint("/proc/self/fd/", file.Fd())))
		h.writes++
		first := fmt.Sprint("write ", h.writes)
		if _, err = file.WriteAt([]byte(strings.Repeat(first+"\n", 1+h.random.IntN(80_000))), 0); err == nil && file.Sync() == nil {
			h.unseen[first] = true
		}
	case 4:
		if aside := v.path("ignored"); os.Rename(path, aside) == nil {
			if first := line(aside); first != "" {
				delete(h.unseen, first)
				_ = os.Remove(aside)
			} else {
				_ = unix.Renameat2(unix.AT_FDCWD, aside, unix.AT_FDCWD, fmt.Sprint(path, h.random.Uint32(), ".jpg"), unix.RENAME_NOREPLACE)
			}
		}
	case 5:
		_ = unix.Renameat2(unix.AT_FDCWD, other, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	case 6:
		_ = unix.Renameat2(unix.AT_FDCWD, filepath.Dir(other), unix.AT_FDCWD, v.path([]string{"d", "f", "d/e"}[h.random.IntN(3)]), unix.RENAME_NOREPLACE)
	case 7:
		_ = unix.Setxattr(path, "user.rating", fmt.Append(nil, h.random.IntN(6)), 0)
	case 8:
		_ = os.Chmod(path, 0o600|os.FileMode(h.random.IntN(2))*0o44)
	}
}

func TestRandomWorkAndCrashesLoseNothing(t *testing.T) {
	disk := newLoopDisk(t, "600M")
	cut := newVolume(t, disk.dir)
	cut.mount("--quota", "4M")
	harmonium(t, "peer", "start", cut.dir, "--name", "cut", "--listen", anyPort)
	all := append(replicas(t, nil, "*", `ext == "jpg" && rating < 4`), cut)
	all[0].admit(cut)
	harmonium(t, "quota", all[1].dir, "2M")
	for _, v := range all {
		harmonium(t, "sync", "start", v.dir, "--ignore", "ignored")
		harmonium(t, "set", v.dir, "read_timeout=5s")
	}
	h := &history{random: rand.New(rand.NewPCG(*seed, 8)), unseen: map[string]bool{}}
	for round := range 9 * *effort {
		for range 25 {
			h.act(all[h.random.IntN(len(all))])
			time.Sleep(time.Duration(h.random.IntN(120)) * time.Millisecond)
		}
		switch v := all[h.random.IntN(len(all))]; round % 4 {
		case 0:
			_ = unix.Kill(v.status().RuntimePID, unix.SIGKILL)
		case 1:
			v.crash()
			v.mount()
		case 2:
			disk.cutPower()
			cut.crash()
			harmonium(t, "unmount", cut.dir)
			disk.restorePower()
			must(t, os.Truncate(filepath.Join(cut.store, "harmonium.log"), 0))
			cut.mount()
		case 3:
			run(t, "harmonium", "contract", v.dir)
		}
	}
	for _, v := range all {
		_ = os.Rename(v.path("ignored"), v.path(fmt.Sprint(h.random.Uint32()))) // the power cut has brought it back
		v.readTimeout(usualTimeout)
	}
	eventually(t, "they are level", func() bool {
		for _, v := range all {
			if output, code := run(t, "harmonium", "sync", "now", v.dir); code != 0 || strings.Contains(output, "under way") {
				t.Log(output)
				return false
			}
		}
		return true
	})
	level(all...)
	expectAlike(all[0], cut)
	want := shell(t, all[0].dir, `find . -name '*.jpg' -type f | sort | while read -r f; do if [ "$(python3 -c 'import os, sys; print(int(os.getxattr(*sys.argv[1:])))' "$f" user.rating 2>/dev/null || echo 0)" -lt 4 ]; then sha1sum "$f"; fi; done`)
	if got := shell(t, all[1].dir, `find . -type f | sort | xargs -r sha1sum`); got != want {
		t.Fatalf("the partial replica has\n%s\nand not\n%s", got, want)
	}
	for name := range strings.FieldsSeq(all[0].names()) {
		delete(h.unseen, line(all[0].path(name)))
	}
	if len(h.unseen) > 0 {
		t.Fatalf("of %d writes, these are lost: %v", h.writes, h.unseen)
	}
	for _, v := range all {
		harmonium(t, "fsck", "--deep", v.dir)
	}
}
