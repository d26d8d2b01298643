package tree

import (
	"errors"
	"os"

	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
)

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
