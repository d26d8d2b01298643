package harmkv_test

import (
	"bytes"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
)

var (
	seed   = flag.Uint64("seed", 1, "the seed of the model test")
	effort = flag.Int("effort", 1, "how many times longer the model test runs")
)

// fussy is a program's own comparer, which must never see a key that is not the program's. It has the usual order,
// because goleveldb's compactions go wrong in any other.
type fussy struct{ t *testing.T }

func (fussy) Name() string                    { return "fussy" }
func (fussy) Separator(_, _, _ []byte) []byte { return nil }
func (fussy) Successor(_, _ []byte) []byte    { return nil }
func (c fussy) Compare(a, b []byte) int {
	for _, key := range [][]byte{a, b} {
		if layout.IsOwn(key) && !bytes.HasSuffix(key, []byte("mine")) {
			c.t.Errorf("the comparer was given %q", key)
		}
	}
	return bytes.Compare(a, b)
}

type reader interface {
	leveldb.Reader
	Has(key []byte, ro *opt.ReadOptions) (bool, error)
}

type writer interface {
	reader
	Put(key, value []byte, wo *opt.WriteOptions) error
	Delete(key []byte, wo *opt.WriteOptions) error
	Write(batch *leveldb.Batch, wo *opt.WriteOptions) error
}

// A pair is the same thing in HarmKV and in goleveldb.
type pair[T any] struct{ ours, plain T }

type rule struct {
	by     byte
	inputs []string
}

// A model gives goleveldb, at once, each value that HarmKV is to derive when it is read.
type model struct {
	*database
	plain  *leveldb.DB
	random *rand.Rand
	keys   []string
	rules  map[string]rule
	// limbo are the keys whose motifs may not have ended yet, although an input has been deleted.
	limbo     map[string]bool
	snapshots []pair[reader]
	iterators []pair[iterator.Iterator]
	history   []string
	seen      map[string]int
}

func (m *model) same(ours, plain []byte, ourError, plainError error, format string, args ...any) {
	m.t.Helper()
	m.history = append(m.history, fmt.Sprintf(format, args...))
	if ourError != plainError || !bytes.Equal(ours, plain) && ourError == nil { //nolint:errorlint // programs compare them so
		m.t.Fatalf("seed %d:\n%s\ngot %d bytes, %.20q, %v; want %d, %.20q, %v", *seed, strings.Join(m.history[max(0, len(m.history)-80):], "\n"),
			len(ours), ours, ourError, len(plain), plain, plainError)
	}
}

func (m *model) key() string { return m.keys[m.random.IntN(len(m.keys))] }

func (m *model) value() []byte {
	value := text(m.random.Uint64N(40), []int{0, 5, 300, 1023, 1024, 3000, 20_000, 20_000, 600_000}[m.random.IntN(9)])
	switch m.random.IntN(12) {
	case 0:
		return layout.Record{Item: 7, Contracted: true}.Encode(nil)
	case 1:
		return append(layout.Plain(layout.Record{}.Encode(nil)), value...)
	}
	return value
}

func (m *model) dependants(key string) (found []string) {
	for _, other := range m.keys {
		if slices.Contains(m.rules[other].inputs, key) {
			found = append(found, other)
		}
	}
	return found
}

func (m *model) apply(w writer, r rule) []byte {
	var inputs [][]byte
	for _, input := range r.inputs {
		value, err := w.Get([]byte(input), nil)
		must(m.t, err)
		inputs = append(inputs, value)
	}
	return shifted(r.by, inputs...)
}

func (m *model) follow(w writer, key string) {
	for _, other := range m.dependants(key) {
		must(m.t, w.Put([]byte(other), m.apply(w, m.rules[other]), nil))
		m.follow(w, other)
	}
}

// write writes one key, or several in a batch. A transaction does not break cycles until it commits.
func (m *model) write(w pair[writer], transaction bool) {
	var batch leveldb.Batch
	var written []string
	var single func(writer) error
	for range 1 + m.random.IntN(2)*m.random.IntN(5) {
		key, value := m.key(), m.value()
		if _, derived := m.rules[key]; derived && (transaction || m.random.IntN(3) > 0) {
			continue
		}
		if delete(m.rules, key); m.random.IntN(5) == 0 && len(m.dependants(key)) == 0 && !m.limbo[key] {
			batch.Delete([]byte(key))
			single = func(w writer) error { return w.Delete([]byte(key), nil) }
		} else {
			batch.Put([]byte(key), value)
			single = func(w writer) error { return w.Put([]byte(key), value, nil) }
		}
		written = append(written, key)
	}
	if batch.Len() != 1 {
		single = func(w writer) error { return w.Write(&batch, nil) }
	}
	m.same(nil, nil, single(w.ours), single(w.plain), "write %q", written)
	for _, key := range written {
		m.follow(w.plain, key)
	}
}

