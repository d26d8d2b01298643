package test

import (
	"bytes"
	"compress/gzip"
	"context"
	_ "embed"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/store"
)

//go:embed testdata/format1/stores.tar.gz
var format1Archive []byte

//go:embed testdata/format1/placement.tar.gz
var format1Placement []byte

const format1Laptop = "rsta7pdspjnn6z7e7dwzbvr76xh6kdeasdnv43reyyuckjtsyowq"

// A storedItem is what a name in a fixture must be. Its bytes are its name over and over, unless it has content.
type storedItem struct {
	mode    fs.FileMode
	size    int
	content string
	links   int
	rated   bool
	// from is the template by which a placeholder comes back. A resident file has none.
	from string
}

func repeatedName(name string, size int) string {
	return strings.Repeat(name+"\n", size/len(name)+1)[:size]
}

func format1Items() map[string]storedItem {
	var rising, falling string
	for n := range 1000 {
		rising, falling = rising+fmt.Sprintln(n+1), falling+fmt.Sprintln(1000-n)
	}
	return map[string]storedItem{
		"compressed":        {mode: fs.ModeDir | 0o750},
		"compressed/large":  {mode: 0o644, size: 1300000, links: 1, from: "compress"},
		"compressed/small":  {mode: 0o755, size: 9000, links: 2, from: "compress", rated: true},
		"compressed/twin":   {mode: 0o755, size: 9000, links: 2, from: "compress", rated: true, content: repeatedName("compressed/small", 9000)},
		"compressed/sparse": {mode: 0o644, size: 3 * mib, links: 1, from: "compress", content: repeatedName("compressed/sparse", 9000) + string(make([]byte, 3*mib-9000))},
		"empty":             {mode: fs.ModeDir | 0o750},
		"guarded":           {mode: 0o644, size: 40000, links: 1},
		"input":             {mode: 0o644, size: 3893, links: 1, content: rising},
		"input.gz":          {mode: 0o644, size: 1682, links: 1, from: "gzip", content: rising},
		"link":              {mode: fs.ModeSymlink | 0o777, content: "compressed/large"},
		"peer":              {mode: 0o644, size: 20000, links: 1, from: "peer"},
		"pinned":            {mode: 0o644, size: 5000, links: 2},
		"pinned-twin":       {mode: 0o644, size: 5000, links: 2, content: repeatedName("pinned", 5000)},
		"remote":            {mode: 0o600, size: 700000, links: 1, from: "remote", rated: true},
		"resident":          {mode: 0o644, size: 3000, links: 1, rated: true},
		"shared":            {mode: fs.ModeDir | 0o750},
		"shared/photo":      {mode: 0o644, size: 30000, links: 1, rated: true},
		"sorted":            {mode: 0o644, size: 3893, links: 1, from: "command", content: falling},
	}
}

func TestStoresOfFormat1Open(t *testing.T) {
	t.Parallel()
	inEveryMode(t, func(t *testing.T, flags ...string) {
		takeFormat1Addresses(t)
		t.Run("in place", func(t *testing.T) {
			f := unpackFormat1(t)
			f.keepIdentity("laptop", "nas")
			laptop, nas := f.mount("laptop", flags), f.mount("nas", flags)
			if members := laptop.peers(); members[""].ID != format1Laptop || members["nas"].Attributes["fixed"] != "true" || members["nas"].Lends != 10*mib {
				t.Errorf("its group is %+v", members)
			}
			expectFormat1Volumes(laptop, nas)
		})
		t.Run("copied", func(t *testing.T) {
			f := unpackFormat1(t)
			f.keepIdentity("nas")
			nas := f.mount("nas", flags)
			expectFormat1Volumes(f.mount("laptop", flags), nas)
		})
		t.Run("parity", func(t *testing.T) {
			f := unpackFormat1(t)
			f.keepIdentity("laptop", "nas")
			decay(t, f.path(".laptop.harmonium/files/guarded"), 3)
			for _, pack := range (&vol{store: f.path(".laptop.harmonium")}).packs() {
				spoilAt(t, pack, 0.15) // in a frame: the catalog has a copy of the index
			}
			f.mount("nas", flags)
			laptop := f.mount("laptop", flags)
			harmonium(t, "scrub", laptop.dir)
			laptop.expectStored(format1Items())
		})
		t.Run("backup at the remote", func(t *testing.T) {
			f, heir := unpackFormat1(t), mounted(t, flags...)
			harmonium(t, "remote", "add", heir.dir, "usb", "file://"+f.path("usb"))
			heir.recoverRootsFiles("--key-file", f.path("key"))
			heir.expectStored(format1Backup("peer"))
		})
		t.Run("backup in the group", func(t *testing.T) {
			f, heir := unpackFormat1(t), device(t, "heir", "0", flags...)
			f.keepIdentity("laptop", "nas")
			f.mount("nas", flags).admit(heir)
			heir.recoverRootsFiles("--device", "laptop")
			heir.expectStored(format1Backup("remote"))
		})
	})
}

