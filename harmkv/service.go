package harmkv

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// surveyPatience is how long a status waits to have every value counted.
	surveyPatience = 2 * time.Second
	bytesPerPage   = 4 << 20
)

// service implements wire.Shim. The IDL describes each call.
type service struct {
	shim.Service
	db *DB

	mu sync.Mutex
	// last is the large value that is being read chunk by chunk.
	last struct {
		item, generation int64
		value            []byte
	}

	capturing sync.Mutex
	capture   *capture
}

var errNotForKeys = rpc.Failf("that is for a volume; the keys of a database get their motifs from its program")

func (*service) Pin(context.Context, []byte, bool) error {
	return rpc.Failf("the values of a database cannot be pinned; write a rule")
}
func (*service) Bind(context.Context, string, *wire.Recipe) error            { return errNotForKeys }
func (*service) ReadInput(context.Context, int64, int32, int64, int32) error { return errNotForKeys }
func (*service) Started(context.Context, int64, int32, bool) error           { return errNotForKeys }

func (*service) Create(context.Context, *wire.MotifRequest, *wire.Recipe) (int64, error) {
	return 0, errNotForKeys
}

func (s *service) Flush(_ context.Context, durable bool) error {
	s.db.items.queueReads(math.MaxInt)
	s.db.measure(true)
	err := s.Link.Report()
	if err == nil && durable {
		err = s.db.sync()
	}
	return rpc.Fail(err)
}

func (*service) WillRead(context.Context, []int64) error { return nil } // LevelDB takes no such hint

func (s *service) Read(ctx context.Context, item, generation, offset int64, length int32) (*wire.Span, error) {
	window, err := rpc.Window(ctx, int64(length))
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if last := &s.last; last.item != item || last.generation != generation {
		s.db.writing.RLock()
		_, _, last.value, err = s.db.resident(item, generation)
		s.db.writing.RUnlock()
		last.item, last.generation = item, generation
	}
	if value := s.last.value; err != nil || offset < 0 || offset+int64(length) > int64(len(value)) {
		s.last.item = 0
		return nil, &wire.Refused{Refusal: refusal(item, cmp.Or(err, lineage.ErrChanged))}
	}
	copy(window, s.last.value[offset:])
	return &wire.Span{}, nil
}

func (s *service) Contract(_ context.Context, proofs []*wire.Proof) ([]*wire.Refusal, error) {
	s.mu.Lock()
	s.last.item, s.last.value = 0, nil
	s.mu.Unlock()
	refusals := s.db.contract(proofs)
	return refusals, rpc.Fail(s.Link.Report())
}

func (s *service) Expand(ctx context.Context, items []int64, _ bool) (refusals []*wire.Refusal, err error) {
	err = s.Long(ctx, func(ctx context.Context) error {
		for _, item := range items {
			if _, state, _ := s.db.items.get(item); state.Contracted && ctx.Err() == nil {
				if _, err := s.db.expand(ctx, item, true); err != nil {
					refusals = append(refusals, refusal(item, err))
				}
			}
		}
		return ctx.Err()
	})
	return refusals, err
}

// Browse lists every item, whatever the name. Each key gets "./" before it, so that none is empty.
func (s *service) Browse(ctx context.Context, _ []byte, _ bool, after []byte) (page []*wire.Entry, err error) {
	is := s.db.items
	is.needSurvey()
	select {
	case <-is.surveyed:
	case <-ctx.Done():
		return nil, rpc.Fail(ctx.Err())
	}
	last, resumed := strings.CutPrefix(string(after), "./")
	var nodes []*node
	is.mu.Lock()
	for _, n := range is.byKey {
		if !n.retained() && (!resumed || n.key > last) {
			nodes = append(nodes, n)
		}
	}
	is.mu.Unlock()
	slices.SortFunc(nodes, func(a, b *node) int { return strings.Compare(a.key, b.key) })
	for bytes := 0; len(nodes) > 0 && bytes < bytesPerPage; nodes = nodes[1:] {
		is.mu.Lock()
		n := is.newsOf(nodes[0])
		is.mu.Unlock()
		page, bytes = append(page, &wire.Entry{Name: []byte("./" + nodes[0].key), Item: s.db.describe(n)}), bytes+len(nodes[0].key)+200
	}
	return page, nil
}

func (s *service) Names(_ context.Context, items []int64) (map[int64][][]byte, error) {
	return host{s.db}.Names(items), nil
}

func (s *service) Backlog(ctx context.Context) (*wire.Backlog, error) {
	db := s.db
	db.items.needSurvey()
	select {
	case <-db.items.surveyed:
	case <-time.After(surveyPatience):
	case <-ctx.Done():
	}
	db.measure(true)
	oldest := db.views.oldest()
	db.disk.mu.Lock()
	db.disk.asked = true
	_, held := db.disk.tally(oldest)
	db.disk.mu.Unlock()
	backlog := db.graph.Backlog()
	if backlog.Busy = backlog.Busy || db.busy(); !wake.Closed(db.items.surveyed) {
		backlog.Attention = append(backlog.Attention, "the database is still being read, so the counts of values are too low")
	}
	if !db.bytewise && db.link.Budget.Bytes() > db.link.Budget.Room() {
		backlog.Attention = append(backlog.Attention, "it has a comparer of its own, so disk is freed only when LevelDB compacts by itself")
	}
	if held > 0 {
		backlog.Attention = append(backlog.Attention, "open snapshots, iterators or transactions keep about "+size.Format(held)+" from being freed")
	}
	return backlog, nil
}

// errNoFiles answers the calls that are for a volume. LevelDB has checksums of its own.
func errNoFiles() error { return rpc.Failf("that is for a volume, and this is a database") }

func (*service) BreakDown(context.Context, *wire.Question) (*wire.Breakdown, error) {
	return nil, errNoFiles()
}
func (*service) Passthrough(context.Context) (string, error) { return "", errNoFiles() }
func (*service) Vouch(context.Context, []*wire.Proof) ([]*wire.Refusal, error) {
	return nil, errNoFiles()
}
func (*service) Mend(context.Context, int64, int64, int64, int32) error { return errNoFiles() }
func (*service) Inspect(context.Context, int64, int64, int64, int32) (*wire.Span, error) {
	return nil, errNoFiles()
}