// deleteInput deletes a key for good, or writes it again at once.
func (m *model) deleteInput() {
	key := m.key()
	dependants := m.dependants(key)
	if _, derived := m.rules[key]; derived || len(dependants) == 0 || slices.ContainsFunc(dependants, func(d string) bool { return len(m.rules[d].inputs) > 1 }) {
		return
	}
	m.same(nil, nil, m.Delete([]byte(key), nil), m.plain.Delete([]byte(key), nil), "delete the input %q", key)
	if m.seen["deleted inputs"]++; m.random.IntN(2) == 0 {
		value := m.value()
		m.same(nil, nil, m.Put([]byte(key), value, nil), m.plain.Put([]byte(key), value, nil), "write it again")
		m.follow(m.plain, key)
		return
	}
	m.keys[slices.Index(m.keys, key)] = fmt.Sprint("next", m.seen["deleted inputs"])
	for _, d := range dependants {
		delete(m.rules, d)
		m.limbo[d] = true
	}
}

func (m *model) has(key string) bool {
	has, err := m.plain.Has([]byte(key), nil)
	must(m.t, err)
	return has
}

func (m *model) derive() {
	key, r := m.key(), rule{by: []byte{0, 128, 1, 255}[m.random.IntN(4)], inputs: []string{m.key(), m.key()}[:1+m.random.IntN(4)/3]}
	if slices.Contains(r.inputs, key) || !m.has(r.inputs[0]) || !m.has(r.inputs[len(r.inputs)-1]) || len(m.dependants(key)) > 0 || m.limbo[key] {
		return
	}
	motif := shifting(r.by, r.inputs...)
	motif.AnyOutput = m.random.IntN(3) == 0
	m.same(nil, nil, m.Delete([]byte(key), nil), nil, "delete %q", key)
	m.same(nil, nil, m.Derive([]byte(key), motif), m.plain.Put([]byte(key), m.apply(m.plain, r), nil), "derive %q: %+v, %v", key, r, motif.AnyOutput)
	m.rules[key] = r
}

// closeCycle gives the start of a chain a motif that undoes the chain.
func (m *model) closeCycle() {
	end := m.key()
	start, r := end, rule{inputs: []string{end}}
	for steps := 0; len(m.rules[start].inputs) == 1 && steps < len(m.keys); steps++ {
		r.by, start = r.by-m.rules[start].by, m.rules[start].inputs[0]
	}
	if _, derived := m.rules[start]; !derived && start != end && !m.limbo[start] {
		m.same(nil, nil, m.Attach([]byte(start), shifting(r.by, end)), nil, "attach to %q: %+v", start, r)
		m.rules[start] = r
		m.seen["cycles"]++
	}
}

func (m *model) read(r pair[reader], where string) {
	key := []byte(m.key())
	if contracted, _ := m.Contracted(key); contracted && len(m.rules[string(key)].inputs) > 0 {
		m.seen["reads of contracted derived values"]++
	} else if contracted {
		m.seen["reads of compressed values"]++
	}
	ours, ourError := r.ours.Get(key, nil)
	plain, plainError := r.plain.Get(key, nil)
	m.same(ours, plain, ourError, plainError, "get %q in %s", key, where)
	ourHas, ourError := r.ours.Has(key, nil)
	plainHas, plainError := r.plain.Has(key, nil)
	m.same(fmt.Append(nil, ourHas), fmt.Append(nil, plainHas), ourError, plainError, "has")
}

func (m *model) iterate(r pair[reader]) pair[iterator.Iterator] {
	slice := []*util.Range{nil, {Start: []byte(m.key())}, {Limit: []byte(m.key())}, {Start: []byte(m.key()), Limit: []byte(m.key())}}[m.random.IntN(4)]
	if slice != nil && slice.Start != nil && slice.Limit != nil && m.options.LevelDB.GetComparer().Compare(slice.Start, slice.Limit) > 0 {
		slice.Start, slice.Limit = slice.Limit, slice.Start // goleveldb can panic otherwise
	}
	m.history = append(m.history, fmt.Sprintf("iterate over %q", slice))
	return pair[iterator.Iterator]{r.ours.NewIterator(slice, nil), r.plain.NewIterator(slice, nil)}
}

func (m *model) move(it pair[iterator.Iterator]) {
	for range 12 {
		key, way := []byte(m.key()), m.random.IntN(9)
		move := []func(iterator.Iterator) bool{
			iterator.Iterator.First, iterator.Iterator.Last, func(it iterator.Iterator) bool { return it.Seek(key) },
			iterator.Iterator.Next, iterator.Iterator.Prev,
		}[min(way, 3+way%2)]
		where := func(it iterator.Iterator) []byte { return fmt.Appendf(nil, "%v %v %q", move(it), it.Valid(), it.Key()) }
		m.same(where(it.ours), where(it.plain), nil, nil, "move %d, %q", way, key)
		m.same(it.ours.Value(), it.plain.Value(), it.ours.Error(), it.plain.Error(), "value at %q", it.plain.Key())
	}
}

