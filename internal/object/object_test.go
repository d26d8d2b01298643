package object

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"iter"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/directory"
)

type memoryIndexes map[string][]byte

// indexesMu guards every memoryIndexes, since packs are uploaded side by side.
var indexesMu sync.Mutex

func (m memoryIndexes) All() iter.Seq2[string, []byte] { return maps.All(m) }
func (m memoryIndexes) Put(pack string, index []byte) {
	indexesMu.Lock()
	defer indexesMu.Unlock()
	m[pack] = bytes.Clone(index)
}

func (m memoryIndexes) Delete(pack string) {
	indexesMu.Lock()
	defer indexesMu.Unlock()
	delete(m, pack)
}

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
	return openWith(t, dir, indexes, nil)
}

func openWith(t *testing.T, dir string, indexes memoryIndexes, key *Key) *Repo {
	t.Helper()
	r, err := Open(Options{Store: directory.Store(dir), Indexes: indexes, Key: key})
	if err == nil {
		err = r.Sync(t.Context(), SyncOptions{})
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func store(t *testing.T, r *Repo, sources ...sparse) []Content {
	t.Helper()
	w := r.NewWriter(t.Context())
	var contents []Content
	for _, source := range sources {
		content, err := w.Add(source)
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
		read := &Read{Content: c, Offset: offset, Dst: got}
		r.Read(context.Background(), []*Read{read})
		zeros, err := read.Zeros, read.Err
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
	contents := store(t, openWith(t, dir, memoryIndexes{}, &Key{1}), sources...)
	r := openWith(t, dir, memoryIndexes{}, &Key{1}) // from the packs alone
	for i, content := range contents {
		_, err := r.NewChecker(t.Context(), Deep).Check(content)
		if err = errors.Join(err, compare(r, content, sources[i])); err != nil {
			t.Errorf("content of %d bytes: %v", content.Size, err)
		}
		content.Size--
		if _, err := r.NewChecker(t.Context(), Quick).Check(content); err == nil && content.Size > 0 {
			t.Errorf("content passed for one of %d bytes", content.Size)
		}
	}
}

func TestReadersOfMoreThanTheCacheGetTheirOwnBytes(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	var sources []sparse
	for i := range uint64(200) {
		sources = append(sources, dense(text(i, decodedCacheBytes/130)))
	}
	contents := store(t, r, sources...)
	var readers sync.WaitGroup
	for seed := range uint64(4) {
		readers.Go(func() {
			for _, i := range rand.New(rand.NewPCG(seed, 0)).Perm(len(sources))[:100] {
				if err := compare(r, contents[i], sources[i]); err != nil {
					t.Error(i, err)
				}
			}
		})
	}
	readers.Wait()
}

func TestAHasherNamesContentAsAWriterDoes(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	for _, data := range [][]byte{
		{0}, text(1, 100), text(2, ChunkSize), text(3, ChunkSize+1), make([]byte, 3*ChunkSize),
		slices.Concat(make([]byte, ChunkSize), text(4, ChunkSize+5), make([]byte, 2*ChunkSize)),
	} {
		want := store(t, r, dense(data))[0]
		for _, piece := range []int{1000, ChunkSize, ChunkSize + 7} {
			var h Hasher
			for part := range slices.Chunk(data, piece) {
				_, _ = h.Write(part)
			}
			if got, _ := h.Finish(); got != want {
				t.Errorf("%d bytes in pieces of %d: %v, want %v", len(data), piece, got, want)
			}
		}
	}
}

func TestEqualContentIsStoredOnceWhateverItsHoles(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	source := sparse{size: 9 * ChunkSize, chunks: map[int64][]byte{2 * ChunkSize: text(1, ChunkSize)}}
	first, before := store(t, r, source)[0], r.Bytes()
	source.blind = true
	if second := store(t, r, source)[0]; first != second || r.Bytes() != before {
		t.Errorf("%v then %v; %d bytes then %d", first, second, before, r.Bytes())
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
	t.Run("plain", func(t *testing.T) { damageAnywhere(t, nil) })
	t.Run("encrypted", func(t *testing.T) { damageAnywhere(t, &Key{1}) })
}

func damageAnywhere(t *testing.T, key *Key) {
	sources := []sparse{dense(text(1, 100)), dense(text(2, 300)), dense(text(3, 200))}
	dir := t.TempDir()
	contents := store(t, openWith(t, dir, memoryIndexes{}, key), sources...)
	path, sound := onlyPack(t, dir)
	for i := 0; i < len(sound); i += 7 {
		damaged := bytes.Clone(sound)
		damaged[i] ^= 0x10
		if i%2 == 0 {
			damaged = sound[:i]
		}
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, filepath.Base(path)), damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		r := openWith(t, dir, memoryIndexes{}, key)
		for j, content := range contents {
			if err := compare(r, content, sources[j]); err != nil && !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at %d: %v", i, err)
			}
			if _, err := r.NewChecker(t.Context(), Quick).Check(content); !errors.Is(err, ErrDamaged) {
				t.Fatalf("damage at %d passed the check: %v", i, err)
			}
		}
		store(t, r, sources...)
		if _, err := r.NewChecker(t.Context(), Deep).Check(contents[0]); err != nil {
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
	if _, err := open(t, dir, indexes).Repair(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := compare(open(t, dir, memoryIndexes{}), content, source); err != nil {
		t.Fatal(err)
	}
}

func needing(contents ...Content) Live {
	live := map[Content]bool{}
	for _, content := range contents {
		live[content] = true
	}
	return maps.All(live)
}

func TestTheIndexTellsBlobsOfOnePrefixApart(t *testing.T) {
	x, packs := newIndex(), make([]*pack, 3)
	for i := range packs {
		packs[i] = &pack{}
		packs[i].frames = []*frame{{pack: packs[i], blobs: []blob{{Hash{31: byte(i)}, 5}, {Hash{31: 9}, 7}}}}
		x.add(packs[i])
	}
	x.remove(packs[2])
	for last, want := range map[byte][]place{
		0: {{packs[0].frames[0], 0, 5}}, 2: nil, 9: {{packs[1].frames[0], 5, 7}, {packs[0].frames[0], 5, 7}},
	} {
		if got := x.places(Hash{31: last}); !slices.Equal(got, want) {
			t.Errorf("blob %d is at %v, not %v", last, got, want)
		}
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
		if err := r.Reclaim(t.Context(), needing(needed...), round%2 == 0); err != nil {
			t.Fatal(err)
		}
		for content, source := range live {
			if err := compare(r, content, source); err != nil {
				t.Fatalf("round %d: %v", round, err)
			}
		}
	}
	if err := r.Reclaim(t.Context(), needing(), false); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(string(r.Store.(directory.Store))); len(left) > 0 || r.Bytes() != 0 || r.index.newest.Len()+len(r.index.older) > 0 {
		t.Errorf("left: %v, %d bytes", left, r.Bytes())
	}
}

func TestReclaimRemovesNothingWhileNeededContentCannotBeTraced(t *testing.T) {
	r := open(t, t.TempDir(), memoryIndexes{})
	store(t, r, dense(text(1, 5000)))
	err := r.Reclaim(t.Context(), needing(Content{Size: 2 * ChunkSize}), true)
	if !errors.Is(err, ErrDamaged) || r.Bytes() == 0 {
		t.Errorf("%v, with %d bytes left", err, r.Bytes())
	}
}

func TestEncryptedPacksShowNothing(t *testing.T) {
	dir, secret := t.TempDir(), make([]byte, 2*ChunkSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(secret) // so that compression hides nothing
	content := store(t, openWith(t, dir, memoryIndexes{}, &Key{1}), dense(secret))[0]
	chunk := Sum(secret[:ChunkSize])
	if _, data := onlyPack(t, dir); bytes.Contains(data, secret[:16]) || bytes.Contains(data, content.Hash[:8]) || bytes.Contains(data, chunk[:8]) {
		t.Error("the pack shows content or a hash")
	}
	for _, key := range []*Key{nil, {2}} {
		if r := openWith(t, dir, memoryIndexes{}, key); r.Holds(content) || len(r.Problems()) != 1 {
			t.Errorf("with key %v: %v", key, r.Problems())
		}
	}
}

type countingStore struct {
	objstore.Store
	gets atomic.Int64
}

func (s *countingStore) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	s.gets.Add(1)
	return s.Store.Get(ctx, name, offset, dst, pace)
}

func TestNeighboursComeInOneRequest(t *testing.T) {
	r := openWith(t, t.TempDir(), memoryIndexes{}, &Key{1})
	large := slices.Concat(text(1, ChunkSize), text(2, ChunkSize), text(1, ChunkSize), text(3, ChunkSize))
	contents := store(t, r, dense(large), dense(text(4, 900)), dense(text(5, 900)))
	counter := &countingStore{Store: r.Store}
	r.Store = counter
	got := make([]byte, len(large)+1800)
	reads := []*Read{{Content: contents[1], Dst: got[len(large):][:900]}, {Content: contents[2], Dst: got[len(large)+900:]}}
	for offset := 0; offset < len(large); offset += ChunkSize {
		reads = append(reads, &Read{Content: contents[0], Offset: int64(offset), Dst: got[offset:][:ChunkSize]})
	}
	if r.Read(t.Context(), reads); !bytes.Equal(got, slices.Concat(large, text(4, 900), text(5, 900))) || counter.gets.Load() != 2 {
		t.Errorf("%d requests; the first read: %v", counter.gets.Load(), reads[0].Err)
	}
}

// lateStore fails each delete, and carries it out when told to.
type lateStore struct {
	objstore.Store
	owed chan string
}

func (s lateStore) Delete(_ context.Context, name string) error {
	s.owed <- name
	return errors.New("no answer")
}

func TestNothingReliesOnAPackWhoseDeletionIsOnItsWay(t *testing.T) {
	dir, source := t.TempDir(), dense(text(1, 5000))
	late := lateStore{directory.Store(dir), make(chan string, 8)}
	var doomed []string
	restart := func() *Repo {
		r, err := Open(Options{Store: late, Indexes: memoryIndexes{}, Far: true, Doomed: doomed, SaveDoomed: func(packs []string) error {
			doomed = packs
			return nil
		}})
		if err != nil {
			t.Fatal(err)
		}
		_ = r.Sync(t.Context(), SyncOptions{}) // it tries the delete again
		return r
	}
	r := restart()
	store(t, r, source)
	if r.Reclaim(t.Context(), needing(), false) == nil {
		t.Fatal("the delete did not fail")
	}
	content := store(t, restart(), source)[0]
	if err := errors.Join(late.Store.Delete(t.Context(), <-late.owed), compare(restart(), content, source)); err != nil {
		t.Fatal(err)
	}
}
