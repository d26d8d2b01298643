package sim

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// A Collection is replicas on the nodes of a world. It watches them, and so knows which versions count.
type Collection struct {
	*World
	Replicas []*Replica
	// Page is the most versions in an answer, and Bytes what all requests and answers have taken.
	Page, Bytes int
	// Written has every version, and superseded those that their own successors' writers have dropped.
	Written    map[dots.Dot]*cim.Version
	superseded map[dots.Dot]bool
}

// Replica is one of a collection.
type Replica struct {
	*cim.Replica
	Node *Node
	// Disk is what outlasts a crash.
	Disk Journal

	collection *Collection
	// writing says that versions go because it writes, or takes back what it has written.
	writing bool
}

// Journal implements cim.Journal.
type Journal map[string][]byte

// All implements cim.Journal.
func (j Journal) All(prefix string) iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(j)) {
			if rest, ok := strings.CutPrefix(key, prefix); ok && !yield(rest, j[key]) {
				return
			}
		}
	}
}

// Put implements cim.Journal.
func (j Journal) Put(key string, value []byte) {
	if j[key] = bytes.Clone(value); value == nil {
		delete(j, key)
	}
}

// NewCollection returns one with a replica for each filter.
func NewCollection(seed uint64, filters ...string) (*Collection, error) {
	c := &Collection{World: New(seed), Page: cim.PageVersions, Written: map[dots.Dot]*cim.Version{}, superseded: map[dots.Dot]bool{}}
	for range filters {
		n, err := c.Add(&Node{})
		if err != nil {
			return nil, err
		}
		c.Replicas = append(c.Replicas, &Replica{Node: n, Disk: Journal{}, collection: c})
	}
	for i, r := range c.Replicas {
		if err := r.Restart(); err != nil {
			return nil, err
		} else if err := r.Refilter(filters[i]); err != nil {
			return nil, err
		}
	}
	return c, nil
}

// ID is that of its device.
func (r *Replica) ID() roster.ID { return roster.IDOf(r.Node.Group.Key().Public().(ed25519.PublicKey)) }

// Restart is a crash: it goes on from the disk.
func (r *Replica) Restart() (err error) {
	c := r.collection
	r.Replica, err = cim.Open(cim.Options{
		Key: r.Node.Group.Key(), Now: func() time.Time { return c.Now.Add(r.Node.Skew) }, Random: c.entropy, Roster: r.Node.Group.Roster, Journal: r.Disk,
		Stored:  func(v *cim.Version) { c.Written[v.Dot] = v },
		Dropped: func(v *cim.Version, _ cim.Fate) { c.superseded[v.Dot] = c.superseded[v.Dot] || r.writing },
	})
	return err
}

// Refilter changes the filter.
func (r *Replica) Refilter(text string) error {
	filter, err := rule.CompileFilter(text)
	if err == nil {
		r.SetFilter(filter)
		r.Save()
	}
	return err
}

func (r *Replica) writes(do func() error) error {
	r.writing = true
	err := do()
	r.writing = false
	r.Save()
	return err
}

// Shown returns the version that a user sees under a name, or nil.
func (r *Replica) Shown(name string) *cim.Version {
	for _, v := range r.Live(cim.ItemOf(name)) {
		if r.Wanted(v) {
			return v
		}
	}
	return nil
}

// Names returns those that a user sees, in order.
func (r *Replica) Names() (names []string) {
	for v := range r.All() {
		if r.Wanted(v) {
			names = append(names, v.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// Edit gives a name a new state, as a user would.
func (r *Replica) Edit(name string, state cim.State) error {
	return r.writes(func() error {
		_, err := r.Write(name, state, r.Shown(name))
		return err
	})
}

// Ask is the first half of one exchange of a session. The second is to call what it returns, which reports whether
// the session goes on.
func (r *Replica) Ask(source *Replica) (absorb func() (more bool, err error), err error) {
	c, request, answer := r.collection, &peerwire.Request{}, &peerwire.Answer{}
	sent := wire.Encode("", r.Request(source.ID()))
	if err = wire.Decode(sent, request); err != nil {
		return nil, err
	}
	given, err := source.Answer(r.ID(), request, c.Page)
	if source.Save(); err != nil {
		return nil, err
	}
	received := wire.Encode("", given)
	c.Bytes += len(sent) + len(received)
	return func() (bool, error) {
		if err := wire.Decode(received, answer); err != nil {
			return false, err
		}
		delivery, err := cim.Check(r.Node.Group.Roster(), source.ID(), answer, inTurn)
		if err != nil {
			return false, err
		}
		more := r.Absorb(delivery)
		r.Save()
		return more, delivery.Rejected
	}, nil
}

// Pull is a whole session, and what a device does after one.
func (r *Replica) Pull(source *Replica) error {
	for more := true; more; {
		absorb, err := r.Ask(source)
		if err == nil {
			more, err = absorb()
		}
		if err != nil {
			return err
		}
	}
	r.ChooseParent(nil)
	r.Settle()
	return r.writes(func() (err error) {
		var contested []string
		for v := range r.All() {
			if len(r.Versions(v.Item)) > 1 {
				contested = append(contested, v.Name)
			}
		}
		slices.Sort(contested)
		for _, name := range slices.Compact(contested) {
			err = errors.Join(err, r.Resolve(cim.ItemOf(name)))
		}
		return err
	})
}

// Inconsistencies lists, as the paper counts them, the versions that a replica shows although they are obsolete or outside
// its filter, and those that it lacks.
func (r *Replica) Inconsistencies() (all []string) {
	c := r.collection
	for d, v := range c.Written {
		due := !c.superseded[d] && v.Form != cim.Deleted && (v.Form == cim.Directory || r.Filter().All() || r.Filter().Selects(v.Subject()))
		if r.Wanted(v) != due {
			all = append(all, fmt.Sprintf("%s shows %s %v: %v", r.Node.Name, v.Name, v.Dot, !due))
		}
	}
	return all
}
