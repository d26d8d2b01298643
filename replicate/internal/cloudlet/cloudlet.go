// Package cloudlet keeps copies of a cloud's objects on the members of a group: enough for an availability, and no more.
// It follows Yang et al., "AmazingStore: Available, Low-cost Online Storage Service Using Cloudlets".
//
// No copy grounds anything, and readers check what they get. So masters need not agree: two of them at once cost some
// spare copies, and none at all costs egress.
//
// It has no clock, network or goroutine of its own.
package cloudlet

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// ErrSilent marks the error of a member that has given no answer.
var ErrSilent = errors.New("no answer")

// Shelf has a member's copies, each with its trailer.
type Shelf interface {
	List() ([]Entry, error)
	Put(e Entry, data []byte) error
	Get(e Entry, offset int64, dst []byte) error
	Drop(e Entry) error
	// Room is how much more it would take. It is negative while it has more than it may.
	Room() (lends bool, room int64)
}

// Options are what a node works with.
type Options struct {
	Self ID
	Now  func() time.Time
	Seed uint64
	// Each runs do for 0 to n-1, side by side if it can.
	Each    func(n int, do func(i int))
	Members func() *Members
	// Ask may be for this member itself.
	Ask   func(ctx context.Context, id ID, q *peerwire.Question) (*peerwire.Reply, error)
	Shelf Shelf
	// Cloud reads one of the member's own master copies.
	Cloud func(ctx context.Context, e Entry, offset int64, dst []byte) error
	// RepairLimit is in bytes a second, sent and received together. Repair is to be called every Tick while it has work.
	RepairLimit func() float64
	Tick        time.Duration
	// Changed asks for an early heartbeat, and Tasked for Repair. No lock may be taken in them.
	Changed, Tasked func()
	// Timeout, if set, takes the estimator's place: a copy that has been away for so long is lost. It is a baseline.
	Timeout time.Duration
}

// Ownership is what an owner says of itself. Its fields are those of peerwire.Presence.
type Ownership struct {
	Copies      int
	Cloud, Sure bool
}

// Node is one member's part: as a holder of copies, as a master, and as an owner or a reader. It is safe for concurrent
// use. No lock but beating and repairing is held over a call.
type Node struct {
	Options
	masters *masters
	limiter *rate.Limiter
	clock   clock

	beating, repairing sync.Mutex
	// followed is what the shelf was last held against, at scannedAt. They are under beating.
	followed  *Members
	scannedAt moment
	// shelving is held to change the shelf and the lists together.
	shelving sync.Mutex

	mu        sync.Mutex
	lists     [Groups]ownList
	spoiled   map[Entry]struct{}
	history   History
	ownership Ownership
	outlook   Outlook
	// acting has each group's master and backup, as of the last heartbeat.
	acting [Groups][2]ID
	// silent has the members that did not answer last time, and when that was.
	silent    map[ID]moment
	locations map[Entry]location
	reading   map[ID]int
	tasks     []*task
	repaired  int64
}

// A moment is the wall clock's time since 1970. A monotonic clock would hide the time that a laptop has slept.
type moment = time.Duration

// A clock follows the wall clock, except where that is set back.
type clock struct {
	mu          sync.Mutex
	last, ahead moment
}

func (n *Node) now() moment {
	c := &n.clock
	c.mu.Lock()
	defer c.mu.Unlock()
	now := moment(n.Now().UnixNano()) + c.ahead
	c.ahead, c.last = c.ahead+max(0, c.last-now), max(c.last, now)
	return c.last
}

// New makes no call.
func New(o Options) *Node {
	return &Node{
		Options: o, limiter: rate.NewLimiter(1, 0), silent: map[ID]moment{}, locations: map[Entry]location{}, reading: map[ID]int{},
		spoiled: map[Entry]struct{}{},
		masters: &masters{self: o.Self, timeout: o.Timeout, random: rand.New(rand.NewPCG(o.Seed, 0)), peers: map[ID]*peer{}},
	}
}

func (n *Node) locked(do func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	do()
}

func (n *Node) ask(ctx context.Context, id ID, q *peerwire.Question) (*peerwire.Reply, error) {
	reply, err := n.Ask(ctx, id, q)
	n.noteAnswer(id, err)
	return reply, err
}

func (n *Node) noteAnswer(id ID, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err == nil {
		delete(n.silent, id)
	} else if errors.Is(err, ErrSilent) {
		n.silent[id] = n.now()
	}
}

var errQuestion = link.Refusef("the question is malformed, or over a limit")

func isGroup(g *int32) bool { return g != nil && *g >= 0 && *g < Groups }

// Answer is the other end of Ask.
func (n *Node) Answer(ctx context.Context, caller ID, q *peerwire.Question) (*peerwire.Reply, error) {
	n.noteAnswer(caller, nil)
	switch {
	case q.Piece != nil && WellFormed(q.Piece.Entry):
		return n.givePiece(ctx, q.Piece)
	case q.Has != nil:
		return &peerwire.Reply{Yes: n.has(*q.Has)}, nil
	case q.Doubt != nil:
		sound, err := n.recheck(*q.Doubt, caller == q.Doubt.Owner)
		return &peerwire.Reply{Yes: sound}, err
	}
	m := n.masters
	m.enter(n.Members(), n.now())
	defer m.mu.Unlock()
	if sender := m.members.Member(caller); sender == nil || sender.Removed || m.members.Heartbeat == 0 {
		return nil, link.Refusef("it knows of no cloudlet yet")
	}
	switch {
	case q.Heartbeat != nil && q.Heartbeat.Presence != nil && len(q.Heartbeat.Digests) == Groups && len(q.Heartbeat.Presence.Absences) <= classes:
		return m.hear(caller, q.Heartbeat), nil
	case q.Report != nil && isGroup(&q.Report.Group):
		return &peerwire.Reply{}, m.takeReport(caller, q.Report)
	case q.Locate != nil:
		return m.locate(*q.Locate), nil
	case q.Place != nil && WellFormed(q.Place.Entry) && q.Place.Entry.Owner == caller:
		return m.place(q.Place), nil
	case isGroup(q.Tally):
		return &peerwire.Reply{Tally: m.tally(int(*q.Tally), caller)}, nil
	case isGroup(q.Catalog):
		return &peerwire.Reply{Dossier: m.dossier(int(*q.Catalog), true)}, nil
	case isGroup(q.Dossier):
		return &peerwire.Reply{Dossier: m.dossier(int(*q.Dossier), false)}, nil
	case q.HandBack != nil:
		return &peerwire.Reply{}, m.merge(q.HandBack, 0)
	}
	return nil, errQuestion
}
