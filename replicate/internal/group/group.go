// Package group is one device's view of its group: who the members are, how each is doing, and the calls to them.
// It has no clock, network or goroutine of its own.
package group

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const noteName = "group"

// ID names a device.
type ID = roster.ID

// Network reaches other devices.
type Network interface {
	// Dial opens a stream, at whose other end is the device that has that key.
	Dial(ctx context.Context, id ID) (link.Stream, error)
	// Drop ends the connections to a device.
	Drop(id ID)
}

// World is all that a device has from outside.
type World struct {
	Now func() time.Time
	// Random is for keys and choices.
	Random io.Reader
	// Each runs do for 0 to n-1, side by side if it can.
	Each  func(n int, do func(i int))
	Notes notes.Notes
}

// Options are what a group works with.
type Options struct {
	World
	// Birthmark differs between a store and a copy of it.
	Birthmark string
	// State describes this device to another.
	State func(to ID) *peerwire.State
	// Count is told of the bytes that are sent and received.
	Count func(bytes int)
	// Changed is called, with no lock held, when the roster has changed or a member is back.
	Changed func()
	// Own answers the calls of this device to itself.
	Own func(ctx context.Context, stream link.Stream)
}

// memory is what outlasts the process.
type memory struct {
	Birthmark   string             `json:"birthmark"`
	Seed        []byte             `json:"seed"`
	Group       string             `json:"group"`
	Statements  []*peerwire.Signed `json:"statements"`
	Invitations []invitation       `json:"invitations,omitempty"`
	// Keys are the volume keys that other full members have entrusted.
	Keys map[ID][]byte `json:"keys,omitempty"`
}

// Group is safe for concurrent use. No lock is held over a call.
type Group struct {
	Options
	// Network must be set before the first call.
	Network Network
	Self    ID
	key     ed25519.PrivateKey
	roster  atomic.Pointer[roster.Roster]
	parsed  atomic.Pointer[Policies]

	// saving is held to change memory or the roster.
	saving sync.Mutex
	memory memory

	mu    sync.Mutex
	peers map[ID]*peer
	// volumeKey is entrusted to the other full members.
	volumeKey []byte
}

// Open founds a group of one, unless the notes have a group. A copy of a store becomes a device of its own, which
// takes the place of the original as after a recovery, so that neither can release what the other needs.
func Open(o Options) (*Group, error) {
	g := &Group{Options: o, peers: map[ID]*peer{}}
	if err := o.Notes.Load(noteName, &g.memory); err != nil {
		return nil, err
	}
	r := roster.Empty(g.memory.Group).Merge(g.memory.Statements, true)
	g.roster.Store(r)
	if len(g.memory.Seed) == ed25519.SeedSize {
		g.become(g.memory.Seed)
	}
	former, formerKey, seed := r.Device(g.Self), g.key, make([]byte, ed25519.SeedSize)
	if former == nil && (g.memory.Seed != nil || g.memory.Statements != nil) {
		return nil, fmt.Errorf("%s/%s.json is damaged, since its roster lacks this device; restore it from a backup, or move it away and join the group again", o.Notes.Where, noteName)
	} else if former != nil && g.memory.Birthmark == o.Birthmark {
		return g, nil
	}
	if _, err := io.ReadFull(o.Random, seed); err != nil {
		return nil, err
	}
	if g.become(seed); former == nil || len(r.All()) == 1 {
		r = roster.Empty(g.Self)
		r = r.Merge([]*peerwire.Signed{g.sign(r.Next(peerwire.Kind_ADMISSION, g.Self))}, true)
	} else {
		admission := r.Next(peerwire.Kind_ADMISSION, g.Self)
		admission.StorageOnly, admission.ReadOnly = &former.StorageOnly, &former.ReadOnly
		r = r.Merge([]*peerwire.Signed{roster.Sign(formerKey, admission), g.sign(r.Next(peerwire.Kind_RECOVERY, former.ID))}, true)
	}
	return g, g.save(r, func(m *memory) { m.Birthmark, m.Seed, m.Invitations = o.Birthmark, seed, nil })
}

