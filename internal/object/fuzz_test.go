package object

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

func FuzzIndex(f *testing.F) {
	node := make([]byte, nodeHeader)
	index := encodeIndex("p", []*frame{
		{stored: 5, blobs: []blob{{length: 5}}}, {codec: codecInline, blobs: []blob{{Sum(node), nodeHeader}}, inline: node},
	})
	f.Add(index[:len(index)-indexCheck])
	f.Fuzz(func(t *testing.T, entries []byte) {
		index := slices.Concat(entries, checkOf("p", entries))
		if p, err := parseIndex("p", index); err == nil && !bytes.Equal(encodeIndex("p", p.frames), index) {
			t.Error("the index does not survive a round trip")
		}
	})
}

// FuzzPack changes a pack, and with reseal its checksums too, as a remote without encryption could.
func FuzzPack(f *testing.F) {
	dir, ctx := f.TempDir(), context.Background()
	sources := []sparse{dense(text(1, 300)), dense([]byte("short")), {size: ChunkSize + 1, chunks: map[int64][]byte{ChunkSize: {7}}}}
	r, err := Open(Options{Store: directory.Store(dir), Indexes: memoryIndexes{}})
	if err != nil {
		f.Fatal(err)
	}
	w, contents := r.NewWriter(ctx), make([]Content, len(sources))
	for i, source := range sources {
		contents[i], _ = w.Add(source) // Commit fails too
	}
	err = w.Commit()
	paths, _ := filepath.Glob(filepath.Join(dir, "*"+packSuffix))
	if err != nil || len(paths) != 1 {
		f.Fatal(paths, err)
	}
	sound, _ := os.ReadFile(paths[0])
	name := filepath.Base(paths[0])
	p, err := r.readPack(ctx, name, int64(len(sound)))
	if err != nil {
		f.Fatal(err)
	}
	f.Add(uint16(0), []byte{}, uint16(0), false)
	f.Add(uint16(40), []byte{1}, uint16(0), true)
	f.Add(uint16(p.framesEnd)+frameEntry+32, []byte{1}, uint16(0), true)
	f.Add(uint16(0), []byte{}, uint16(3), false)
	f.Fuzz(func(t *testing.T, at uint16, flips []byte, cut uint16, reseal bool) {
		changed := slices.Clone(sound)
		for i, flip := range flips {
			changed[(int(at)+i)%len(changed)] ^= flip
		}
		if index := changed[p.framesEnd : len(changed)-footerLength]; reseal {
			copy(index[len(index)-indexCheck:], checkOf(name, index[:len(index)-indexCheck]))
			if parsed, err := parseIndex(name, index); err == nil && parsed.framesEnd <= p.framesEnd {
				for _, f := range parsed.frames {
					if f.stored > 0 {
						f.checksum = checksum(changed[f.offset:][:f.stored])
					}
				}
				copy(index, encodeIndex(name, parsed.frames))
			}
		}
		changed = changed[:max(0, len(changed)-int(cut))]
		if err := os.WriteFile(paths[0], changed, 0o600); err != nil {
			t.Fatal(err)
		}
		r := open(t, dir, memoryIndexes{})
		for i, content := range contents {
			if err := compare(r, content, sources[i]); err != nil && (!errors.Is(err, ErrDamaged) || bytes.Equal(changed, sound)) {
				t.Errorf("content %d: %v", i, err)
			}
		}
	})
}

func FuzzNode(f *testing.F) {
	content, _ := Identify(sparse{size: 5 * ChunkSize, chunks: map[int64][]byte{ChunkSize: text(1, ChunkSize)}}, func(_ Hash, node []byte) {
		f.Add(slices.Clone(node), uint16(1))
		f.Add(slices.Clone(node), uint16(2))
	})
	f.Fuzz(func(t *testing.T, blob []byte, chunk uint16) {
		c, ok := DecodeContent(slices.Concat(content.Hash[:], blob[:min(len(blob), nodeHeader)]))
		offset := int64(chunk) * ChunkSize
		if !ok || offset >= c.Size {
			return
		}
		nodes, visited := nodeSource(func(Hash) ([]byte, error) { return blob, nil }), map[Hash]bool{}
		if err := nodes.walk(c, func(hash Hash, length int) error {
			if visited[hash] = true; length < 0 || length > ChunkSize {
				t.Errorf("a blob of %d bytes", length)
			}
			return nil
		}); err != nil {
			return
		}
		if hash, zeros, err := nodes.locate(c, offset); err != nil || zeros < 0 || offset+zeros > c.Size || zeros == 0 && !visited[hash] {
			t.Errorf("at %d of %d bytes: %v, %d zeros, %v", offset, c.Size, hash, zeros, err)
		}
	})
}
