package cloudlet

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	mostLocations = 4096
	// Holders are remembered for a heartbeat, and that there were none for so long.
	noneLasts = time.Second
)

// A location is where an object was last said to be.
type location struct {
	holders []ID
	at      moment
	// found had it in the last search that failed.
	found      []ID
	searchedAt moment
}

// A Source is where a read has come from.
type Source int

const (
	// Located is a holder that a master has named, and Found one that was found by asking every member.
	Located Source = iota
	Found
	Cloud
)

func (n *Node) isSilent(id ID, within time.Duration) (silent bool) {
	n.locked(func() {
		at, failed := n.silent[id]
		silent = failed && (n.now()-at).Abs() < within
	})
	return silent
}

func (n *Node) changeLocation(e Entry, change func(*location)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l, known := n.locations[e]
	if !known && len(n.locations) >= mostLocations {
		clear(n.locations)
	}
	change(&l)
	n.locations[e] = l
}

func (n *Node) remember(e Entry, holders []ID) {
	n.changeLocation(e, func(l *location) { l.holders, l.at = holders, n.now() })
}

// locate asks an object's masters, up to a moment unless that is 0.
func (n *Node) locate(ctx context.Context, e Entry, until moment) (known bool, holders []ID, err error) {
	reply, err := n.askMasters(ctx, GroupOf(e), &peerwire.Question{Locate: &e}, until, func(r *peerwire.Reply) bool { return r.Yes })
	if err != nil {
		return false, nil, err
	}
	members := n.Members()
	return reply.Yes, slices.DeleteFunc(reply.Members[:min(len(reply.Members), 2*MostCopies)], func(id ID) bool { return members.Member(id) == nil }), nil
}

// peersUntil leaves the cloud two thirds of a read's time, but for the call that is then under way.
func (n *Node) peersUntil(ctx context.Context) moment {
	if deadline, has := ctx.Deadline(); has {
		return n.now() + deadline.Sub(n.Now())/3
	}
	return 0
}

func (n *Node) isPast(until moment) bool { return until != 0 && n.now() > until }

// Holders returns those of an object that its master says are online.
func (n *Node) Holders(ctx context.Context, e Entry) []ID {
	var l location
	n.locked(func() { l = n.locations[e] })
	if age := (n.now() - l.at).Abs(); age < noneLasts || len(l.holders) > 0 && age < n.Members().Heartbeat {
		return l.holders
	}
	if _, holders, _ := n.locate(ctx, e, n.peersUntil(ctx)); len(holders) > 0 { // otherwise the old ones are as good a guess as any
		l.holders = holders
	}
	n.remember(e, l.holders)
	return l.holders
}

// Read tries the holders that are online, and then the cloud. If that fails too, as it may while a master is taking
// over, it asks every member. Its error is the cloud's.
func (n *Node) Read(ctx context.Context, e Entry, fromPeer func(ID) error, fromCloud func() error) (Source, error) {
	until := n.peersUntil(ctx)
	if n.holds(e) && n.tryEach(ctx, e, []ID{n.Self}, 0, fromPeer) || n.tryEach(ctx, e, n.Holders(ctx, e), until, fromPeer) {
		return Located, nil
	}
	err := fromCloud()
	if err != nil && ctx.Err() == nil && n.search(ctx, e, fromPeer) {
		return Found, nil
	}
	return Cloud, err
}

// ReadEach runs read on every copy that is online, and doubts those that are wrong.
func (n *Node) ReadEach(ctx context.Context, e Entry, read func(ID) error) {
	for _, id := range n.Holders(ctx, e) {
		n.tryEach(ctx, e, []ID{id}, 0, read)
	}
}

// tryEach takes the least busy first.
func (n *Node) tryEach(ctx context.Context, e Entry, holders []ID, until moment, read func(ID) error) bool {
	heartbeat := n.Members().Heartbeat
	left := slices.DeleteFunc(slices.Clone(holders), func(id ID) bool { return n.isSilent(id, heartbeat) })
	for len(left) > 0 && ctx.Err() == nil && !n.isPast(until) {
		var id ID
		n.locked(func() {
			id = slices.MinFunc(left, func(a, b ID) int { return cmp.Compare(n.reading[a], n.reading[b]) })
			n.reading[id]++
		})
		err := read(id)
		n.locked(func() { n.reading[id]-- })
		if n.noteAnswer(id, err); err == nil {
			return true
		}
		is := func(other ID) bool { return other == id }
		left = slices.DeleteFunc(left, is)
		n.changeLocation(e, func(l *location) { l.holders = slices.DeleteFunc(slices.Clone(l.holders), is) })
		if errors.Is(err, object.ErrDamaged) || errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) {
			_, _ = n.ask(ctx, id, &peerwire.Question{Doubt: &e}) // at worst it is tried in vain again
		}
	}
	return false
}

// search asks the members that have been silent last, since each may take a time-out.
func (n *Node) search(ctx context.Context, e Entry, read func(ID) error) bool {
	var last location
	if n.locked(func() { last = n.locations[e] }); (n.now() - last.searchedAt).Abs() < noneLasts {
		return n.tryEach(ctx, e, last.found, 0, read)
	}
	var waves [2][]ID
	var found []ID
	for _, id := range n.Members().ranks[0] {
		if n.isSilent(id, day) {
			waves[1] = append(waves[1], id)
		} else {
			waves[0] = append(waves[0], id)
		}
	}
	for _, wave := range waves {
		has := make([]ID, len(wave))
		n.Each(len(wave), func(i int) {
			if reply, err := n.ask(ctx, wave[i], &peerwire.Question{Has: &e}); err == nil && reply.Yes {
				has[i] = wave[i]
			}
		})
		has = slices.DeleteFunc(has, func(id ID) bool { return id == "" })
		if n.remember(e, has); n.tryEach(ctx, e, has, 0, read) {
			return true
		}
		found = append(found, has...)
	}
	// A copy that has failed this read may serve the next.
	n.changeLocation(e, func(l *location) { l.searchedAt, l.found = n.now(), found })
	return false
}