func (v *vol) recoverRootsFiles(flags ...string) {
	v.t.Helper()
	if args := append([]string{"recover", v.dir}, flags...); os.Geteuid() == 0 {
		harmonium(v.t, args...)
	} else {
		refused(v.t, `not all is as it was:\nsome files had another owner.*\n$`, args...)
	}
}

// format1Backup leaves out what the rules keep from a place.
func format1Backup(elsewhere string) map[string]storedItem {
	items := format1Items()
	maps.DeleteFunc(items, func(name string, _ storedItem) bool {
		return name == elsewhere || name == "guarded" || strings.HasPrefix(name, "compressed/")
	})
	return items
}

func expectFormat1Volumes(laptop, nas *vol) {
	t, items := laptop.t, format1Items()
	eventually(t, "the devices meet", func() bool { return laptop.peers()["nas"].Reachable })
	if s := laptop.status(); s.Quota == nil || *s.Quota != 1<<30 || s.Policy != "s3fifo" {
		t.Errorf("its settings give %+v", s)
	}
	for name, item := range items {
		if item.mode.IsRegular() {
			laptop.expectKept(name, item.from)
		}
	}
	nas.expectKept("shared/photo", "sync")
	for _, v := range []*vol{laptop, nas} {
		var found struct{ Lost, Unchecked, Degraded []any }
		report := harmonium(t, "fsck", "--deep", "--json", v.dir)
		if must(t, json.Unmarshal([]byte(report), &found)); len(found.Lost)+len(found.Unchecked)+len(found.Degraded) > 0 {
			t.Errorf("fsck: %s", report)
		}
	}
	laptop.expectStored(items)
	nas.expectStored(map[string]storedItem{"shared": items["shared"], "shared/photo": items["shared/photo"]})

	// Motifs, sync and the backup go on from where they were.
	laptop.write("input", []byte("9\n10\n"))
	laptop.expect("sorted", []byte("10\n9\n"))
	nas.write("shared/photo", []byte("retouched"))
	level(nas, laptop)
	laptop.expect("shared/photo", []byte("retouched"))
	if s := laptop.syncStatus(); len(s.Conflicts)+len(s.Problems) > 0 {
		t.Errorf("sync: %+v", s)
	}
	harmonium(t, "backup", "now", laptop.dir)
}

// expectKept checks a file's state and, for a placeholder, that it has one way back.
func (v *vol) expectKept(name, from string) {
	v.t.Helper()
	var file struct {
		State  string
		Pinned bool
		Motifs []struct {
			Template     string
			Proven       bool
			Dependencies []string
		}
	}
	report := harmonium(v.t, "explain", "--json", v.path(name))
	must(v.t, json.Unmarshal([]byte(report), &file))
	var ways []string
	for _, m := range file.Motifs {
		// Root gave the motifs that have inputs. For another owner they run, but are no proof.
		if m.Proven || len(m.Dependencies) > 0 && os.Geteuid() != 0 {
			ways = append(ways, m.Template)
		}
	}
	kept := from == "" && file.State == "resident" || file.State == "contracted" && slices.Equal(ways, []string{from})
	if !kept || file.Pinned != strings.HasPrefix(name, "pinned") {
		v.t.Errorf("%s should come back by %q: %s", name, from, report)
	}
}

