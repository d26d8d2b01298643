package runtime

import (
	"cmp"
	"time"

	"github.com/harmonium-fs/harmonium/internal/demand"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// The memories of the two curves. Advice has the long one, and a budget follows both.
const (
	shortMemory = 5 * time.Second
	longMemory  = 7 * 24 * time.Hour
)

// usage is what the accesses say about the worth of disk. It is under volume.mu.
type usage struct {
	// stack is nil until the shim has reported every item.
	stack       *demand.Stack
	short, long demand.Curve
	agedAt      time.Time
	lastUse     int64
	pace        pace
}

func (u *usage) load(table catalog.Table) {
	for _, value := range table.All() {
		u.long.Decode(value)
	}
	u.agedAt = time.Now()
}

func (v *volume) saveUsage() {
	v.mu.Lock()
	v.items.age()
	curve, worthIt := v.items.long.Encode(), v.items.long.Accesses > 0
	v.mu.Unlock()
	if worthIt && !v.passive {
		v.catalog.Table("usage").Put("curve", curve)
	}
}

// age brings the curves up to now.
func (u *usage) age() {
	if passed := time.Since(u.agedAt); passed > 100*time.Millisecond {
		u.agedAt = u.agedAt.Add(passed)
		u.short.Age(passed, shortMemory)
		u.long.Age(passed, longMemory)
	}
}

// elastic reports whether the quota decides if the item is resident.
func (it *item) elastic() bool {
	return !it.pinned && !it.damaged && it.residentBytes > 0 && (it.noGain == 0 || !it.homebound || it.offered)
}

func (u *usage) count(it *item, sign int64) {
	if u.stack != nil && it.elastic() {
		u.stack.Add(it.UsedAt, sign*it.residentBytes)
	}
}

func (inv *inventory) restack() {
	inv.stack = &demand.Stack{}
	for _, it := range byRecency(inv.those((*item).elastic)) {
		inv.usage.count(it.item, +1)
	}
}

// accessed counts an access, while the item still has the time of the one before. More in the same report are hits.
func (u *usage) accessed(it *item) {
	if u.stack != nil && it.elastic() {
		depth, loss := u.stack.Depth(it.UsedAt, it.residentBytes), demand.Loss{Bytes: float64(it.content.Size), Seconds: float64(it.Cost)}
		u.short.Add(depth, loss)
		u.long.Add(depth, loss)
	}
}

// pace is how fast the keepers have been lately, for the items that have not been timed themselves.
type pace struct{ seconds, effort float64 }

// effort takes a request for as much work as so many more bytes.
func effort(bytes int64) float64 { return float64(bytes + object.Chunks(bytes)*(64<<10)) }

func (p pace) cost(bytes int64) float32 {
	const firstGuess = 200 << 20 // bytes a second
	return float32(effort(bytes) * cmp.Or(p.seconds, 1) / cmp.Or(p.effort, firstGuess))
}

// timeFetch divides the time of one call among its ranges.
func (v *volume) timeFetch(ranges []*wire.Range, took time.Duration) {
	var total float64
	for _, r := range ranges {
		total += effort(int64(r.Length))
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	const kept = 0.99
	v.items.pace = pace{seconds: kept*v.items.pace.seconds + took.Seconds(), effort: kept*v.items.pace.effort + total}
	for _, r := range ranges {
		v.items.change(r.Item, func(it *item) {
			cost := float32(took.Seconds() * effort(r.Size) / total)
			if it.timed {
				cost = (3*it.Cost + cost) / 4
			}
			it.Cost, it.timed = cost, true
		})
	}
}
