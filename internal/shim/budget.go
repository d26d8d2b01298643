package shim

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Budget counts a shim's disk, and holds it within what the runtime last allowed.
type Budget struct {
	bytes                atomic.Int64
	room, limit, largest atomic.Int64
	quota                atomic.Int64
	hard                 atomic.Bool
	readTimeout          atomic.Int64
	// wanted is what the waiting writers would add.
	wanted atomic.Int64
	// urgent receives when a writer begins to wait.
	urgent chan struct{}

	mu sync.Mutex
	// answer is closed, and replaced, whenever the runtime answers or is found absent.
	answer    chan struct{}
	exhausted bool
	absent    bool
}

// newBudget returns one without bounds.
func newBudget() *Budget {
	b := &Budget{urgent: make(chan struct{}, 1), answer: make(chan struct{})}
	b.set(&wire.Budget{Room: math.MaxInt64, Limit: math.MaxInt64, Largest: math.MaxInt64, Quota: math.MaxInt64, ReadMilliseconds: 30_000})
	return b
}

// Add changes the count.
func (b *Budget) Add(bytes int64) { b.bytes.Add(bytes) }

// Bytes is the count.
func (b *Budget) Bytes() int64 { return b.bytes.Load() }

// Room is what fits in the quota.
func (b *Budget) Room() int64 { return b.room.Load() }

// Limited reports whether there is any bound to that.
func (b *Budget) Limited() bool { return b.Room() < 1<<60 }

// Quota is that of wire.Budget.
func (b *Budget) Quota() int64 { return b.quota.Load() }

// Hard reports whether writers that do not fit fail.
func (b *Budget) Hard() bool { return b.hard.Load() }

// set takes the runtime's answer to a report. nil says that there was none: the last bounds stand, but nobody waits.
func (b *Budget) set(budget *wire.Budget) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.absent = budget == nil; !b.absent {
		b.room.Store(budget.Room)
		b.limit.Store(budget.Limit)
		b.largest.Store(budget.Largest)
		b.quota.Store(budget.Quota)
		b.hard.Store(budget.Hard)
		b.readTimeout.Store(max(budget.ReadMilliseconds, 1000))
		b.exhausted = budget.Exhausted
	}
	close(b.answer)
	b.answer = make(chan struct{})
}

// ReadTimeout is how long a read may wait for its bytes, and for a runtime to come back, before it fails with EIO.
func (b *Budget) ReadTimeout() time.Duration {
	return time.Duration(b.readTimeout.Load()) * time.Millisecond
}

// Closed takes note that a writer has finished with a file. The limit was set while that could not be contracted,
// so it is lowered at once, or the next file would be written on top of it.
func (b *Budget) Closed(bytes int64) {
	const large = 8 << 20
	b.mu.Lock()
	defer b.mu.Unlock()
	if bytes >= large && b.bytes.Load() > b.room.Load() {
		b.limit.Store(b.room.Load())
	}
}

// Waiting reports whether any writer is.
func (b *Budget) Waiting() bool { return b.wanted.Load() > 0 }

// Fits reports whether there is room now for part of an item, and could be for all of it.
func (b *Budget) Fits(item, part int64) bool {
	return item <= b.largest.Load() && b.bytes.Load()+part <= b.room.Load()
}

// Admit waits until bytes more may be written. Under a hard quota it fails once contraction has nothing more to give.
// await waits for a channel, and reports false to give up. Without it, nobody waits.
func (b *Budget) Admit(bytes int64, await func(<-chan struct{}) bool) error {
	allowed := func() bool {
		if b.hard.Load() {
			return bytes == 0 || bytes <= b.limit.Load()-b.bytes.Load()
		}
		return b.bytes.Load() <= b.limit.Load()
	}
	if allowed() {
		return nil
	}
	wanted := min(bytes, 1<<50) + 1
	b.wanted.Add(wanted)
	defer b.wanted.Add(-wanted)
	// The first answer may be to an older report, and the second may come before a file just closed is released.
	const enough = 3
	for refusals := 0; refusals < enough && await != nil; {
		b.mu.Lock()
		answer, absent := b.answer, b.absent
		if refusals++; !b.exhausted || !b.hard.Load() {
			refusals = 0
		}
		b.mu.Unlock()
		if allowed() {
			return nil
		}
		if absent {
			break
		}
		wake.Signal(b.urgent)
		if !await(answer) {
			return unix.EINTR
		}
	}
	if b.hard.Load() && !allowed() {
		return unix.EDQUOT
	}
	return nil
}
