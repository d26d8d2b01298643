package cloudlet

import (
	"cmp"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// A change behind the node's back is noticed after so many heartbeats.
const scanAfter = 120

func (n *Node) holds(e Entry) (holds bool) {
	g := GroupOf(e)
	n.locked(func() { holds = e.Owner != n.Self && n.lists[g].has(e) })
	return holds
}

func (n *Node) list(e Entry, in bool) {
	g, changed := GroupOf(e), false
	if n.locked(func() { changed = n.lists[g].set(e, in) }); changed {
		n.Changed()
	}
}

// listed returns the node's own objects, or its copies of others'.
func (n *Node) listed(own bool) (entries []Entry) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for g := range n.lists {
		for e := range n.lists[g].entries {
			if own == (e.Owner == n.Self) {
				entries = append(entries, e)
			}
		}
	}
	slices.SortFunc(entries, compareEntries)
	return entries
}

// relist makes either kind exactly some entries.
func (n *Node) relist(own bool, entries []Entry) {
	fresh := map[Entry]bool{}
	for _, e := range entries {
		fresh[e] = true
	}
	for _, e := range n.listed(own) {
		if !fresh[e] {
			n.list(e, false)
		}
		delete(fresh, e)
	}
	for _, e := range inOrder(fresh) {
		if WellFormed(&e) {
			n.list(e, true)
		}
	}
}

// Copies returns those that it has, the spoiled ones first.
func (n *Node) Copies() (spoiled []Entry) {
	n.locked(func() { spoiled = inOrder(n.spoiled) })
	return append(spoiled, n.listed(false)...)
}

// Scan looks at the shelf. Beat does too, now and then.
func (n *Node) Scan() error {
	n.shelving.Lock()
	defer n.shelving.Unlock()
	entries, err := n.Shelf.List()
	if err != nil {
		return err
	}
	n.locked(func() {
		before := n.spoiled
		n.spoiled = map[Entry]struct{}{}
		entries = slices.DeleteFunc(entries, func(e Entry) bool {
			_, spoiled := before[e]
			if spoiled {
				n.spoiled[e] = struct{}{}
			}
			return spoiled
		})
	})
	n.relist(false, entries)
	return nil
}

// Take stores a copy, which has its trailer.
func (n *Node) Take(owner ID, name string, data []byte) error {
	e := Entry{Owner: owner, Name: name, Size: int64(len(data) - lend.TrailerBytes)}
	if !WellFormed(&e) || !lend.Intact(name, data) {
		return link.Refusef("that is no copy of a pack")
	} else if !n.Members().mayKeep(n.Self, owner) {
		return link.Refusef("it knows of no cloudlet of that device's, or a policy bars it from having copies")
	}
	n.shelving.Lock()
	defer n.shelving.Unlock()
	if err := n.Shelf.Put(e, data); err != nil {
		return err
	}
	n.locked(func() { delete(n.spoiled, e) })
	n.list(e, true)
	return nil
}

func (n *Node) drop(e Entry) error {
	n.shelving.Lock()
	defer n.shelving.Unlock()
	if !n.has(e) {
		return nil
	}
	err := n.Shelf.Drop(e)
	if err == nil {
		n.locked(func() { delete(n.spoiled, e) })
		n.list(e, false)
	}
	return err
}

// Fit drops copies until the shelf has no more than it may. Their masters make others.
func (n *Node) Fit() (failure error) {
	over := func() bool {
		_, room := n.Shelf.Room()
		return room < 0
	}
	if !over() {
		return nil
	}
	for copies := n.Copies(); len(copies) > 0 && over(); copies = copies[1:] {
		failure = cmp.Or(failure, n.drop(copies[0]))
	}
	return failure
}

// follow drops the copies that the member may no longer have. It needs beating.
func (n *Node) follow(members *Members, now moment) (failure error) {
	if members != n.followed || (now-n.scannedAt).Abs() >= scanAfter*members.Heartbeat {
		failure = n.Scan()
		for _, e := range n.Copies() {
			if self := members.Member(n.Self); !members.mayKeep(n.Self, e.Owner) && (self == nil || !self.Unjudged) {
				failure = cmp.Or(failure, n.drop(e))
			}
		}
		if failure == nil {
			n.followed, n.scannedAt = members, now
		}
	}
	return cmp.Or(failure, n.Fit())
}
