package runtime

import (
	"math"
	"os"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	unlimited = math.MaxInt64 / 2

	// Writers wait only while there is at least a batch to contract. If the quota is out of reach anyway, the
	// batch may as well be a large one.
	leastBatch   = 1 << 20
	roomierBatch = 16 << 20
)

// limits are a volume's settings and measurements of its disk. They are under volume.mu.
type limits struct {
	config     config.Config
	configFile os.FileInfo
	// settingsChanged is set until the remotes have followed config.
	settingsChanged bool
	// diskBytes and diskFree are the file system's. otherBytes is the store apart from its files, its packs, its parity, its reserve and what it has lent.
	diskBytes, diskFree, otherBytes int64
	// reachable is the footprint at which the free space would be min_free, as last measured.
	reachable int64
	// squeezed says that a reclaim has freed all that it can, and that nothing has happened since to change that.
	squeezed bool
	// reconsidered counts the times that items which had nowhere to go may have come to have somewhere.
	reconsidered int
}

// measure looks at the disk.
func (v *volume) measure() {
	other := disk.Usage(string(v.store), v.store.Files(), v.store.Retained(), v.store.Cellar(), v.store.Objects(), v.store.Lent(), v.store.Parity(), v.reserve.path)
	v.reserve.mu.Lock()
	v.reserve.measure()
	v.reserve.mu.Unlock()
	for _, dir := range []string{v.store.Objects(), v.store.Parity()} {
		if info, err := os.Stat(dir); err == nil {
			other += disk.Allocated(info)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.otherBytes = other
	v.measureFree()
}

// measureFree needs mu.
func (v *volume) measureFree() {
	if total, free, err := disk.Space(string(v.store)); err == nil {
		minFree, _ := v.config.MinFree.Bytes(total)
		v.diskBytes, v.diskFree, v.reachable = total, free, v.footprint()+free-minFree
	}
}

// The rest of this file's methods need mu.

// overhead is what the store takes for its own bookkeeping.
func (v *volume) overhead() int64 { return v.otherBytes + v.reserve.bytes.Load() }

func (v *volume) footprint() int64 {
	return v.shimBytes + v.overhead() + v.local.Bytes() + v.guard.shelf.Bytes() + v.replication.LentBytes()
}

func (v *volume) quota() int64 {
	if quota, ok := v.config.Quota.Bytes(v.diskBytes); ok && !v.passive {
		return min(quota, unlimited)
	}
	return unlimited
}

// allowance is the quota or, if that is less, the share of a budget.
func (v *volume) allowance() int64 {
	if share := v.sharing.answer.Bytes; share != nil {
		return min(v.quota(), *share)
	}
	return v.quota()
}

// ceiling is the footprint to keep under, for the allowance and for the free space.
func (v *volume) ceiling() int64 {
	if minFree, _ := v.config.MinFree.Bytes(v.diskBytes); minFree > 0 && !v.passive {
		return min(v.allowance(), v.reachable)
	}
	return v.allowance()
}

// margin is kept free below the ceiling for the packs that are written before the files shrink.
func (v *volume) margin() int64 { return marginOf(v.ceiling()) }

func marginOf(ceiling int64) int64 { return min(max(0, ceiling/24), batchBytes) }

// ceilingFor returns the ceiling whose low mark is a footprint.
func ceilingFor(footprint int64) int64 { return footprint + 3*min(footprint/21, batchBytes) }

// marks returns the footprint at which contraction starts, and that at which it stops. Starting before writers
// must wait spares them most waits.
func (v *volume) marks() (high, low int64) {
	ceiling, margin, wanted := v.ceiling(), v.margin(), v.wanted+v.healer.wanted
	return ceiling - margin - max(margin, wanted), ceiling - margin - max(2*margin, wanted)
}

func (v *volume) exhausted() bool {
	return v.complete && !v.busy && v.items.held[0].Items+v.items.held[wire.Reason_PROVING].Items == 0 && len(v.items.convertible) == 0 &&
		v.squeezed && !v.items.retrySoon() && !v.mayGrow()
}

// heldByShim reports whether all that is over the ceiling is garbage that the shim cannot free now.
func (v *volume) heldByShim() bool {
	return v.garbage > 0 && !v.busy && v.footprint() > v.ceiling() && v.footprint()-v.garbage <= v.ceiling()
}

// mostResident is what the reserve is sized for.
func (v *volume) mostResident() int64 { return max(v.items.held[0].DiskBytes, v.allowance()) }

func (v *volume) budget() *wire.Budget {
	spare, owed := v.items.held[0].DiskBytes, int64(0)
	if v.config.Hard { // writers must not take the room of a reserve that is yet to be made
		owed = max(0, v.reserve.change(v.mostResident(), v.diskFree))
	}
	room, floor := v.ceiling()-owed-(v.footprint()-v.shimBytes), v.shimBytes-spare
	usual := room - v.margin()
	b := &wire.Budget{
		Room: usual, Limit: usual, Largest: usual - floor, Hard: v.config.Hard && !v.passive, Exhausted: v.exhausted(),
		ReadMilliseconds: v.config.ReadTimeout.Milliseconds(), Quota: v.quota(),
	}
	switch {
	case b.Hard && spare == 0:
		b.Limit = room
	case b.Hard:
	case !v.complete:
		b.Limit = unlimited
	case floor < room:
		b.Limit = max(usual, floor+leastBatch)
	default:
		b.Limit = floor + roomierBatch
	}
	if !b.Hard && !v.busy && b.Limit < unlimited {
		b.Limit += v.garbage // waiting would not free it
	}
	return b
}
