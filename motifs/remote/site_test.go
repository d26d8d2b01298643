package remote

import (
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

func TestANewerRemoteAsksForAnUpgrade(t *testing.T) {
	s, store := site{dir: "."}, directory.Store(t.TempDir())
	if err := store.Put(t.Context(), s.marker(), []byte("harmonium remote format 2, encrypted\n"), nil); err != nil {
		t.Fatal(err)
	}
	if err := s.create(t.Context(), store); err == nil || !strings.Contains(err.Error(), "upgrade harmonium") {
		t.Error(err)
	}
}
