// Package holds grounds the placeholders that sync makes. A device that needs some content either owns it, in a resident
// file or with a keeper of its own, or has a hold on it at another device, which then needs it too.
//
// Holds form no circle. A device that has just come to need some content may take a hold anywhere, since nobody relies on
// it yet. Otherwise it takes one only at an owner, and while it is giving up its own copy it is no owner to anyone.
package holds

import (
	"context"
	"encoding/binary"
	"iter"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// A key of the journal is one of these, a device's ID, a slash and a content.
const lentPrefix, borrowedPrefix = "lent/", "borrowed/"

const perCall = 8192

// Journal is where a ledger lasts.
type Journal interface {
	All(prefix string) iter.Seq2[string, []byte]
	Put(key string, value []byte)
	Commit() error
}

// Volume is the device's own store.
type Volume interface {
	// Stock and Discard are those of wire.Folder.
	Stock(ctx context.Context, contents []object.Content) ([]wire.Stock, error)
	Discard(ctx context.Context, unneeded, needed []object.Content) error
	// Keeps reports whether a keeper has a placeholder's content, other than through sync.
	Keeps(content object.Content) bool
	// Unsound returns those of some contents that the keepers are said to have, and cannot show now.
	Unsound(ctx context.Context, contents []object.Content) map[object.Content]bool
}

// Lenders makes the calls of peer.thrift to other devices.
type Lenders interface {
	Borrow(ctx context.Context, id roster.ID, contents []byte, own bool) (*peerwire.Holds, error)
	GiveBack(ctx context.Context, id roster.ID, contents []byte, ticket int64) (*peerwire.Holds, error)
	Borrowed(ctx context.Context, id roster.ID) (*peerwire.Holds, []byte, error)
}

// Options are what a ledger works with.
type Options struct {
	Journal Journal
	Volume  Volume
	Lenders Lenders
	// Random gives tickets.
	Random func() int64
	// Forgotten is told of content that the device has nothing more to do with. It may be nil.
	Forgotten func([]object.Content)
}

type entry struct {
	// needs counts the reasons besides lent, and giving the contractions under way.
	needs, giving int32
	// own is as of the last decision.
	own bool
	// held are the devices at which it has a hold, and void those at which it has one that it does not rely on.
	lent, held, void []roster.ID
}

func (e *entry) needed() bool { return e.needs > 0 || len(e.lent) > 0 }

// An account is the dealings with one device.
type account struct {
	// calling is held over each call to it, so that answers are taken in order.
	calling sync.Mutex
	// These are under Ledger.mu.
	lentDigest, borrowedDigest int64
	lentBytes                  int64
	// ownTicket is for its releases, and theirTicket for this device's.
	ownTicket, theirTicket int64
	void                   map[object.Content]struct{}
	// leaving says that the holds there are to go elsewhere.
	leaving bool
}

// Ledger is safe for concurrent use. Lock order: account.calling, deciding, mu.
type Ledger struct {
	Options
	// deciding is held from a look at the stock until what follows from it has been noted. It is never held over a call
	// to another device, and guards the journal.
	deciding sync.Mutex

	mu       sync.Mutex
	entries  map[object.Content]*entry
	accounts map[roster.ID]*account
	// dirty awaits a decision, and unheld is needed, not owned and without a hold that will last.
	dirty, unheld map[object.Content]struct{}
	// leaving makes the device an owner to nobody, and closed has it grant nothing at all. That changes under deciding too.
	leaving, closed bool
}

// Open reads a ledger. No decision is made before Tend.
func Open(o Options) *Ledger {
	l := &Ledger{Options: o, entries: map[object.Content]*entry{}, accounts: map[roster.ID]*account{}, dirty: map[object.Content]struct{}{}, unheld: map[object.Content]struct{}{}}
	for _, prefix := range []string{lentPrefix, borrowedPrefix} {
		for key, value := range o.Journal.All(prefix) {
			id, encoded, _ := strings.Cut(key, "/")
			if content, ok := object.DecodeContent([]byte(encoded)); ok && prefix == lentPrefix {
				l.setLent(strings.Clone(id), content, true)
			} else if ok && len(value) == 1 {
				l.setBorrowed(strings.Clone(id), content, state(value[0]))
			}
		}
	}
	return l
}

// The lower-case methods in this file need mu.

func (l *Ledger) entry(content object.Content) *entry {
	if l.entries[content] == nil {
		l.entries[content] = new(entry)
	}
	return l.entries[content]
}

func (l *Ledger) account(id roster.ID) *account {
	if l.accounts[id] == nil {
		l.accounts[id] = &account{ownTicket: l.Random(), void: map[object.Content]struct{}{}}
	}
	return l.accounts[id]
}

func mark(content object.Content) int64 {
	return int64(binary.LittleEndian.Uint64(content.Hash[:])) ^ content.Size
}

// toggle reports whether it has changed the list.
func toggle(ids *[]roster.ID, id roster.ID, in bool) bool {
	i := slices.Index(*ids, id)
	if i < 0 && in {
		*ids = append(*ids, id)
	} else if i >= 0 && !in {
		*ids = slices.Delete(*ids, i, i+1)
	}
	return in == (i < 0)
}

func (l *Ledger) setLent(id roster.ID, content object.Content, lent bool) (changed bool) {
	if changed = toggle(&l.entry(content).lent, id, lent); changed {
		a := l.account(id)
		if a.lentDigest, a.lentBytes = a.lentDigest^mark(content), a.lentBytes+content.Size; !lent {
			a.lentBytes -= 2 * content.Size
		}
	}
	if !lent {
		l.dirty[content] = struct{}{}
	}
	return changed
}

// A state is that of a hold at another device.
type state byte

const (
	gone state = iota
	held
	void
)

func (l *Ledger) setBorrowed(id roster.ID, content object.Content, s state) (changed bool) {
	e, a := l.entry(content), l.account(id)
	before := slices.Contains(e.held, id) || slices.Contains(e.void, id)
	if before == (s == gone) {
		a.borrowedDigest ^= mark(content)
	}
	if delete(a.void, content); s == void {
		a.void[content] = struct{}{}
	}
	changed = toggle(&e.held, id, s == held)
	return toggle(&e.void, id, s == void) || changed
}

// noteLent and noteBorrowed need deciding too.
func (l *Ledger) noteLent(id roster.ID, content object.Content, lent bool) {
	if key := lentPrefix + id + "/" + string(content.Append(nil)); l.setLent(id, content, lent) && lent {
		l.Journal.Put(key, []byte{})
	} else if !lent {
		l.Journal.Put(key, nil)
	}
}

func (l *Ledger) noteBorrowed(id roster.ID, content object.Content, s state) {
	if key := borrowedPrefix + id + "/" + string(content.Append(nil)); l.setBorrowed(id, content, s) && s != gone {
		l.Journal.Put(key, []byte{byte(s)})
	} else if s == gone {
		l.Journal.Put(key, nil)
	}
}

// lasting reports whether an entry has a hold at a device that is not leaving.
func (l *Ledger) lasting(e *entry) bool {
	return slices.ContainsFunc(e.held, func(id roster.ID) bool { return !l.account(id).leaving })
}

func (l *Ledger) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

// Need adds or takes away reasons to keep some content. A reason goes only once that is durable.
func (l *Ledger) Need(content object.Content, reasons int32) {
	if content.Size == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entry(content)
	if e.needs += reasons; e.needs == 0 || e.needs == reasons {
		l.dirty[content] = struct{}{}
	}
}

// Stir says that the stock of some content has changed.
func (l *Ledger) Stir(content object.Content) { l.locked(func() { l.dirty[content] = struct{}{} }) }

// StirAll is for what only keepers know.
func (l *Ledger) StirAll() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for content := range l.entries {
		l.dirty[content] = struct{}{}
	}
}

