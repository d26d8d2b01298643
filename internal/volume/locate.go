// Package volume puts a store, its shim and its runtime together, and does what the commands ask of a whole volume.
package volume

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// storeAttribute, on the bare mount point, remembers a store that is not in the default place.
const storeAttribute = "user.harmonium.store"

// mostLinks is how many symbolic links the kernel follows.
const mostLinks = 40

// errNotMounted says that a path is not in a mounted volume.
var errNotMounted = errors.New("is not in a mounted volume")

// Volume is a mount point and its store, as absolute paths without symbolic links.
type Volume struct {
	Dir   string
	Store store.Store
	// Database says that Dir is a HarmKV database, which is never mounted.
	Database bool
}

// mount is one line of the kernel's table. root is the directory of the file system that shows at dir.
type mount struct {
	device, dir, root, kind, source string
}

func (m mount) isVolume() bool { return m.kind == "fuse.harmfs" }
func (m mount) volume() Volume { return Volume{Dir: m.dir, Store: store.Store(m.source)} }

var octal = lazy.Regexp(`\\[0-7]{3}`)

func mounts() ([]mount, error) { return mountsOf("/proc/self") }

func mountsOf(process string) ([]mount, error) {
	table, err := os.ReadFile(process + "/mountinfo")
	if err != nil {
		return nil, fmt.Errorf("%w; harmonium needs /proc mounted", err)
	}
	unescape := func(field string) string {
		return octal().ReplaceAllStringFunc(field, func(escape string) string {
			b, _ := strconv.ParseUint(escape[1:], 8, 8)
			return string([]byte{byte(b)})
		})
	}
	var all []mount
	for line := range strings.Lines(string(table)) {
		before, after, _ := strings.Cut(line, " - ")
		if head, tail := strings.Split(before, " "), strings.Split(after, " "); len(head) > 4 && len(tail) > 1 {
			all = append(all, mount{device: head[2], dir: unescape(head[4]), root: unescape(head[3]), kind: tail[0], source: unescape(tail[1])})
		}
	}
	return all, nil
}

// within reports whether path is dir or below it.
func within(path, dir string) bool {
	return path == dir || strings.HasPrefix(path, strings.TrimSuffix(dir, "/")+"/")
}

// mountOf returns the mount that path is on.
func mountOf(path string) (mount, error) {
	all, err := mounts()
	var found mount
	for _, m := range all {
		if within(path, m.dir) && len(m.dir) >= len(found.dir) {
			found = m
		}
	}
	return found, err
}

// canonical resolves symbolic links as far as it can, so that it also serves a path that is new or on a dead mount.
func canonical(path string) (string, error) {
	if path == "" {
		return "", errors.New("a path is empty")
	}
	if !filepath.IsAbs(path) {
		cwd, err := unix.Getwd()
		if err != nil {
			return "", fmt.Errorf("the current directory is gone (%w); change to another", err)
		}
		path = cwd + "/" + path
	}
	return resolveLinks(path, mostLinks), nil
}

// resolveLinks makes no stat, which could run a motif.
func resolveLinks(path string, hops int) string {
	dir, name := filepath.Split(strings.TrimRight(path, "/"))
	if dir == "" {
		return "/"
	}
	dir = resolveLinks(dir, hops)
	path = filepath.Join(dir, name)
	target, err := os.Readlink(path)
	if err != nil || hops == 0 {
		return path
	}
	if !filepath.IsAbs(target) {
		target = dir + "/" + target
	}
	return resolveLinks(target, hops-1)
}

// Ground returns the store, or the nearest directory above it that exists, and the type of its file system.
func (v Volume) Ground() (dir, kind string) {
	dir = existingAncestor(string(v.Store))
	m, _ := mountOf(dir)
	return dir, m.kind
}

// Find returns the mounted volume that path is in, and the path's name in it.
func Find(path string) (Volume, string, error) {
	resolved, err := canonical(path)
	if err != nil {
		return Volume{}, "", err
	}
	m, err := mountOf(resolved)
	switch {
	case err != nil:
		return Volume{}, "", err
	case !m.isVolume():
		return Volume{}, "", fmt.Errorf("%s %w; mount one with harmonium mount", path, errNotMounted)
	case m.dead():
		return Volume{}, "", fmt.Errorf("%s %w: the daemon of %s has ended; run harmonium mount on it again", path, errNotMounted, m.dir)
	}
	name, err := filepath.Rel("/", filepath.Join(m.root, strings.TrimPrefix(resolved, m.dir)))
	return m.volume(), name, err
}

// Locate returns the volume whose mount point is dir, mounted or not, which need not exist yet.
// storePath may be empty. mounted is false for a dead mount.
func Locate(dir, storePath string) (v Volume, mounted bool, err error) {
	if v.Dir, err = canonical(dir); err != nil {
		return v, false, err
	}
	if storePath != "" {
		if storePath, err = canonical(storePath); err != nil {
			return v, false, err
		}
	}
	m, err := mountOf(v.Dir)
	if err != nil {
		return v, false, err
	}
	if m.isVolume() && m.dir == v.Dir {
		if mounted = !m.dead(); mounted && storePath != "" && storePath != m.source {
			return v, false, fmt.Errorf("%s is already mounted, from store %s; unmount it first, or leave out --store", dir, m.source)
		} else if storePath == "" {
			storePath = m.source
		}
	} else if db, ok := database(v.Dir); ok && storePath == "" {
		return db, false, nil
	}
	if storePath == "" {
		storePath, err = v.rememberedStore()
	}
	v.Store = store.Store(storePath)
	return v, mounted, err
}

func (v Volume) defaultStore() string {
	return resolveLinks(filepath.Join(filepath.Dir(v.Dir), "."+filepath.Base(v.Dir)+".harmonium"), mostLinks)
}

func (v Volume) storeAttribute() string {
	buffer := make([]byte, unix.PathMax)
	n, err := unix.Getxattr(v.Dir, storeAttribute, buffer)
	if err != nil {
		return ""
	}
	return string(buffer[:n])
}

func (v Volume) rememberedStore() (string, error) {
	if path := v.storeAttribute(); path != "" {
		if errors.Is(store.Store(path).Check(), store.ErrAbsent) {
			return "", fmt.Errorf("the store of %s was at %s, and is not there now; attach its disk, or name a store with --store", v.Dir, path)
		}
		return path, nil
	}
	return v.defaultStore(), nil
}

// StoreIsAway reports whether the mount point remembers this very store, and it is not there now.
func (v Volume) StoreIsAway() bool {
	return v.storeAttribute() == string(v.Store) && errors.Is(v.Store.Check(), store.ErrAbsent)
}

// rememberStore is a convenience, which a mount point without extended attributes goes without.
func (v Volume) rememberStore() {
	if string(v.Store) == v.defaultStore() {
		_ = unix.Removexattr(v.Dir, storeAttribute)
	} else {
		_ = unix.Setxattr(v.Dir, storeAttribute, []byte(v.Store), 0)
	}
}

// Check returns nil if the volume has a store that can be opened, and store.ErrAbsent if it has none yet.
func (v Volume) Check() error { return v.Store.CheckVolume(v.Dir) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// existingAncestor returns path, or the nearest directory above it that exists.
func existingAncestor(path string) string {
	for !exists(path) {
		path = filepath.Dir(path)
	}
	return path
}
