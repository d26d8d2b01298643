package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// shelf implements lineage.Shelf, as a directory with a file for each dossier.
type shelf string

func (s shelf) Place(item int64) string { return filepath.Join(string(s), fmt.Sprintf("%016x", item)) }

func (s shelf) Load(each func(item int64, dossier []byte, err error)) error {
	files, err := os.ReadDir(string(s))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, file := range files {
		item, notDossier := strconv.ParseInt(file.Name(), 16, 64)
		if notDossier != nil {
			_ = os.Remove(filepath.Join(string(s), file.Name())) // a write that was cut short
			continue
		}
		dossier, err := os.ReadFile(s.Place(item))
		each(item, dossier, err)
	}
	return err
}

func (s shelf) Save(item int64, dossier []byte) error {
	if dossier == nil {
		if err := os.Remove(s.Place(item)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return disk.SyncDir(string(s))
	}
	if err := disk.MakeDir(string(s)); err != nil {
		return err
	}
	return disk.WriteFile(s.Place(item), dossier)
}

// runner implements lineage.Runner. The runtime leaves outputs in the store.
type runner struct {
	*shim.Link
	store store.Store
}

func (runner) Lacks(string) bool { return false }

func (r runner) Collect(job int64) (lineage.Staged, error) {
	f, err := os.Open(r.store.Staged(job))
	if err != nil {
		_ = os.Remove(r.store.Staged(job))
		return nil, err
	}
	return stagedFile{f}, nil
}

type stagedFile struct{ *os.File }

func (f stagedFile) Close() error { return errors.Join(f.File.Close(), os.Remove(f.Name())) }
