package object

import (
	"bytes"
	"encoding/hex"
	"errors"
	"iter"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

type memoryIndexes map[string][]byte

func (m memoryIndexes) All() iter.Seq2[string, []byte] { return maps.All(m) }
func (m memoryIndexes) Put(pack string, index []byte)  { m[pack] = bytes.Clone(index) }
func (m memoryIndexes) Delete(pack string)             { delete(m, pack) }

// sparse is a source that is zeros except for the given chunks. With blind it does not know where its holes are.
type sparse struct {
	size   int64
	chunks map[int64][]byte
	blind  bool
}

func dense(data []byte) sparse {
	s := sparse{size: int64(len(data)), chunks: map[int64][]byte{}}
	for offset := 0; offset < len(data); offset += ChunkSize {
		s.chunks[int64(offset)] = data[offset:min(len(data), offset+ChunkSize)]
	}
	return s
}

func (s sparse) Size() int64 { return s.size }

func (s sparse) Chunk(offset int64) ([]byte, int64, error) {
	if chunk := s.chunks[offset]; chunk != nil {
		return chunk, 0, nil
	}
	if s.blind {
		return make([]byte, min(ChunkSize, s.size-offset)), 0, nil
	}
	next := s.size
	for start := range s.chunks {
		if start > offset {
			next = min(next, start)
		}
	}
	return nil, next - offset, nil
}

func text(seed uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return hex.AppendEncode(nil, data)[:length]
}

func open(t *testing.T, dir string, indexes memoryIndexes) *Repo {
	t.Helper()
	r, err := Open(dir, indexes)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func store(t *testing.T, r *Repo, sources ...sparse) []Content {
	t.Helper()
	w := r.NewWriter()
	var contents []Content
	for _, source := range sources {
		content, err := Split(source, w.Put)
		if err != nil {
			t.Fatal(err)
		}
		contents = append(contents, content)
	}
	if err := w.Commit(); err != nil {
		t.Fatal(err)
	}
	return contents
}

var errWrongBytes = errors.New("wrong bytes")

func compare(r *Repo, c Content, want sparse) error {
	found := 0
	for offset := int64(0); offset < c.Size; {
		got := make([]byte, c.ChunkLength(offset))
		zeros, err := ReadChunk(r, c, offset, got)
		if err != nil {
			return err
		}
		if zeros == 0 {
			found++
			if !bytes.Equal(got, want.chunks[offset]) {
				return errWrongBytes
			}
		}
		offset += max(zeros, ChunkSize)
	}
	if found != len(want.chunks) {
		return errWrongBytes
	}
	return nil
}

func TestContentOfEveryShapeComesBack(t *testing.T) {
	sources := []sparse{
		{size: 3 * ChunkSize},
		{size: 1<<30 + 1, chunks: map[int64][]byte{1 << 30: {7}}},
		{size: MaxSize, chunks: map[int64][]byte{0: text(1, ChunkSize), 5<<40 + ChunkSize: text(2, ChunkSize)}},
	}
	for _, length := range []int{1, 4096, ChunkSize/2 + 1, ChunkSize - 1, ChunkSize, ChunkSize + 1, 5*ChunkSize + 17} {
		noise := make([]byte, length)
		_, _ = rand.NewChaCha8([32]byte{byte(length)}).Read(noise)
		noise[length-1] |= 1
		sources = append(sources, dense(text(uint64(length), length)), dense(noise))
	}
	dir := t.TempDir()
	contents := store(t, open(t, dir, memoryIndexes{}), sources...)
	r := open(t, dir, memoryIndexes{}) // from the packs alone
	for i, content := range contents {
		_, err := r.NewChecker(true).Check(content)
		if err = errors.Join(err, compare(r, content, sources[i])); err != nil {
			t.Errorf("content of %d bytes: %v", content.Size, err)
		}
		content.Size--
		if _, err := r.NewChecker(false).Check(content); err == nil && content.Size > 0 {
			t.Errorf("content passed for one of %d bytes", content.Size)
		}
	}
}

func TestEqualContentIsStoredOnceWhateverItsHoles(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	source := sparse{size: 9 * ChunkSize, chunks: map[int64][]byte{2 * ChunkSize: text(1, ChunkSize)}}
	first, before := store(t, r, source)[0], r.DiskBytes()
	source.blind = true
	if second := store(t, r, source)[0]; first != second || r.DiskBytes() != before {
		t.Errorf("%v then %v; %d bytes then %d", first, second, before, r.DiskBytes())
	}
}

func onlyPack(t *testing.T, dir string) (string, []byte) {
	t.Helper()
	paths, _ := filepath.Glob(filepath.Join(dir, "*"))
	if len(paths) != 1 {
		t.Fatalf("packs: %v", paths)
	}
	data, err := os.ReadFile(paths[0])
	if err != nil {
		t.Fatal(err)
	}
	return paths[0], data
}

func TestDamageAnywhereIsNoticedAndHealedByStoringAgain(t *testing.T) {
	sources := []sparse{dense(text(1, 100)), dense(text(2, 300)), dense(text(3, 200))}
	dir := t.TempDir()
	contents := store(t, open(t, dir, memoryIndexes{}), sources...)
	path, sound := onlyPack(t, dir)
	for i := 0; i < len(sound); i += 3 {
		damaged := bytes.Clone(sound)
		damaged[i] ^= 0x10
		if i%2 == 0 {
			damaged = sound[:i]
		}
		if err := os.WriteFile(path, damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		r := open(t, dir, memoryIndexes{})
		for j, content := range contents {
			if err := compare(r, content, sources[j]); err != nil && !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at %d: %v", i, err)
			}
			if _, err := r.NewChecker(false).Check(content); !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at %d passed the check: %v", i, err)
			}
		}
		store(t, r, sources...)
		if _, err := r.NewChecker(true).Check(contents[0]); err != nil {
			t.Fatalf("damage at %d, stored again: %v", i, err)
		}
	}
}

func TestRepairRestoresAPacksOwnIndex(t *testing.T) {
	dir, indexes, source := t.TempDir(), memoryIndexes{}, dense(text(1, 5000))
	content := store(t, open(t, dir, indexes), source)[0]
	path, data := onlyPack(t, dir)
	if err := os.Truncate(path, int64(len(data)-10)); err != nil {
		t.Fatal(err)
	}
	if _, err := open(t, dir, indexes).Repair(); err != nil {
		t.Fatal(err)
	}
	if err := compare(open(t, dir, memoryIndexes{}), content, source); err != nil {
		t.Fatal(err)
	}
}

func TestReclaimKeepsWhatIsLiveAndNothingElse(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 7))
	r, live := open(t, t.TempDir(), memoryIndexes{}), map[Content]sparse{}
	var order []Content
	for round := range 20 {
		var sources []sparse
		for range 1 + random.IntN(4) {
			sources = append(sources, dense(text(random.Uint64N(20), 1<<(8+random.IntN(13)))))
		}
		for i, content := range store(t, r, sources...) {
			live[content], order = sources[i], append(order, content)
		}
		for range random.IntN(5) {
			delete(live, order[random.IntN(len(order))])
		}
		var needed []Content
		for content := range live {
			needed = append(needed, content)
		}
		if err := r.Reclaim(t.Context(), Live{Needed: needed}, round%2 == 0); err != nil {
			t.Fatal(err)
		}
		for content, source := range live {
			if err := compare(r, content, source); err != nil {
				t.Fatalf("round %d: %v", round, err)
			}
		}
	}
	if err := r.Reclaim(t.Context(), Live{}, false); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(r.dir); len(left) > 0 || r.DiskBytes() != 0 || len(r.newest)+len(r.older) > 0 {
		t.Errorf("left: %v, %d bytes", left, r.DiskBytes())
	}
}

func TestReclaimRemovesNothingWhileNeededContentCannotBeTraced(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	store(t, r, dense(text(1, 5000)))
	err := r.Reclaim(t.Context(), Live{Needed: []Content{{Size: 2 * ChunkSize}}}, true)
	if !errors.Is(err, ErrDamaged) || r.DiskBytes() == 0 {
		t.Errorf("%v, with %d bytes left", err, r.DiskBytes())
	}
}

func FuzzIndex(f *testing.F) {
	f.Add(encodeIndex([]*frame{{stored: 5, blobs: []blob{{length: 5}}}}))
	f.Fuzz(func(t *testing.T, index []byte) {
		if p, err := parseIndex(packName(index), index); err == nil && !bytes.Equal(encodeIndex(p.frames), index) {
			t.Error("the index does not survive a round trip")
		}
	})
}
