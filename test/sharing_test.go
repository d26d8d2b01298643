package test

import (
	"bytes"
	"fmt"
	"image"
	"image/png"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/store"
)

// A mount believes in a share only if the record has its hash.
func TestASharedFileThatSucceedsAnInputStaysShared(t *testing.T) {
	const hashedAndShared = 1<<2 | 1<<4
	v := replicas(t, nil, "*")[0]
	ways := []string{"mv new in", "mv in in~; mv new in", "ln new twin; mv twin in"}
	for i := range ways {
		shell(t, v.dir, fmt.Sprintf("mkdir %d; cd %[1]d; echo old %[1]d > in; echo new %[1]d > new; harmonium motif create out.gz gzip source=in", i))
	}
	level(v)
	for i, way := range ways {
		shell(t, v.path(fmt.Sprint(i)), way)
		record := make([]byte, 256)
		_, err := unix.Getxattr(filepath.Join(v.store, "files", fmt.Sprint(i), "in"), store.RecordAttribute, record)
		if must(t, err); record[1]&hashedAndShared != hashedAndShared {
			t.Errorf("after %s the record has the flags %08b", way, record[1])
		}
	}
	v.remount()
	for i := range ways {
		if got := shell(t, v.path(fmt.Sprint(i)), "gzip -dc out.gz"); got != fmt.Sprintf("new %d\n", i) {
			t.Error(got)
		}
	}
}

func TestAFileWhoseFactsAreOutOfReachWaitsForThem(t *testing.T) {
	s, a, b := s3Site(t), device(t, "a", "0"), device(t, "b", "0")
	s.serve(a).admit(b)
	for i, name := range []string{"photo.png", "unnamed"} { // only its bytes say what the second is
		var photo bytes.Buffer
		must(t, png.Encode(&photo, &image.Gray{Pix: noise(uint64(i), 300*300), Stride: 300, Rect: image.Rect(0, 0, 300, 300)}))
		a.write(name, photo.Bytes())
		a.contract(name)
	}
	a.readTimeout(time.Second)
	a.unmount()
	s.down(true)
	a.mount()
	harmonium(t, "sync", "start", b.dir, "--filter", `kind == "photo" && width == 300`)
	harmonium(t, "sync", "start", a.dir)
	run(t, "harmonium", "sync", "now", a.dir)
	if problems := fmt.Sprint(a.syncStatus().Problems); !strings.Contains(problems, "photo.png") || !strings.Contains(problems, "unnamed") {
		t.Fatalf("its problems are %s", problems)
	}
	s.down(false)
	a.readTimeout(usualTimeout)
	eventually(t, "the filter has matched the photo's width", func() bool {
		run(t, "harmonium", "sync", "now", a.dir)
		return strings.Contains(b.names(), "photo.png") && len(a.syncStatus().Problems) == 0
	})
}

func TestARenameNeedsNoContent(t *testing.T) {
	s, a, b := s3Site(t), device(t, "a", "0"), device(t, "b", "0")
	s.serve(a).admit(b)
	a.write("a.bin", noise(1, 100*kib))
	for _, v := range []*vol{b, a} {
		harmonium(t, "sync", "start", v.dir)
	}
	level(a, b)
	b.unmount()
	a.contract("a.bin")
	a.readTimeout(time.Second)
	a.unmount()
	s.down(true)
	a.mount()
	must(t, os.Rename(a.path("a.bin"), a.path("a.bak")))
	run(t, "harmonium", "sync", "now", a.dir)
	if problems := fmt.Sprint(a.syncStatus().Problems); strings.Contains(problems, "a.bak") {
		t.Fatal(problems)
	}
	b.mount()
	eventually(t, "the new name has arrived", func() bool { return strings.Contains(b.names(), "a.bak") })
}
