package runtime

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	claimEvery = 200 * time.Millisecond
	// A volume is busy for lately after a use.
	lately = 10 * time.Second
	// hope is the chance that is assumed for what has been used lately to be read again soon. It gets room to
	// a volume that writes, or reads for the first time.
	hope = 1.0 / 8
)

// sharing is a volume's side of a shared budget. It is under volume.mu.
type sharing struct {
	socket string
	// answer is the last one. It stands while the shared runtime is away.
	answer wire.Share
	// informed says that a claim has been tried since every item was reported, and floor is that of the last.
	informed bool
	floor    int64
	// saved is the share in the catalog.
	saved int64
}

func (s *sharing) known() bool { return s.socket == "" || s.informed }

// mayGrow reports whether writers may yet be given more of the budget. It needs mu.
func (v *volume) mayGrow() bool {
	return v.sharing.socket != "" && (v.sharing.answer.Growing || v.floor() > v.sharing.floor+leastBatch)
}

// floor is the share that the volume cannot do without. It needs mu.
func (v *volume) floor() int64 {
	l := v.layout()
	stuck := l.fixed + min(v.wanted, 1<<50) + 2*leastBatch
	if !l.movable {
		stuck += l.copies
	}
	if v.heldByShim() {
		stuck += v.garbage
	}
	return ceilingFor(stuck)
}

func (v *volume) loadShare(socket string) {
	if v.sharing.socket = socket; socket == "" {
		return
	}
	for key, value := range v.catalog.Table("share").All() {
		if bytes, err := strconv.ParseInt(string(value), 10, 64); err == nil && key == socket && bytes < unlimited {
			v.sharing.answer.Bytes, v.sharing.saved = &bytes, bytes
		}
	}
}

// keepShare claims until ctx ends.
func (v *volume) keepShare(ctx context.Context) {
	if v.sharing.socket == "" {
		return
	}
	daemon := rpc.Daemon(v.sharing.socket) // calls that take turns stay on one connection
	defer daemon.Close()
	for ctx.Err() == nil {
		v.trouble("sharing the budget", v.renewShare(ctx, daemon))
		wake.Sleep(ctx, claimEvery, nil)
	}
}

func (v *volume) renewShare(ctx context.Context, daemon *rpc.Client[wire.Daemon]) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	v.mu.Lock()
	claim, complete, attachments := v.claim(), v.complete, v.attachments
	v.mu.Unlock()
	answer, err := rpc.Call(ctx, daemon, func(d wire.Daemon) (*wire.Share, error) { return d.Claim(ctx, claim) })
	v.mu.Lock()
	s, before := &v.sharing, v.allowance()
	if s.answer.Growing = false; err == nil {
		s.answer = *answer
	}
	news := !s.informed && complete || v.allowance() != before
	s.informed, s.floor = complete && attachments == v.attachments, claim.Floor
	v.squeezed = v.squeezed && v.allowance() >= before
	share := int64(unlimited)
	if s.answer.Bytes != nil {
		share = *s.answer.Bytes
	}
	v.mu.Unlock()
	if complete && (share > s.saved+s.saved/16 || share < s.saved-s.saved/16) {
		s.saved = share
		v.catalog.Table("share").Put(s.socket, strconv.AppendInt(nil, share, 10))
	}
	if news {
		wake.Signal(v.urge)
		_ = v.flush(ctx, false) // the answer to its report gives the shim the new bounds
	}
	if err != nil {
		return fmt.Errorf("%w. The last share stands; start harmonium runtime --socket %s, or leave it with mount --runtime none", err, s.socket)
	}
	return nil
}

// claim needs mu.
func (v *volume) claim() *wire.Claim {
	minimum, _ := v.config.MinShare.Bytes(v.diskBytes)
	c := &wire.Claim{Store: []byte(v.store), Footprint: v.footprint(), Minimum: min(minimum, unlimited), Maximum: v.quota(), Weight: v.config.Weight}
	c.Floor, c.Held = v.floor(), ceilingFor(v.footprint()-v.garbage)
	if last := v.sharing.answer.Bytes; !v.complete && last != nil {
		c.Held = max(c.Held, *last)
	} else if last != nil && v.sharing.informed {
		c.Held = min(c.Held, *last)
	}
	if budget := v.sharing.answer.BudgetBytes; budget != nil && v.items.stack != nil {
		c.Gains = v.items.gains(v.layout(), c.Floor, *budget)
	}
	return c
}

// gains says what shares would save, from the floor up in steps that grow.
func (u *usage) gains(l layout, floor, budget int64) (gains []*wire.Gain) {
	u.age()
	since := time.Now().Add(-lately).UnixNano()
	recent := u.stack.Since(since)
	recent += recent / 4 // it grows between claims
	allShort, allLong := u.short.Missed(0).Seconds, u.long.Missed(0).Seconds
	const perDoubling, doublings = 6, 14
	for step := -perDoubling * doublings; step <= 0; step++ {
		g := &wire.Gain{Share: min(floor+int64(float64(budget)*math.Exp2(float64(step)/perDoubling)), unlimited)}
		room := l.room(g.Share)
		// Nothing is expanded for the sake of old accesses, so they only defend what is resident.
		g.Saves = (allLong - u.long.Missed(min(room, l.resident+l.open)).Seconds) / longMemory.Seconds()
		if u.lastUse > since && recent > 0 {
			// A program that had to wait would slow down, so it loses at most a second a second.
			g.Saves += (allShort - u.short.Missed(room).Seconds) / max(shortMemory.Seconds(), allShort)
			// On a logarithm, equal writers get room in proportion to their weights.
			g.Saves += hope * float64(u.pace.cost(recent)) / lately.Seconds() * math.Log1p(15*min(float64(room)/float64(recent), 1)) / math.Log(16)
		}
		if len(gains) == 0 {
			g.Share = floor
		}
		gains = append(gains, g)
	}
	return gains
}
