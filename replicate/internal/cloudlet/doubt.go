package cloudlet

import (
	"context"
	"errors"
	"maps"
	"slices"
	"syscall"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// A copy with wrong bytes is spoiled. It leaves the member's list, so that its master has another made. But it may be the
// last, and most of it is right. So it stays on the shelf, where a search finds it, until there is a sound one.

// has is like holds, with the spoiled copies.
func (n *Node) has(e Entry) (has bool) {
	n.locked(func() { _, has = n.spoiled[e] })
	return has || n.holds(e)
}

// recheck reports whether the member has a sound copy. With surely, a trailer that matches is not enough.
func (n *Node) recheck(e Entry, surely bool) (sound bool, err error) {
	if !n.holds(e) {
		return false, nil
	}
	data := make([]byte, e.Size+lend.TrailerBytes)
	switch err := n.Shelf.Get(e, 0, data); {
	case errors.Is(err, objstore.ErrNotFound):
		return false, n.drop(e)
	case err == nil && !surely && lend.Intact(e.Name, data):
		return true, nil
	case err != nil && !errors.Is(err, objstore.ErrShort) && !errors.Is(err, syscall.EIO):
		return false, err
	}
	n.setSpoiled(e, true)
	return false, nil
}

func (n *Node) setSpoiled(e Entry, spoiled bool) {
	n.shelving.Lock()
	defer n.shelving.Unlock()
	if !n.has(e) {
		return
	}
	n.locked(func() {
		if delete(n.spoiled, e); spoiled {
			n.spoiled[e] = struct{}{}
		}
	})
	n.list(e, !spoiled)
}

// reviewSpoiled drops the spoiled copies of which another member has just checked its own. One whose object no master
// knows is listed again, to go or to stay as any such copy does.
func (n *Node) reviewSpoiled(ctx context.Context) {
	var spoiled []Entry
	n.locked(func() { spoiled = slices.Collect(maps.Keys(n.spoiled)) }) // in any order, since time may be short
	until := n.now() + n.Members().Heartbeat/4
	for _, e := range spoiled {
		if n.isPast(until) {
			return
		}
		known, holders, err := n.locate(ctx, e, until)
		if err == nil && !known {
			n.setSpoiled(e, false)
		} else if slices.ContainsFunc(holders, func(id ID) bool {
			reply, err := n.ask(ctx, id, &peerwire.Question{Doubt: &e})
			return id != n.Self && err == nil && reply.Yes
		}) {
			_ = n.drop(e) // the next review tries again
		}
	}
}
