package runtime

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/keyed"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// inventory is a volume's items, with their sums and their order. It is under volume.mu.
type inventory struct {
	byID       keyed.Set[*item]
	policy     *eviction.Policy
	policyName string
	states     map[wire.State]wire.Tally
	// held tallies the items that have bytes, by hindrance. Under 0 are those that can be contracted.
	held         map[wire.Reason]wire.Tally
	placeholders int64
	// released is an upper bound on the content that has lost its item since the last reclaim.
	released int64
	// noGain finds an item by its fingerprint.
	noGain map[uint64]*item
	// setbacks are the items that have one, and absent the pinned items that are not resident.
	setbacks, absent map[*item]struct{}
	// convertible are the items whose motifs are yet to be offered in place of their copies.
	convertible map[*item]struct{}
	hasRemotes  bool
	memory
	usage
}

func newInventory(c *catalog.Catalog) *inventory {
	inv := &inventory{
		states: map[wire.State]wire.Tally{}, held: map[wire.Reason]wire.Tally{},
		noGain: map[uint64]*item{}, setbacks: map[*item]struct{}{}, absent: map[*item]struct{}{},
		convertible: map[*item]struct{}{}, memory: memory{table: c.Table("item"), unsaved: map[int64]struct{}{}},
	}
	inv.load(c.Table("usage"))
	return inv
}

func (inv *inventory) get(id int64) *item { return inv.byID.Get(uint64(id)) }

// follow hands the items to the policy of a name that has been checked, unless they are in it.
func (inv *inventory) follow(name string) {
	if name == inv.policyName {
		return
	}
	old := inv.policy
	inv.policyName = name
	inv.policy, _ = eviction.New(name)
	for it := range inv.byID.All() {
		old.Forget(&it.Item)
	}
	for _, it := range byRecency(inv.those((*item).hasBytes)) {
		inv.place(it.item, 0)
	}
}

// dated is an item with the time of its last use, by which it can be sorted without a lock.
type dated struct {
	at int64
	*item
}

func (inv *inventory) those(want func(*item) bool) []dated {
	items := make([]dated, 0, inv.byID.Len())
	for it := range inv.byID.All() {
		if want(it) {
			items = append(items, dated{it.UsedAt, it})
		}
	}
	return items
}

// byRecency puts the least recently used first.
func byRecency(items []dated) []dated {
	slices.SortFunc(items, func(a, b dated) int { return cmp.Compare(a.at, b.at) })
	return items
}

// place tells the policy how an item stands, which took so many bytes before.
func (inv *inventory) place(it *item, took int64) {
	if !it.hasBytes() {
		inv.policy.Leave(&it.Item, took)
	} else if inv.policy.Admit(&it.Item); it.hindrance() != 0 {
		inv.policy.Withhold(&it.Item)
	}
}

func addTo[K comparable](tallies map[K]wire.Tally, key K, it *item, sign int64) {
	t := tallies[key]
	tallies[key] = wire.Tally{
		Items: t.Items + sign, LogicalBytes: t.LogicalBytes + sign*it.content.Size, DiskBytes: t.DiskBytes + sign*it.Bytes,
	}
}

func include(set map[*item]struct{}, it *item, in bool) {
	if in {
		set[it] = struct{}{}
	} else {
		delete(set, it)
	}
}

// count adds an item to the sums and the indexes or, with sign -1, takes it out.
func (inv *inventory) count(it *item, sign int64) {
	if it.retained {
		addTo(inv.states, stateRetained, it, sign)
	} else {
		addTo(inv.states, wire.State(it.state), it, sign)
	}
	include(inv.convertible, it, sign > 0 && it.convertible() && !it.unconverted && (it.hindrance() == 0 || it.proving))
	if it.hasBytes() {
		addTo(inv.held, it.hindrance(), it, sign)
	}
	if inv.usage.count(it, sign); it.placeholder {
		inv.placeholders += sign
	}
	include(inv.setbacks, it, sign > 0 && it.setback != nil)
	include(inv.absent, it, sign > 0 && it.pinned && it.state != stateResident)
	if sign > 0 && it.noGain != 0 && it.homebound {
		inv.noGain[it.noGain] = it
	} else if inv.noGain[it.noGain] == it {
		delete(inv.noGain, it.noGain)
	}
}

// change is the only way to alter an item. It does nothing for one that is gone.
func (inv *inventory) change(id int64, alter func(*item)) {
	it := inv.get(id)
	if it == nil {
		return
	}
	before := *it
	inv.policy.Withhold(&it.Item)
	inv.count(it, -1)
	alter(it)
	inv.count(it, +1)
	inv.place(it, before.Bytes)
	if it.UsedAt != before.UsedAt || it.Hits != before.Hits || it.timed && it.Cost != before.Cost || it.noGain != before.noGain || it.placeholder != before.placeholder || it.retained != before.retained {
		inv.unsaved[id] = struct{}{}
	}
	if before.hashed && (!it.hashed || it.content != before.content || before.placeholder && it.leaning) {
		inv.released += before.content.Size
	}
}

