package roster

import (
	"crypto/ed25519"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// FuzzStatement has a storage-only member sign anything.
func FuzzStatement(f *testing.F) {
	all := members(3)
	founder, store, stranger := all[0], all[1], all[2]
	founder.say(peerwire.Kind_ADMISSION, store, true)
	for _, s := range []*peerwire.Statement{
		{Kind: peerwire.Kind_CARD, Device: store.id, Card: &peerwire.Card{Name: "nas", Addresses: []string{"nas:7370"}, Attributes: []string{"fixed=true"}}},
		{Kind: peerwire.Kind_ADMISSION, Device: stranger.id, StorageOnly: new(true), ReadOnly: new(false)},
		{Kind: peerwire.Kind_REMOVAL, Device: founder.id, Spared: []string{store.id}},
		{Kind: peerwire.Kind_RECOVERY, Device: founder.id},
		{Kind: peerwire.Kind_POLICIES, Device: store.id, Policies: &peerwire.Policies{Text: "# none"}},
	} {
		s.Group, s.Signer, s.Number = founder.id, store.id, 1
		f.Add(wire.Encode("", s))
	}
	f.Fuzz(func(t *testing.T, statement []byte) {
		signature := ed25519.Sign(store.key, slices.Concat([]byte(signedPrefix), statement))
		r := founder.Merge([]*peerwire.Signed{{Statement: statement, Signature: signature}}, false)
		for _, d := range r.All() {
			if r.Reads(d.ID) != (d.ID == founder.id) || d.Name() == "" {
				t.Errorf("it gives %+v", d)
			}
		}
		if policies, _ := r.Policies(); policies != nil {
			t.Error("it sets the policies")
		}
		if Empty(r.Group).Merge(r.Statements(), false).Digest() != r.Digest() {
			t.Error("the roster cannot be passed on")
		}
	})
}
