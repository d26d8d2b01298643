package tree

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/harmonium-fs/harmonium/internal/disk"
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
