package store

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

// databaseKind is in the format line of a database's store, which has no files and needs no extended attributes.
const databaseKind = "database"

// InDatabase returns the store of the HarmKV database in the directory at an absolute path.
func InDatabase(dir string) Store { return Store(filepath.Join(dir, "harmonium")) }

// IsDatabase reports whether the store exists, and is a database's.
func (s Store) IsDatabase() bool {
	line, _ := config.ReadText(s.format())
	return strings.HasPrefix(line, "harmonium "+databaseKind+" ")
}

// EnsureInDatabase makes a database's store, unless there is one that this version can use.
func (s Store) EnsureInDatabase() error {
	err := s.Check()
	if err == nil && !s.IsDatabase() {
		return fmt.Errorf("%s is the store of a volume, and not of a database", s)
	} else if !errors.Is(err, ErrAbsent) {
		return err
	}
	if err := disk.MakeDir(string(s)); err != nil {
		return err
	}
	return disk.WriteFile(s.format(), fmt.Appendf(nil, "harmonium %s format %d\n", databaseKind, formatVersion))
}