// expectStored checks all that a program sees of a volume.
func (v *vol) expectStored(items map[string]storedItem) {
	v.t.Helper()
	v.expectNames(strings.Join(slices.Sorted(maps.Keys(items)), " "))
	for name, item := range items {
		info, err := os.Lstat(v.path(name))
		if must(v.t, err); info.Mode() != item.mode {
			v.t.Errorf("%s has the mode %v", name, info.Mode())
		}
		// Sync does not carry a directory's times.
		if name != "shared" && !info.ModTime().Equal(time.Date(2020, 2, 2, 2, 2, 2, 123456789, time.UTC)) {
			v.t.Errorf("%s has the time %v", name, info.ModTime())
		}
		tags := slices.DeleteFunc(xattrs(v.path(name)), func(x string) bool { return !strings.HasPrefix(x, "user.") })
		if !slices.Equal(tags, map[bool][]string{true: {`user.rating="5",<nil>`}}[item.rated]) {
			v.t.Errorf("%s has the attributes %q", name, tags)
		}
		if target, _ := os.Readlink(v.path(name)); !item.mode.IsRegular() && target != item.content {
			v.t.Errorf("%s leads to %q", name, target)
		} else if item.mode.IsRegular() {
			v.expectStoredFile(name, item)
		}
	}
}

func (v *vol) expectStoredFile(name string, item storedItem) {
	v.t.Helper()
	var st unix.Stat_t
	if must(v.t, unix.Stat(v.path(name), &st)); st.Size != int64(item.size) || int(st.Nlink) != item.links {
		v.t.Errorf("%s has %d bytes and %d links", name, st.Size, st.Nlink)
	}
	if item.content == "" {
		item.content = repeatedName(name, item.size)
	}
	data, err := os.ReadFile(v.path(name))
	if must(v.t, err); item.from == "gzip" {
		unzipped, err := gzip.NewReader(bytes.NewReader(data))
		must(v.t, err)
		data, err = io.ReadAll(unzipped)
		must(v.t, err)
	}
	if string(data) != item.content {
		v.t.Errorf("%s has other bytes: %.40q", name, data)
	}
}

func TestRetainedContentOfFormat1IsUsed(t *testing.T) {
	t.Parallel()
	solo := unpackFixture(t, format1Placement, "desk").mount("solo", nil)
	// Its command fails on the present input, so its last content can come only from the input as it was.
	harmonium(t, "motif", "detach", solo.path("numbers"), "command")
	solo.expect("numbers", []byte(format1Items()["input"].content))
	eventually(t, "the old input goes", func() bool {
		left, err := os.ReadDir(filepath.Join(solo.store, "retained"))
		return err == nil && len(left) == 0
	})
}

func TestAPlacedGroupOfFormat1GoesOn(t *testing.T) {
	t.Parallel()
	takeFormat1Addresses(t)
	f := unpackFixture(t, format1Placement, "desk")
	f.keepIdentity("desk", "server")
	f.freshenTrash("server")
	desk, server := f.mount("desk", nil), f.mount("server", nil)
	eventually(t, "the devices meet", func() bool { return desk.peers()["server"].Reachable && server.peers()["desk"].Reachable })

	if s := desk.cloudlet(); s.Objects < 2 || s.Wanted != 2 || s.Lost != 0 {
		t.Errorf("its cloudlet is %+v", s)
	}
	eventually(t, "the cloudlet knows of its copies", func() bool { return desk.cloudlet().Online == 1 })
	must(t, os.Rename(f.path("usb"), f.path("unplugged")))
	desk.expect("mirrored", []byte(repeatedName("mirrored", 6000)))
	must(t, os.Rename(f.path("unplugged"), f.path("usb")))

	// Both have founded this log, and would not do so again, so there is a quorum only if they can read it.
	desk.expect("ledger", []byte("first\nsecond\n"))
	desk.write("ledger", []byte("third\n"))
	server.expect("ledger", []byte("third\n"))

	policies, err := os.ReadFile(f.path("policies.toml"))
	must(t, err)
	for _, v := range []*vol{desk, server} {
		if shown := harmonium(t, "policy", "show", v.dir); shown != string(policies) {
			t.Errorf("its policies are %s", shown)
		}
	}
	met := regexp.MustCompile(`on a fixed device +copies any +met for 1 file +server`)
	eventually(t, "the policy is met", func() bool { return met.MatchString(harmonium(t, "policy", "status", desk.dir)) })
	desk.expect("placed", []byte(repeatedName("placed", 5000)))

	for name, size := range map[string]int{"deleted": 3000, "overwritten": 4000} {
		harmonium(t, "trash", "restore", server.path(name))
		server.expect(name, []byte(repeatedName(name, size)))
	}
}

