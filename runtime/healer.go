package runtime

import (
	"cmp"
	"context"
	"slices"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// healEvery is how often the background looks for a scrub that is due, or parity that is lacking.
	healEvery = time.Second
	// restFor is how long an item goes unchanged before it gets parity unasked.
	restFor      = 10 * time.Second
	mostFindings = 100
)

// healer is the state of scrubs and of making parity.
type healer struct {
	// turn is taken for either, before work.
	turn *semaphore.Weighted
	// beyondRepair has the packs, and the versions of items, that no search for lacking parity is to read again.
	// It is under turn.
	beyondRepair map[any]bool

	// The rest is under volume.mu. stale says that something may have come to lack parity, or to do without.
	stale bool
	// wanted is the room that parity is waiting for.
	wanted      int64
	unprotected int
	// yield ends the background's turn, and callers counts those who are waiting for that.
	yield   func()
	callers int
}

func (h *healer) giveUp(packOrVersion any) {
	if h.beyondRepair == nil {
		h.beyondRepair = map[any]bool{}
	}
	h.beyondRepair[packOrVersion] = true
}

// healing needs mu.
func (v *volume) healing() *wire.Healing {
	state := v.guard.state()
	h := &wire.Healing{
		ParityBytes: v.guard.shelf.Bytes(), Level: int32(v.guard.level()), Unprotected: int64(v.healer.unprotected),
		Errors: state.Errors, Last: state.Last, UnderWay: state.UnderWay,
	}
	if v.config.ScrubEvery > 0 {
		h.NextAt = state.Since.Add(v.config.ScrubEvery).UnixNano()
	}
	return h
}

func (it *item) version() [2]int64 { return [2]int64{it.ID, it.generation} }

// A round is one scrub, or one search for what lacks parity. It needs the healer's turn.
type round struct {
	*volume
	ctx    context.Context
	limit  *rate.Limiter
	sample float64
	// thorough checks what has parity too.
	thorough bool
	report   wire.Scrub
}

func (v *volume) newRound(settings config.Healing, thorough bool) *round {
	r := &round{volume: v, limit: rate.NewLimiter(rate.Inf, 2*object.ChunkSize), thorough: thorough, report: wire.Scrub{BeganAt: time.Now().UnixNano()}}
	r.follow(settings)
	return r
}

func (r *round) follow(settings config.Healing) {
	r.limit.SetLimit(rate.Inf)
	if r.sample = settings.ScrubSample / 100; settings.ScrubRate > 0 {
		r.limit.SetLimit(rate.Limit(settings.ScrubRate))
	}
}

// pace counts a small read as the seek that it costs.
func (r *round) pace(bytes int) error {
	r.moved.Add(int64(bytes))
	return r.limit.WaitN(r.ctx, min(max(bytes, 32<<10), r.limit.Burst()))
}

// add takes a finding into the report.
func (r *round) add(f *wire.Finding) {
	findings := append(slices.Clone(r.report.Findings), f) // status may be reading them
	if f.Fate == wire.Fate_UNREPAIRED {
		r.report.Unrepaired++
	} else {
		r.report.Repaired++
	}
	slices.SortStableFunc(findings, func(a, b *wire.Finding) int { return cmp.Compare(b.Fate, a.Fate) })
	r.report.Findings = findings[:min(len(findings), mostFindings)]
}

// find is add for news, which may be of an item.
func (r *round) find(item int64, f *wire.Finding) {
	if item != 0 {
		if f.Name = r.nameOf(r.ctx, item)[item]; f.Name == nil {
			f.What = "a deleted file that is still needed: " + f.What
		}
	}
	r.guard.tell(item, f)
	r.add(f)
}

func (r *round) problem(err error) {
	if err != nil && r.ctx.Err() == nil && len(r.report.Problems) < 10 && !slices.Contains(r.report.Problems, err.Error()) {
		r.report.Problems = append(slices.Clone(r.report.Problems), err.Error())
	}
}

// nameOf gives one name of each item that has any, if the shim answers.
func (v *volume) nameOf(ctx context.Context, ids ...int64) map[int64][]byte {
	all, _ := rpc.Call(ctx, v.shim, func(shim wire.Shim) (map[int64][][]byte, error) { return shim.Names(ctx, ids) })
	first := map[int64][]byte{}
	for id, names := range all {
		if len(names) > 0 {
			first[id] = names[0]
		}
	}
	return first
}

// keepWell runs the scrubs that are due, and keeps the parity up to date between their steps.
func (v *volume) keepWell(ctx context.Context) {
	var underWay *scrub
	var nextSearch time.Time
	for more := false; more && ctx.Err() == nil || wake.Sleep(ctx, healEvery, nil); {
		if v.healer.turn.Acquire(ctx, 1) != nil { // a caller's scrub ends only with the server
			return
		}
		turn, yield := context.WithCancel(ctx)
		v.mu.Lock()
		settings, ready := v.config.Healing, v.complete && v.healer.callers == 0
		search := ready && v.healer.stale && time.Now().After(nextSearch)
		v.healer.yield, v.healer.stale = yield, v.healer.stale && !search
		v.mu.Unlock()
		if search {
			r := v.newRound(settings, false)
			r.ctx = turn
			nextSearch = time.Now().Add(50 * r.protect(restFor))
		}
		state := v.guard.state()
		if underWay != nil && state.UnderWay == nil { // a caller's has taken its place
			underWay = nil
		}
		more = ready && settings.ScrubEvery > 0 && time.Since(state.Since).Abs() >= settings.ScrubEvery && !v.awaitingRemotes()
		if more && underWay == nil {
			underWay = v.newScrub(settings, state.UnderWay, state.Cursor)
		}
		if more {
			underWay.follow(settings)
			more = underWay.step(turn) == nil
		}
		yield()
		v.healer.turn.Release(1)
	}
}

// Scrub implements wire.Runtime.
func (v *volume) Scrub(ctx context.Context, given map[string]string) (*wire.Scrub, error) {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	v.follow()
	settings := replica{v}.Settings()
	settings.ScrubRate = 0
	for key, text := range given {
		if key != config.ScrubRate && key != config.ScrubSample {
			return nil, rpc.Failf("%.40q is no setting of one scrub", key)
		} else if err := settings.Set(key, text); err != nil {
			return nil, rpc.Fail(err)
		}
	}
	release, err := v.takeHealersTurn(ctx)
	if err != nil {
		return nil, rpc.Fail(err)
	}
	defer release()
	_, end := v.begin(ctx, false) // for the remotes' first contact
	end()
	for complete := false; !complete; wake.Sleep(ctx, 20*time.Millisecond, nil) {
		v.mu.Lock()
		complete = v.complete
		v.mu.Unlock()
		if err := v.flush(ctx, complete); err != nil { // only the last need be durable
			return nil, rpc.Fail(err)
		}
	}
	s := v.newScrub(settings.Healing, nil, "")
	for s.asked = true; s.report.EndedAt == 0; {
		if err := s.step(ctx); err != nil {
			return nil, rpc.Fail(err)
		}
	}
	return &s.report, nil
}

func (v *volume) takeHealersTurn(ctx context.Context) (release func(), err error) {
	count := func(more int) {
		v.mu.Lock()
		defer v.mu.Unlock()
		if v.healer.callers += more; v.healer.yield != nil {
			v.healer.yield()
		}
	}
	count(+1)
	defer count(-1)
	if err := v.healer.turn.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	return func() { v.healer.turn.Release(1) }, nil
}