// Standing is how some content is grounded.
type Standing struct {
	Known, Own bool
	Holders    []roster.ID
}

// Grounded reports whether a placeholder may be made for it.
func (s Standing) Grounded() bool { return s.Own || len(s.Holders) > 0 }

// Standing returns that of some content.
func (l *Ledger) Standing(content object.Content) Standing {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e := l.entries[content]; e != nil {
		return Standing{true, e.own, slices.Clone(e.held)}
	}
	return Standing{}
}

// Totals returns the bytes that it holds for each device, and those that others hold for it.
func (l *Ledger) Totals() (lent map[roster.ID]int64, borrowed int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	lent = map[roster.ID]int64{}
	for id, a := range l.accounts {
		if a.lentBytes > 0 {
			lent[id] = a.lentBytes
		}
	}
	for content, e := range l.entries {
		if len(e.held) > 0 {
			borrowed += content.Size
		}
	}
	return lent, borrowed
}

func encode(contents []object.Content) (data []byte) {
	for _, content := range contents {
		data = content.Append(data)
	}
	return data
}

func decode(data []byte) (contents []object.Content, ok bool) {
	for one := range slices.Chunk(data, object.ContentBytes) {
		content, ok := object.DecodeContent(one)
		if !ok {
			return nil, false
		}
		contents = append(contents, content)
	}
	return contents, true
}

// Contents returns all that the device has to do with.
func (l *Ledger) Contents() []object.Content {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(l.entries)), func(content object.Content) bool { return content.Size == 0 })
}