func TestDatabasesOfFormat1Open(t *testing.T) {
	t.Parallel()
	f := unpackFormat1(t)
	join := func(_ context.Context, state []byte, inputs [][]byte) ([]byte, error) {
		return slices.Concat(state, inputs[0]), nil
	}
	db, err := harmkv.Open(f.path("db"), harmkv.Options{Templates: map[string]harmkv.Template{"join": join}})
	must(t, err)
	defer db.Close()
	want := map[string]string{
		"plain": "a value", "contracted": strings.Repeat("elastic ", 10000), "derived": "made of a value", "leaning": "made of a value",
		"magic": "\xf8\x8dHarmKV\x1a\xc1 begins it", "\xff\xffharmkv\x00key": "under the prefix",
	}
	for key := range want {
		if is, err := db.Contracted([]byte(key)); err != nil || is != (key == "contracted" || key == "leaning") {
			t.Errorf("%q is contracted: %v, %v", key, is, err)
		}
	}
	expectAll := func() {
		t.Helper()
		got, all := map[string]string{}, db.NewIterator(nil, nil)
		defer all.Release()
		for all.Next() {
			got[string(all.Key())] = string(all.Value())
		}
		if must(t, all.Error()); !maps.Equal(got, want) {
			t.Errorf("it has %.40q", got)
		}
	}
	expectAll()
	must(t, db.Put([]byte("plain"), []byte("another"), nil))
	want["plain"], want["derived"], want["leaning"] = "another", "made of another", "made of another"
	expectAll()

	var route struct {
		Distance float64
		Path     []string
	}
	must(t, json.Unmarshal([]byte(harmonium(t, "graph", "route", "--json", f.path("graph"), "a", "c")), &route))
	if fmt.Sprint(route) != "{3 [a b c]}" {
		t.Errorf("the route is %v", route)
	}
}

// takeFormat1Addresses waits until no other process is running these devices. Their addresses are signed, and so fixed.
func takeFormat1Addresses(t *testing.T) {
	for ; ; time.Sleep(100 * time.Millisecond) {
		lock, err := net.Listen("unix", "@harmonium-test/format1")
		if !errors.Is(err, unix.EADDRINUSE) {
			must(t, err)
			t.Cleanup(func() { lock.Close() })
			return
		}
	}
}

type format1 struct {
	t   *testing.T
	dir string
}

func unpackFormat1(t *testing.T) format1 { return unpackFixture(t, format1Archive, "laptop") }

// unpackFixture tells the device that has the remote where that is now.
func unpackFixture(t *testing.T, archive []byte, device string) format1 {
	f := format1{t, tempDir(t)}
	must(t, os.WriteFile(f.path("archive"), archive, 0o600))
	shell(t, f.dir, `tar --xattrs --xattrs-include='user.*' --no-same-owner -xpzf archive`)
	for _, name := range []string{"harmonium.toml", "remotes/usb.json"} {
		f.rewrite(f.path("."+device+".harmonium/"+name), "/srv/fixture", f.dir)
	}
	return f
}

func (f format1) path(name string) string { return filepath.Join(f.dir, name) }

func (f format1) rewrite(path, pattern, with string) {
	text, err := os.ReadFile(path)
	must(f.t, err, os.WriteFile(path, regexp.MustCompile(pattern).ReplaceAllLiteral(text, []byte(with)), 0o600))
}

// keepIdentity makes a store what an upgrade would find. Otherwise it sees that it is a copy, and becomes a new device.
func (f format1) keepIdentity(names ...string) {
	for _, name := range names {
		path := f.path("." + name + ".harmonium")
		birthmark, err := store.Store(path).Birthmark()
		notes, failure := filepath.Glob(path + "/*/*.json")
		must(f.t, err, failure)
		for _, note := range notes {
			f.rewrite(note, `"birthmark": ?"[^"]*"`, `"birthmark": "`+birthmark+`"`)
		}
	}
}

// freshenTrash moves the entries to the present, since they last only 30 days.
func (f format1) freshenTrash(device string) {
	db, err := leveldb.OpenFile(f.path("."+device+".harmonium/sync"), nil)
	must(f.t, err)
	var moves leveldb.Batch
	entries := db.NewIterator(util.BytesPrefix([]byte("trash/")), nil)
	for at := uint64(time.Now().UnixNano()); entries.Next(); at++ {
		moves.Delete(entries.Key())
		moves.Put(binary.BigEndian.AppendUint64([]byte("trash/"), at), entries.Value())
	}
	entries.Release()
	must(f.t, entries.Error(), db.Write(&moves, nil), db.Close())
}

func (f format1) mount(name string, flags []string) *vol {
	f.t.Helper()
	v := newVolume(f.t, f.dir)
	v.dir, v.store = f.path(name), f.path("."+name+".harmonium")
	v.mount(flags...)
	return v
}
