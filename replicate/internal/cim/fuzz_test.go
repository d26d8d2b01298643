package cim

import (
	"bytes"
	"crypto/ed25519"
	"path/filepath"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

func FuzzVersion(f *testing.F) {
	key, signed := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), map[string]bool{}
	for _, w := range []*peerwire.Version{
		{Number: 1, Name: []byte("link"), Form: Link, Body: []byte("../target")},
		{
			Number: 2, Name: []byte("d/f"), Form: File, Mode: 0o644, Size: 1, Body: make([]byte, 32), Lineage: dots.Of(dots.Dot{Writer: 1, Number: 1}).Encode(),
			Tags: []*peerwire.Pair{{Key: []byte("k"), Value: []byte("v")}}, Origins: []*peerwire.Origin{{Field: []byte("k"), Dot: &peerwire.Dot{Writer: 1, Number: 1}}},
		},
	} {
		v, err := sign(key, w)
		if err != nil {
			f.Fatal(err)
		}
		signed[string(v.Encode())] = true
		f.Add(v.Encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		v, err := Decode(slices.Clone(data))
		switch {
		case err != nil:
		case !filepath.IsLocal(v.Name) || filepath.Clean(v.Name) != v.Name || v.Mode&0o6000 != 0 || v.Size < 0 || v.Size > object.MaxSize:
			t.Errorf("%+v is taken for a version", v)
		case !bytes.Equal(v.Encode(), data):
			t.Error("it does not survive a round trip")
		case bytes.Equal(v.device, key.Public().(ed25519.PublicKey)) && v.authentic() != signed[string(data)]:
			t.Errorf("%+v is authentic: %v", v, v.authentic())
		}
	})
}
