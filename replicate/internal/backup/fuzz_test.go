package backup

import (
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rig"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// FuzzHead has another holder of the volume's key seal anything.
func FuzzHead(f *testing.F) {
	key, device := new(object.Key), ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	own := &wire.Head{Author: "a", Device: roster.IDOf(device.Public().(ed25519.PublicKey)), Number: 1, Manifest: &wire.Part{Size: 1}}
	signed, _ := headCipher(key).Open(nil, nil, sealHead(own, key, device)[len(headMagic):], nil)
	f.Add(signed, headName(own))
	f.Add(append(wire.Encode(headMagic, &wire.Head{Author: "a", Number: 1, Manifest: own.Manifest}), make([]byte, ed25519.SignatureSize)...), headName(own))
	f.Fuzz(func(t *testing.T, plain []byte, name string) {
		if _, err := openHead(name, slices.Concat([]byte(headMagic), plain), key); err == nil {
			t.Error("it is taken without its seal")
		}
		h, err := openHead(name, headCipher(key).Seal([]byte(headMagic), nil, plain, nil), key)
		if err == nil && (h.Manifest == nil || headName(h) != name || h.Device == own.Device && !slices.Equal(plain, signed)) {
			t.Errorf("%v is taken for the head %s", h, name)
		}
	})
}

// parts is a remote that has some content.
type parts struct {
	keeping.Remote
	stored map[object.Content][]byte
}

func (p parts) add(data []byte) *wire.Part {
	content := inMemory(data).content()
	p.stored[content] = data
	return &wire.Part{Hash: content.Hash[:], Size: content.Size}
}

func (p parts) Read(_ context.Context, reads []*object.Read) {
	for _, read := range reads {
		if data := p.stored[read.Content]; data == nil {
			read.Err = object.ErrAbsent
		} else {
			copy(read.Dst, data[read.Offset:])
		}
	}
}

func FuzzManifest(f *testing.F) {
	page := wire.Encode(pageMagic, &wire.Page{Nodes: []*wire.Node{{Name: []byte("a"), Item: 7, Size: 1, Data: []byte("x"), Inode: &wire.Inode{Mode: 0o100644}}}})
	f.Add(page, wire.Encode("", &wire.Manifest{}))
	f.Add(page, wire.Encode("", &wire.Manifest{Pages: slices.Repeat([]*wire.Part{{Size: mostPart}}, 8)}))
	f.Fuzz(func(t *testing.T, page, list []byte) {
		remote := parts{stored: map[object.Content][]byte{}}
		for _, list := range [][]byte{list, wire.Encode("", &wire.Manifest{Pages: []*wire.Part{remote.add(page)}})} {
			var m *manifest
			var err error
			head := &wire.Head{Manifest: remote.add(slices.Concat([]byte(manifestMagic), list))}
			bytes := rig.Allocated(func() {
				m, err = readManifest(t.Context(), &destination{Place: replication.Place{Remote: remote}}, head)
			})
			if bytes > 2*mostPart || err != nil && !errors.Is(err, object.ErrDamaged) && !errors.Is(err, newer.Err) {
				t.Fatalf("it takes %d bytes of memory: %v", bytes, err)
			}
			if err == nil && slices.Contains(slices.Collect(m.nodes()), nil) {
				t.Error("a node is missing")
			}
		}
	})
}
