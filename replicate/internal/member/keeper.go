package member

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
)

// refusalLasts is how long the members are not offered another copy after none has taken one.
const refusalLasts = 10 * time.Second

// The methods from here to Objects are those of keeping.Remote that mean little for peers.

func (*Member) Name() string                   { return "the peers" }
func (*Member) Limit(_, _ int64)               {}
func (*Member) Directory() string              { return "" }
func (*Member) SharedBytes() int64             { return 0 }
func (*Member) TakeOver(context.Context) error { return nil }

func (m *Member) Objects() objstore.Store { return m.Device.Pool }

// Purge implements keeping.Remote.
func (m *Member) Purge(ctx context.Context) error {
	m.Probe(ctx)
	return m.Device.Pool.Purge(ctx)
}

// Knows is true of anything until the first contact, because the catalog may have lost indexes.
func (m *Member) Knows(content object.Content) bool { return m.Repo.Knows(content) || !m.synced.Load() }

func (m *Member) unsynced() error {
	return &keeping.Unreachable{Message: "the peers have not answered yet", Until: time.Now().Add(m.options.Place.Stall)}
}

// Health implements keeping.Remote. Reading is left to each read, since some members may be up and others not.
func (m *Member) Health() keeping.Health {
	if !m.synced.Load() {
		return keeping.Health{Connecting: true, Writing: m.unsynced()}
	}
	if !m.AnyLender() {
		return keeping.Health{Writing: m.Device.Pool.NoTaker(nil)}
	}
	m.rounds.Lock()
	defer m.rounds.Unlock()
	if time.Now().Before(m.refusalEnds) {
		return keeping.Health{Writing: m.refusal}
	}
	return keeping.Health{}
}

// AnyLender reports whether a member that lends is up.
func (m *Member) AnyLender() bool {
	g := m.Device.Group
	return slices.ContainsFunc(g.Others(), func(id group.ID) bool { return g.Standing(id).Up && g.Standing(id).State.Lends > 0 })
}

func (m *Member) noteRefusal(err error) error {
	if refusal, ok := errors.AsType[*keeping.Unreachable](err); ok {
		m.rounds.Lock()
		defer m.rounds.Unlock()
		m.refusal, m.refusalEnds = refusal, time.Now().Add(refusalLasts)
	}
	return err
}

// Read implements keeping.Keeper.
func (m *Member) Read(ctx context.Context, reads []*object.Read) {
	synced := m.synced.Load()
	m.Repo.Read(ctx, reads)
	for _, read := range reads {
		if errors.Is(read.Err, object.ErrAbsent) && !synced {
			read.Err = m.unsynced()
		}
	}
}

// NewChecker implements keeping.Keeper.
func (m *Member) NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker {
	return checker{m.Repo.NewChecker(ctx, rigour), ctx, m, rigour == object.Binding, map[string]bool{}}
}

type checker struct {
	*object.Checker
	ctx     context.Context
	member  *Member
	binding bool
	held    map[string]bool
}

// Check names the devices that have the content, and how.
func (c checker) Check(content object.Content) ([]string, error) {
	m := c.member
	packs, err := c.Checker.Check(content)
	if errors.Is(err, object.ErrAbsent) && !m.synced.Load() {
		return nil, m.unsynced()
	} else if err != nil {
		return nil, err
	}
	if unheld := slices.DeleteFunc(slices.Clone(packs), func(name string) bool { return c.held[name] }); c.binding && len(unheld) > 0 {
		if err := m.Device.Pool.Hold(c.ctx, unheld); err != nil {
			return nil, err
		}
		for _, name := range unheld {
			c.held[name] = true
		}
	}
	return m.Device.Pool.Whereabouts(packs), nil
}

// Begin implements keeping.Keeper.
func (m *Member) Begin(ctx context.Context) keeping.Batch {
	return &batch{Writer: m.NewWriter(pool.WithHolds(ctx)), ctx: ctx, member: m, holds: true}
}

// Lease is Begin for a backup, whose batch grounds nothing.
func (m *Member) Lease(ctx context.Context) keeping.Batch {
	return &batch{Writer: m.NewWriter(ctx), ctx: ctx, member: m}
}

type batch struct {
	*object.Writer
	ctx    context.Context
	member *Member
	holds  bool
	// passed is the content that is to have a hold, although its packs may have been there, as leases.
	passed []object.Content
}

func (b *batch) Add(source object.Source, _ int64) (object.Content, error) {
	content, err := b.Writer.Add(source)
	if err == nil && b.holds {
		b.passed = append(b.passed, content)
	} else if b.holds && errors.Is(err, object.ErrBatch) {
		err = b.member.noteRefusal(err)
	}
	return content, err
}

func (b *batch) Check(content object.Content) ([]string, error) {
	packs, err := b.Writer.Check(content)
	if err == nil {
		b.passed = append(b.passed, content)
	}
	return packs, err
}

func (b *batch) Commit() error {
	err := b.Writer.Commit()
	if !b.holds {
		return err
	}
	packs := map[string]bool{}
	for i := 0; err == nil && i < len(b.passed); i++ {
		var names []string
		names, err = b.Writer.Check(b.passed[i])
		for _, name := range names {
			packs[name] = true
		}
	}
	if err == nil {
		err = b.member.Device.Pool.Hold(b.ctx, slices.Sorted(maps.Keys(packs)))
	}
	return b.member.noteRefusal(err)
}

// Ground implements replication.Peers.
func (m *Member) Ground(placeholders object.Live) {
	ground, sole := map[string]bool{}, map[string]bool{}
	for content, onlyHere := range placeholders {
		m.Trace(content, func(packs []string) {
			for _, name := range packs {
				if ground[name] = true; onlyHere {
					sole[name] = true
				}
			}
		})
	}
	m.Device.Pool.Require(sole)
	m.Wake()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.ground = ground
}

// Grounds implements replication.Peers.
func (m *Member) Grounds(content object.Content) bool {
	held := true
	return m.Trace(content, func(packs []string) { held = held && slices.ContainsFunc(packs, m.Device.Pool.Held) }) && held
}

// Reclaim implements keeping.Keeper.
func (m *Member) Reclaim(ctx context.Context, live object.Live, eager bool) error {
	defer m.Device.Pool.Release(ctx)
	return m.Repo.Reclaim(ctx, live, eager)
}

// scattered implements object.Scattered.
type scattered struct {
	*pool.Pool
	member *Member
}

func (s scattered) Succeed(ctx context.Context, pack string, heirs []string) error {
	m := s.member
	m.mu.Lock()
	grounds := m.ground[pack]
	for _, heir := range heirs { // an heir may itself be replaced in this reclaim
		m.ground[heir] = m.ground[heir] || grounds
	}
	m.mu.Unlock()
	return s.Pool.Succeed(ctx, pack, heirs, grounds && s.Held(pack))
}

// Want is that of the pool.
func (m *Member) Want(copies map[string]int) {
	most := 0
	for _, n := range copies {
		most = max(most, n)
	}
	m.mostCopies.Store(int64(most))
	m.Device.Pool.Want(copies)
}

// Lenders counts the members that are known to lend, or to have lent.
func (m *Member) Lenders() (n int) {
	g, holders := m.Device.Group, m.Device.Pool.Holders()
	for _, id := range g.Others() {
		if s := g.Standing(id); s.State.Lends > 0 || s.HeardAt.IsZero() && slices.Contains(holders, id) {
			n++
		}
	}
	return n
}
