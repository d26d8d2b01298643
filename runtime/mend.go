package runtime

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// mend repairs a resident item, in the cheapest way that works.
func (r *round) mend(it item, damage error) {
	finding := &wire.Finding{What: damage.Error(), Fate: wire.Fate_UNREPAIRED, Detail: "it has no other copy and no parity"}
	for _, way := range []struct {
		from  string
		there func() bool
		mend  func(*inspection) error
	}{
		{"its parity", func() bool { return r.guard.shelf.Level(subjectOf(it.content)) > 0 }, r.mendFromParity},
		{"another copy", func() bool {
			return slices.ContainsFunc(r.readers(r.holders()), func(k replication.Reader) bool { return k.Knows(it.content) })
		}, r.mendFromKeepers},
		{"a file with the same content", func() bool { return len(r.twinsOf(it)) > 0 }, r.mendFromTwin},
	} {
		if !it.is(vouched) || finding.Fate == wire.Fate_REPAIRED || !way.there() {
			continue
		}
		err := r.inspect(it, func(i *inspection) error { return cmp.Or(way.mend(i), i.verify()) })
		if refused, ok := errors.AsType[*wire.Refused](err); ok && refused.GetRefusal().Reason != wire.Reason_FAILED && refused.GetRefusal().Reason != wire.Reason_NO_ROOM {
			return // it is being changed, or has been contracted onto a sound copy
		} else if err == nil {
			finding.Fate, finding.Detail = wire.Fate_REPAIRED, way.from
		} else {
			finding.Detail = fmt.Sprintf("it cannot be repaired from %s: %s", way.from, refusal(it.ID, err).Message)
		}
	}
	if finding.Fate != wire.Fate_REPAIRED && it.is(vouched) && r.remake(it) {
		finding.Fate, finding.Detail = wire.Fate_REPAIRED, "its motif"
	}
	if r.ctx.Err() != nil {
		return
	} else if _, err := os.Stat(r.replacedPath(it)); err == nil {
		finding.Detail += "; what it had is in " + r.replacedPath(it)
	}
	r.mu.Lock()
	r.items.change(it.ID, func(it *item) {
		if finding.Fate == wire.Fate_REPAIRED {
			it.setback = nil
		}
	})
	r.mu.Unlock()
	if r.guard.found(fmt.Sprintf("%x", it.ID), finding.Fate == wire.Fate_REPAIRED); finding.Fate != wire.Fate_REPAIRED {
		r.healer.giveUp(it.version())
	}
	r.find(it.ID, finding)
}

// verify fails unless the item's bytes are those of its hash.
func (i *inspection) verify() error {
	found, err := i.identify()
	if err == nil && found != i.item.content {
		return errors.New("its bytes are still not those of its hash")
	}
	return err
}

func (r *round) mendFromParity(i *inspection) error {
	_, err := r.guard.shelf.Repair(subjectOf(i.item.content), i, i.write)
	return err
}

func (r *round) mendFromKeepers(i *inspection) error {
	return i.mendFrom(object.ReadThrough(r.ctx, r.read, i.item.content, make([]byte, object.ChunkSize)))
}

func (r *round) twinsOf(it item) []item {
	return slices.DeleteFunc(r.having(func(content object.Content) bool { return content == it.content }), func(twin item) bool {
		return twin.ID == it.ID || twin.state != stateResident
	})
}

func (r *round) mendFromTwin(i *inspection) error {
	for _, twin := range r.twinsOf(i.item) {
		if r.inspect(twin, (*inspection).verify) == nil {
			return r.inspect(twin, func(twin *inspection) error { return i.mendFrom(twin) })
		}
	}
	return errors.New("that is damaged too, or is being written")
}

// mendFrom asks a source only for the chunks that are wrong, if a keeper has their hashes.
func (i *inspection) mendFrom(source object.Source) error {
	nodes := object.Nodes(func(hash object.Hash) ([]byte, error) {
		if node := (replica{i.volume}).Node(hash); node != nil {
			return node, nil
		}
		return nil, object.ErrAbsent
	})
	content, buffer := i.item.content, make([]byte, object.ChunkSize)
	for offset := int64(0); offset < content.Size; offset += object.ChunkSize {
		have := buffer[:content.ChunkLength(offset)]
		_, unread := i.ReadAt(have, offset)
		if unread != nil && !errors.Is(unread, errUnreadable) {
			return unread
		}
		if hash, zeros, err := nodes.Locate(content, offset); unread == nil && err == nil && (zeros > 0 && object.IsZero(have) || object.Sum(have) == hash) {
			continue
		}
		right, zeros, err := source.Chunk(offset)
		if zeros > 0 {
			right = make([]byte, len(have))
		}
		if err == nil && (unread != nil || !bytes.Equal(have, right)) {
			err = i.write(offset, right)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// remake has an item lean on its own motifs, once those have given its hash again, and reports whether it does.
// One that was resident is then expanded.
func (r *round) remake(it item) bool {
	if !it.offered || r.tryMotifs(r.ctx, []int64{it.ID}) != nil {
		return false
	}
	if it.state == stateResident && r.inspect(it, (*inspection).putAllAside) != nil {
		return false
	}
	_, _ = r.Contract(r.ctx, []int64{it.ID})
	now := r.snapshot(it.ID)
	if len(now) == 0 || !now[0].leaning {
		return false
	} else if it.state == stateResident {
		_, _ = rpc.Call(r.ctx, r.shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Expand(r.ctx, []int64{it.ID}, true) }) // or else a read does
	}
	return true
}