// update takes in what the shim says of an item. It returns the item if that has been used since the last time.
func (inv *inventory) update(reported *wire.Item) *item {
	it, hits := inv.get(reported.ID), uint32(max(reported.Uses, 0))
	used := !reported.UsedAtGuessed && (it == nil || hits > 0 || reported.UsedAt != it.UsedAt)
	if it == nil {
		it = inv.recall(reported)
		it.generation, it.state, it.homebound = reported.Generation, stateResident, !inv.hasRemotes
		inv.byID.Put(it)
		inv.count(it, +1)
	} else if hits > 0 {
		if inv.accessed(it); !it.hasBytes() {
			hits--
		}
	}
	inv.change(reported.ID, func(it *item) {
		if it.generation != reported.Generation {
			it.noGain, it.setback, it.timed = 0, nil, it.timed && it.content.Size == reported.Size
		} else if it.state != state(reported.State) && reported.State != wire.State_PARTIAL {
			it.setback = nil
		}
		if used {
			it.UsedAt, inv.lastUse = reported.UsedAt, max(inv.lastUse, reported.UsedAt)
			inv.policy.Use(&it.Item, it.UsedAt, 0)
		}
		if reported.ExpandNanoseconds > 0 {
			it.Cost, it.timed = float32(time.Duration(reported.ExpandNanoseconds).Seconds()), false
		} else if !it.timed {
			it.Cost = inv.pace.cost(reported.Size)
		}
		if s := it.setback; s != nil && !s.reading && (it.proving && !reported.Proving || it.offered != reported.Offered || it.syncing != syncingOf(reported)) {
			it.setback = nil
		}
		it.unconverted = it.unconverted && reported.Offered && it.state == state(reported.State)
		it.syncing = syncingOf(reported)
		it.offered, it.proving, it.leaning, it.retained = reported.Offered, reported.Proving, reported.Leaning, reported.Retained
		it.generation, it.state, it.modifiedAt = reported.Generation, state(reported.State), reported.ModifiedAt
		it.Bytes, it.residentBytes = reported.DiskBytes, reported.ResidentBytes
		it.content = object.Content{Size: reported.Size}
		it.hashed = copy(it.content.Hash[:], reported.Hash) == len(it.content.Hash)
		it.trust, it.placeholder = 0, it.hashed && reported.Placeholder
		for bit, set := range [...]bool{proven: reported.Proven, vouched: reported.Vouched, noted: reported.Noted} {
			if set && it.hashed {
				it.trust |= trust(bit)
			}
		}
		it.open, it.pinned, it.damaged = reported.Open, reported.Pinned, reported.Damage != nil
		if it.damaged {
			it.setback = &setback{reason: wire.Reason_FAILED, message: *reported.Damage, reading: true}
		}
	})
	if !used {
		return nil
	} else if hits > 0 {
		inv.policy.Use(&it.Item, it.UsedAt, hits)
	}
	return it
}

// remove forgets an item. With deleted it is gone for good, and otherwise only until it is reported again.
func (inv *inventory) remove(id int64, deleted bool) {
	if deleted {
		inv.forget(id)
	}
	it := inv.get(id)
	if it == nil {
		return
	}
	inv.count(it, -1)
	inv.policy.Forget(&it.Item)
	inv.byID.Delete(uint64(id))
	if !deleted {
		*it = *noteOf(it).item(id)
		inv.remembered.Put(it)
	} else if it.hashed {
		inv.released += it.content.Size
	}
}

// setBack records a failure, and keeps the item out of background work for a time that doubles with each.
func (inv *inventory) setBack(refusal *wire.Refusal, reading bool) {
	inv.change(refusal.Item, func(it *item) {
		s := &setback{reason: refusal.Reason, message: refusal.Message, reading: reading}
		if it.setback != nil {
			s.tries = it.setback.tries + 1
		}
		first := 5 * time.Second
		if s.reason == wire.Reason_OPEN || s.reason == wire.Reason_CHANGED || s.reason == wire.Reason_PROVING && !reading {
			first = 100 * time.Millisecond
		}
		s.until, it.setback = time.Now().Add(first<<min(s.tries, 7)), s
	})
}

// retry lets background work have the items whose time has come, or all of them.
func (inv *inventory) retry(all bool) {
	var due []int64
	for it := range inv.setbacks {
		if until := it.setback.until; !until.IsZero() && (all || time.Now().After(until)) {
			due = append(due, it.ID)
		}
	}
	for _, id := range due {
		inv.change(id, func(it *item) {
			again := *it.setback
			again.until, it.setback = time.Time{}, &again
		})
	}
}

// retrySoon reports whether an item that changed under a contraction is about to get another try.
func (inv *inventory) retrySoon() bool {
	if inv.held[wire.Reason_CHANGED].Items > 0 {
		for it := range inv.setbacks {
			if it.hindrance() == wire.Reason_CHANGED && it.setback.tries < 7 {
				return true
			}
		}
	}
	return false
}

// forgive clears the setbacks of one kind. That of a failed read stays on record as the item's last error.
func (inv *inventory) forgive(reason wire.Reason) {
	for _, it := range slices.Collect(maps.Keys(inv.setbacks)) {
		if last := *it.setback; last.reason == reason {
			inv.change(it.ID, func(it *item) {
				if it.setback = nil; last.reading {
					it.setback = &setback{reason: reason, message: last.message, reading: true}
				}
			})
		}
	}
}

// reconsider is for new settings, under which items may be free to go that were not.
func (inv *inventory) reconsider(hasRemotes bool) {
	inv.hasRemotes = hasRemotes
	inv.forgive(wire.Reason_RULE)
	inv.forgive(wire.Reason_UNREACHABLE)
	for it := range inv.byID.All() {
		if it.noGain != 0 && it.homebound && hasRemotes {
			inv.change(it.ID, func(it *item) { it.homebound = false })
		}
	}
}
