package remote

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/store"
)

const (
	stateVersion = 1
	stateSuffix  = ".json"
)

// state is what a store remembers of a remote. Only its owner may read it.
type state struct {
	Version int `json:"version"`
	// Instance tells this store from its copies, for as long as the store has this Birthmark.
	Instance  string `json:"instance"`
	Birthmark string `json:"birthmark"`
	// TakenOver are the other instances whose packs this one has taken over.
	TakenOver []string `json:"taken_over,omitempty"`
	// Doomed are packs whose deletion has been asked for.
	Doomed      []string          `json:"doomed,omitempty"`
	URL         string            `json:"url"`
	Environment map[string]string `json:"environment,omitempty"`
}

func statePath(s store.Store, name string) string {
	return filepath.Join(s.Remotes(), name+stateSuffix)
}

// loadState gives a store that is a copy, or has lost the file, a new instance. That counts once it is saved.
func loadState(s store.Store, name string) (st state, saved bool, err error) {
	birthmark, err := s.Birthmark()
	if err != nil {
		return st, false, err
	}
	data, err := os.ReadFile(statePath(s, name))
	if malformed := json.Unmarshal(data, &st) != nil; st.Version > stateVersion {
		return st, false, newer.Format(statePath(s, name), st.Version, stateVersion)
	} else if err == nil && (malformed || st.Version != stateVersion) {
		return st, false, fmt.Errorf("%s is damaged; delete it, then run harmonium remote add again", statePath(s, name))
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return st, false, err
	}
	if st.Birthmark == birthmark {
		return st, true, nil
	}
	st.Version, st.Instance, st.Birthmark, st.TakenOver = stateVersion, strings.ToLower(rand.Text()[:12]), birthmark, nil
	return st, false, nil
}

func (st state) save(s store.Store, name string) error {
	data, err := json.MarshalIndent(st, "", "\t")
	if err == nil {
		err = os.MkdirAll(s.Remotes(), 0o700)
	}
	if err != nil {
		return err
	}
	return errors.Join(disk.WriteFile(statePath(s, name), append(data, '\n')), disk.SyncDir(string(s)))
}
