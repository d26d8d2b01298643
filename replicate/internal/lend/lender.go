// Package lend keeps other devices' objects, as leases or as holds, and is the way to the shelves of other lenders.
//
// A hold goes only when its owner releases it, or when another device has durably taken it over. While a lender is
// giving an object away it will not take that object over, so two lenders never each give way to the other.
package lend

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	noteName    = "lender"
	leaseSuffix = ".lease"
	block       = 4096
)

// Space is how much a lender may keep.
type Space struct {
	Lends int64
	// Lendable is how much more the store can take for others, and Most how much of its own that others hand back.
	Lendable, Most int64
}

// Options are what a lender works with.
type Options struct {
	Group *group.Group
	Disk  Disk
	Space func() Space
	// Changed is called when the disk in use has.
	Changed func()
}

// memory is what outlasts the process.
type memory struct {
	// Terms has when each owner's leases expire.
	Terms map[group.ID]time.Time `json:"terms"`
	// Served are the recoveries that have been given their holds.
	Served []roster.Recovery `json:"served,omitempty"`
}

// Lender is safe for concurrent use.
type Lender struct {
	Options
	used atomic.Int64
	// followed is the last roster that has been acted on.
	followed atomic.Pointer[roster.Roster]

	// writing is held to change the disk, and never over a call.
	writing sync.Mutex
	// giving has the paths of the objects that are being handed on.
	giving map[string]bool
	// released are the removed owners whose shelves have been cleared.
	released map[group.ID]bool

	mu      sync.Mutex
	memory  memory
	leaving bool
	// shelves caches what each owner has. changes voids a summary that was being made meanwhile.
	shelves map[group.ID]Summary
	changes int
}

// Open returns the lender of a disk.
func Open(o Options) (*Lender, error) {
	l := &Lender{Options: o, giving: map[string]bool{}, released: map[group.ID]bool{}, shelves: map[group.ID]Summary{}, memory: memory{Terms: map[group.ID]time.Time{}}}
	l.used.Store(o.Disk.Usage())
	return l, o.Group.Notes.Load(noteName, &l.memory)
}

// Used is the disk that it takes.
func (l *Lender) Used() int64 { return l.used.Load() }

// Space is that of the options, with nothing lent while the device is leaving.
func (l *Lender) Space() Space {
	space := l.Options.Space()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.leaving {
		space.Lends = 0
	}
	return space
}

// Room is how much more it would take from others, at the cost of leases that have expired.
func (l *Lender) Room() int64 {
	room := l.room(false)
	for _, owner := range l.expired() {
		room += l.Summary(owner).Leased
	}
	return min(max(room, 0), l.Space().Lends)
}

func (l *Lender) room(own bool) int64 {
	space := l.Space()
	if own {
		return space.Most
	}
	return min(space.Lends-l.Used(), space.Lendable)
}

var objectName = lazy.Regexp(`^[A-Za-z0-9-][A-Za-z0-9.-]{0,99}(/[A-Za-z0-9-][A-Za-z0-9.-]{0,99}){0,2}$`)

// place returns where an owner's hold is. Its lease has leaseSuffix after that.
func (l *Lender) place(owner group.ID, name string) (string, error) {
	if d := l.Group.Roster().Device(owner); d == nil || d.Released {
		return "", link.Refusef("it keeps nothing for that device")
	} else if !objectName().MatchString(name) || strings.Contains(name+"/", leaseSuffix+"/") || strings.Contains(name+"/", objstore.PartSuffix+"/") {
		return "", link.Refusef("%.40q cannot name an object", name)
	}
	return owner + "/" + name, nil
}

// either runs use on an object's hold or, if there is none, on its lease, which may become a hold meanwhile.
func either(at string, use func(path string) error) (lease bool, err error) {
	for _, lease = range []bool{false, true, false} {
		if err = use(spelled(at, lease)); !errors.Is(err, objstore.ErrNotFound) {
			break
		}
	}
	return lease, err
}

func spelled(at string, lease bool) string {
	if lease {
		return at + leaseSuffix
	}
	return at
}

// Stat describes an object.
func (l *Lender) Stat(ctx context.Context, owner group.ID, name string) (*peerwire.Object, error) {
	at, err := l.place(owner, name)
	var info objstore.Info
	var lease bool
	if err == nil {
		lease, err = either(at, func(path string) (err error) {
			info, err = l.Disk.Stat(ctx, path)
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	return &peerwire.Object{Name: name, Size: info.Size, Lease: lease}, nil
}

// Get fills dst from offset.
func (l *Lender) Get(ctx context.Context, owner group.ID, name string, offset int64, dst []byte) error {
	at, err := l.place(owner, name)
	if err == nil {
		_, err = either(at, func(path string) error { return l.Disk.Get(ctx, path, offset, dst, nil) })
	}
	return err
}

func (l *Lender) readWhole(ctx context.Context, at string) (data []byte, lease bool, err error) {
	lease, err = either(at, func(path string) (err error) {
		data, err = objstore.ReadWhole(ctx, l.Disk, path)
		return err
	})
	return data, lease, err
}

// Forget deletes the lender's notes.
func (l *Lender) Forget() error { return l.Group.Notes.Delete(noteName) }