func (m *model) transact() {
	ours, err := m.OpenTransaction()
	must(m.t, err)
	plain, err := m.plain.OpenTransaction()
	must(m.t, err)
	inside := pair[reader]{ours, plain}
	m.history = append(m.history, "begin")
	for range 4 {
		m.write(pair[writer]{ours, plain}, true)
		m.read(inside, "the transaction")
		m.read(pair[reader]{m.DB, m.plain}, "the database")
	}
	it := m.iterate(inside)
	m.move(it)
	it.ours.Release()
	it.plain.Release()
	if m.random.IntN(3) > 0 {
		m.same(nil, nil, ours.Commit(), plain.Commit(), "commit")
	}
	ours.Discard()
	plain.Discard()
	m.same(nil, nil, ours.Commit(), plain.Commit(), "commit after the end")
	m.read(inside, "the transaction that has ended")
}

func (m *model) releaseDownTo(count int) {
	for ; len(m.iterators) > count; m.iterators = m.iterators[1:] {
		m.iterators[0].ours.Release()
		m.iterators[0].plain.Release()
		m.move(m.iterators[0])
	}
	for ; len(m.snapshots) > count; m.snapshots = m.snapshots[1:] {
		m.snapshots[0].ours.(util.Releaser).Release()
		m.snapshots[0].plain.(util.Releaser).Release()
		m.read(m.snapshots[0], "a released snapshot")
	}
}

func (m *model) step() {
	views := append([]pair[reader]{{m.DB, m.plain}}, m.snapshots...)
	view := m.random.IntN(len(views))
	switch choice := m.random.IntN(100); {
	case choice < 22:
		m.write(pair[writer]{m.DB, m.plain}, false)
	case choice < 36:
		m.derive()
	case choice < 41:
		m.closeCycle()
	case choice < 45:
		m.deleteInput()
	case choice < 48:
		ours, err := m.GetSnapshot()
		plain, plainError := m.plain.GetSnapshot()
		m.same(nil, nil, err, plainError, "snapshot")
		m.snapshots = append(m.snapshots, pair[reader]{ours, plain})
	case choice < 51:
		m.iterators = append(m.iterators, m.iterate(views[view]))
	case choice < 58 && len(m.iterators) > 0:
		m.move(m.iterators[m.random.IntN(len(m.iterators))])
	case choice < 60:
		m.transact()
	case choice < 78:
		m.read(views[0], "the database")
	default:
		m.read(views[view], fmt.Sprint("view ", view))
	}
	m.releaseDownTo(3)
}

func TestItBehavesAsGoleveldb(t *testing.T) {
	for name, options := range map[string]*opt.Options{
		"usual": {BlockCacheEvictRemoved: true}, "own comparer": {BlockCacheEvictRemoved: true, Comparer: fussy{t}, WriteBuffer: 1 << 20},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			plain, err := leveldb.OpenFile(t.TempDir(), options)
			must(t, err)
			defer plain.Close()
			m := &model{
				database: open(t, harmkv.Options{LevelDB: options, Quota: "0"}), plain: plain, random: rand.New(rand.NewPCG(*seed, uint64(len(name)))),
				rules: map[string]rule{}, limbo: map[string]bool{}, seen: map[string]int{},
				keys: []string{"", "\x00", "\xff", "\xff\xffharmkv", "\xff\xffharmkv\x00", "\xff\xffharmkv\x00\x00", "\xff\xffharmkv\x00imine", "\xff\xffharmkv\x00\xffmine"},
			}
			if options.Comparer == nil {
				m.keys = append(m.keys, "\xff\xff\xff")
			}
			for i := range 20 {
				m.keys = append(m.keys, fmt.Sprint("key", i))
			}
			for round := range 6 * *effort {
				for step := range 240 {
					if m.step(); step == 120 {
						m.settle([]string{"0", "0", "none"}[round%3])
					}
				}
				if round%2 == 1 {
					m.releaseDownTo(0)
					m.reopen()
				}
			}
			m.releaseDownTo(0)
			var last leveldb.Reader = m.DB
			if options.Comparer == nil {
				must(t, m.Eject())
				ejected, err := leveldb.OpenFile(m.dir, options)
				must(t, err)
				defer ejected.Close()
				last = ejected
			}
			ours, theirs := last.NewIterator(nil, nil), plain.NewIterator(nil, nil)
			defer ours.Release()
			defer theirs.Release()
			for more := true; more; {
				more = ours.Next() != theirs.Next() || ours.Valid()
				m.same(slices.Concat(ours.Key(), ours.Value()), slices.Concat(theirs.Key(), theirs.Value()), nil, nil, "at the end, %q", theirs.Key())
			}
			if t.Log(m.seen); len(m.seen) < 4 || slices.Min(slices.Collect(maps.Values(m.seen))) < 2 {
				t.Error("that is too few to tell")
			}
		})
	}
}
