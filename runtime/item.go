package runtime

import (
	"time"

	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// item is the runtime's copy of what the shim last reported, and what the runtime has found out itself.
// It takes 144 bytes; one more would make that 160.
type item struct {
	eviction.Item
	generation                int64
	content                   object.Content
	residentBytes, modifiedAt int64
	state                     state
	hashed                    bool
	trust                     trust
	placeholder               bool
	open, pinned, damaged     bool
	// These are those of wire.Item. unconverted says that its motifs were offered in place of its copy, in vain.
	offered, proving, leaning, retained bool
	unconverted                         bool
	syncing                             syncing
	// timed says that Cost was measured on this very item, and vanished that it is a placeholder that was taken out of
	// the store while that was not mounted.
	timed, vanished bool
	// noGain is set, to the keeper's fingerprint, while this content is known not to shrink. homebound says that no
	// remote will take it either.
	homebound bool
	noGain    uint64
	// setback is the last failure to contract or expand it.
	setback *setback
}

// trust has wire.Item's proven, vouched and noted.
type trust uint8

const (
	proven trust = 1 << iota
	vouched
	noted
)

func (it *item) is(t trust) bool { return it.trust&t != 0 }

// syncing is what an item has to do with sync.
type syncing uint8

const (
	unshared syncing = iota
	shared
	// cellared is shared, and retained only for that.
	cellared
)

func syncingOf(reported *wire.Item) syncing {
	switch {
	case reported.InCellar:
		return cellared
	case reported.Shared:
		return shared
	}
	return unshared
}

type setback struct {
	reason  wire.Reason
	message string
	// reading says that its content could not be regenerated, as opposed to stored.
	reading bool
	// until is when to try again, and is zero once that time has come.
	until time.Time
	tries int
}

// hindrance says why the item, if it has bytes to drop, cannot be contracted now. It is 0 if it can.
func (it *item) hindrance() wire.Reason {
	switch {
	case it.pinned:
		return wire.Reason_PINNED
	case it.open:
		return wire.Reason_OPEN
	case it.proving:
		return wire.Reason_PROVING
	case it.noGain != 0 && it.homebound && !it.offered:
		return wire.Reason_NO_GAIN
	case it.setback != nil && !it.setback.until.IsZero():
		return it.setback.reason
	}
	return 0
}

func (it *item) hasBytes() bool {
	return it.state != stateContracted && it.content.Size > 0 && (it.Bytes > 0 || it.state == statePartial)
}

// Key implements keyed.Value.
func (it *item) Key() uint64 { return uint64(it.ID) }

// state is wire.State in one byte.
type state uint8

const (
	stateResident   = state(wire.State_RESIDENT)
	statePartial    = state(wire.State_PARTIAL)
	stateContracted = state(wire.State_CONTRACTED)
	// stateRetained is where retained items are tallied, whatever their state.
	stateRetained wire.State = 0
)
