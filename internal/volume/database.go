package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// lockPatience is how long a command waits for another to close a database.
const lockPatience = 3 * time.Second

// database returns the HarmKV database in the directory at a canonical path, if there is one.
func database(dir string) (Volume, bool) {
	v := Volume{Dir: dir, Store: store.InDatabase(dir), Database: true}
	return v, exists(filepath.Join(dir, "CURRENT")) && v.Store.IsDatabase()
}

// FindDatabase returns the HarmKV database at a path, if that is one and not in a volume.
func FindDatabase(path string) (Volume, bool) {
	dir, err := canonical(path)
	if m, _ := mountOf(dir); err != nil || m.isVolume() {
		return Volume{}, false
	}
	return database(dir)
}

// OpenGraph opens the graph in a directory. With create, that may be empty or missing.
func OpenGraph(dir string, create bool, o harmkv.Options) (*graph.Graph, error) {
	if entries, err := os.ReadDir(dir); !exists(filepath.Join(dir, "CURRENT")) && !exists(filepath.Join(dir, "LOCK")) {
		if !create {
			return nil, fmt.Errorf("there is no graph at %s; make one with harmonium graph load", dir)
		} else if len(entries) > 0 || err != nil && !errors.Is(err, os.ErrNotExist) {
			return nil, fmt.Errorf("%s is not a database, nor an empty directory; name a new one", dir)
		}
	}
	if err := checkOwn(store.InDatabase(dir)); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(lockPatience); ; time.Sleep(20 * time.Millisecond) {
		g, err := graph.Open(dir, o)
		if !errors.Is(err, unix.EWOULDBLOCK) {
			return g, err
		} else if time.Now().After(deadline) {
			return nil, fmt.Errorf("%s is open in another program; close it there, then retry", dir)
		}
	}
}

// openDatabase connects to a database. Unless a program has it open, this process does until Close. It then has no
// templates but the graph store's.
func (v Volume) openDatabase() (*Conn, *harmkv.DB, error) {
	c := v.Connect()
	if err := c.shim.Do(context.Background(), func(wire.Shim, []byte) error { return nil }); err == nil || errors.Is(err, os.ErrPermission) {
		return c, nil, nil
	}
	g, err := OpenGraph(v.Dir, false, harmkv.Options{})
	if err != nil {
		return nil, nil, fmt.Errorf("%s cannot be opened without its program: %w", v.Dir, err)
	}
	c.release = g.Close
	return c, g.DB(), nil
}

func (v Volume) ejectDatabase() error {
	c, db, err := v.openDatabase()
	if err != nil {
		return err
	}
	defer c.Close()
	if db == nil {
		return fmt.Errorf("%s is open in a program; close it there, then retry", v.Dir)
	}
	return db.Eject()
}
