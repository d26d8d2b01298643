package folder

import (
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/journal"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// FuzzEntry puts one entry in an empty journal. The folder must refuse it, or have a state that it can use and save.
func FuzzEntry(f *testing.F) {
	db, err := journal.Open(f.TempDir())
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(db.Close)
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	version := wire.Encode(string(make([]byte, ed25519.SignatureSize)), &peerwire.Version{Device: key[32:], Number: 1, Name: []byte("d/link"), Form: cim.Link, Body: []byte("a")})
	if _, err := cim.Decode(version); err != nil {
		f.Fatal(err)
	}
	prefixes := []string{spotPrefix, trashPrefix, buriedPrefix, conitsKey}
	f.Add(uint8(0), "d/link", slices.Concat([]byte{flagKept}, make([]byte, spotBytes-2), []byte{1}, version))
	f.Add(uint8(1), "12345678", append([]byte{1}, version...))
	f.Add(uint8(2), "d", append(make([]byte, 8), version...))
	for _, conits := range []string{`{"*": {"names": ["YQ=="], "unsent": 1}}`, `{"*": null}`, "null"} {
		f.Add(uint8(3), "", []byte(conits))
	}
	f.Fuzz(func(t *testing.T, kind uint8, name string, value []byte) {
		put := func(value []byte) {
			batch := db.NewBatch()
			if batch.Put(prefixes[int(kind)%len(prefixes)]+name, value); batch.Commit() != nil {
				t.Fatal("the journal takes no writes")
			}
		}
		put(append([]byte{}, value...))
		defer put(nil)
		folder := &Folder{
			db: db, batch: db.NewBatch(), ledger: holds.Open(holds.Options{Journal: db.NewBatch()}),
			spots: map[string]*spot{".": {name: "."}}, unsaved: map[*spot]struct{}{}, dirty: map[*spot]struct{}{}, buried: map[string]buried{},
		}
		var err error
		if folder.replica, err = cim.Open(cim.Options{Key: key, Now: time.Now, Random: rand.Reader, Journal: folder.batch}); err != nil {
			t.Fatal(err)
		} else if errors.Join(folder.loadSpots(), folder.loadTrash(), folder.loadBuried(), folder.loadConits()) != nil {
			return
		}
		for name, s := range folder.spots {
			if folder.unsaved[s] = struct{}{}; name != "." && (!cim.ValidName(name) || !within(name, s.parent.name)) {
				t.Errorf("it has a spot %q", name)
			}
		}
		folder.saveSpots()
		folder.expireBuried()
		if len(folder.trash) > 0 && folder.trash[0].key() != trashPrefix+name {
			t.Errorf("it would leave the trash as %q", folder.trash[0].key())
		}
		if folder.conits == nil || slices.Contains(slices.Collect(maps.Values(folder.conits)), nil) {
			t.Errorf("its conits are %v", folder.conits)
		}
	})
}