// Exists reports whether the notes may have a group.
func Exists(n notes.Notes) bool {
	var m memory
	return n.Load(noteName, &m) != nil || m.Group != ""
}

func (g *Group) become(seed []byte) {
	g.key = ed25519.NewKeyFromSeed(seed)
	g.Self = roster.IDOf(g.key.Public().(ed25519.PublicKey))
}

// Key is the device's own.
func (g *Group) Key() ed25519.PrivateKey { return g.key }

// Roster returns the present one.
func (g *Group) Roster() *roster.Roster { return g.roster.Load() }

// Others returns the other members.
func (g *Group) Others() []ID { return g.Roster().Others(g.Self) }

// Name is that of a device.
func (g *Group) Name(id ID) string { return g.Roster().Name(id) }

func (g *Group) sign(s *peerwire.Statement) *peerwire.Signed { return roster.Sign(g.key, s) }

// save puts a roster and a change of memory in force once they are durable. It needs saving.
func (g *Group) save(r *roster.Roster, change func(*memory)) error {
	m := g.memory
	m.Group, m.Statements, m.Invitations, m.Keys = r.Group, r.Statements(), slices.Clone(m.Invitations), maps.Clone(m.Keys)
	change(&m)
	err := g.Notes.Save(noteName, &m)
	if err == nil {
		g.memory = m
		g.roster.Store(r)
	}
	return err
}

// amend replaces the roster by what next makes of it, and shuts out those who are no longer in it.
func (g *Group) amend(next func(*roster.Roster) (*roster.Roster, error), change func(*memory)) error {
	g.saving.Lock()
	before := g.Roster()
	after, err := next(before)
	if err == nil && after != before {
		err = g.save(after, change)
	}
	g.saving.Unlock()
	if err != nil || after == before {
		return err
	}
	for _, id := range before.Others(g.Self) {
		if after.Member(id) == nil {
			g.hangUp(id)
		}
	}
	g.Changed()
	return nil
}

func unchanged(*memory) {}

// declare signs the statement that make returns, if any, and takes it in.
func (g *Group) declare(make func(*roster.Roster) *peerwire.Statement) error {
	return g.amend(func(r *roster.Roster) (*roster.Roster, error) {
		s := make(r)
		if s == nil {
			return r, nil
		}
		return g.withOwn(r, s)
	}, unchanged)
}

func (g *Group) withOwn(r *roster.Roster, s *peerwire.Statement) (*roster.Roster, error) {
	if next := r.Merge([]*peerwire.Signed{g.sign(s)}, false); next != r {
		return next, nil
	} else if r.Member(g.Self) == nil {
		return nil, link.ErrRemoved
	}
	return nil, link.Refusef("the group does not allow that of this device, or its roster is full")
}

// Describe tells the group what this device is, unless it knows.
func (g *Group) Describe(card *peerwire.Card, volumeKey []byte) error {
	g.mu.Lock()
	g.volumeKey = volumeKey
	g.mu.Unlock()
	return g.declare(func(r *roster.Roster) *peerwire.Statement {
		if own := r.Member(g.Self); own == nil || own.Card.Equals(card) {
			return nil
		}
		s := r.Next(peerwire.Kind_CARD, g.Self)
		s.Card = card
		return s
	})
}

// Remove shuts a device out. With release, the members delete what they keep for it.
func (g *Group) Remove(id ID, release bool) error {
	return g.declare(func(r *roster.Roster) *peerwire.Statement {
		s := r.Next(peerwire.Kind_REMOVAL, id)
		if s.Release = &release; r.Device(id).Removed && (!release || r.Device(id).Released) {
			return nil
		}
		return s
	})
}

// Succeed asks the group for all that it keeps for a lost device.
func (g *Group) Succeed(lost ID) error {
	return g.declare(func(r *roster.Roster) *peerwire.Statement { return r.Next(peerwire.Kind_RECOVERY, lost) })
}

// Forget deletes the device's key and its roster.
func (g *Group) Forget() error { return g.Notes.Delete(noteName) }
