package backup

import (
	"crypto/ed25519"
	"errors"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func TestANewerBackupIsNotLost(t *testing.T) {
	key, remote := new(object.Key), parts{stored: map[object.Content][]byte{}}
	from := &destination{Place: replication.Place{Remote: remote}}
	head := &wire.Head{Author: "a", Number: 1, Manifest: remote.add([]byte("HARMLIST\x02"))}
	plain := append(wire.Encode("HARMHEAD\x02", head), make([]byte, ed25519.SignatureSize)...)
	_, ofHead := openHead(headName(head), headCipher(key).Seal([]byte(headMagic), nil, plain, nil), key)
	_, ofList := readManifest(t.Context(), from, head)
	head.Manifest = remote.add(wire.Encode(manifestMagic, &wire.Manifest{Pages: []*wire.Part{remote.add([]byte("HARMPAGE\x02"))}}))
	_, ofPage := readManifest(t.Context(), from, head)
	for part, err := range map[string]error{"head": ofHead, "list": ofList, "page": ofPage} {
		if !errors.Is(err, newer.Err) || (&kept{unreadable: err}).isLost() {
			t.Error(part, err)
		}
	}

	sealed := sealHead(head, key, nil)
	sealed[len(headMagic)-1]++
	if _, err := openHead(headName(head), sealed, key); !errors.Is(err, object.ErrDamaged) {
		t.Error("a wrong bit passes for a newer format:", err)
	}
}
