// Package campus runs the production code of cloudlets on simulated members, from a seed, in virtual time and in one
// thread. Questions pass as values, without Thrift, libp2p or a signed roster.
package campus

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// ObjectBytes stand for a pack of 16 MiB, and so a repair limit is scaled by Scale.
const (
	ObjectBytes = 1 << 10
	Scale       = 16 << 20 / ObjectBytes
)

// Campus is some members and a cloud. Its fields may change between steps.
type Campus struct {
	Now       time.Time
	Heartbeat time.Duration
	// RepairLimit is in scaled bytes a second, and Timeout is that of cloudlet.Options for the members added later.
	RepairLimit float64
	Timeout     time.Duration
	CloudUp     bool
	// Overhear, if set, is told of each question, and of its reply unless there is none.
	Overhear func(from, to *Peer, q *peerwire.Question, reply *peerwire.Reply)
	Peers    []*Peer
	Objects  []*Object
	// CloudBytes have been fetched for repairs.
	CloudBytes int64

	random  *rand.Rand
	members *cloudlet.Members
	byID    map[cloudlet.ID]*Peer
	objects map[cloudlet.Entry]*Object
}

// An Object knows the truth about its copies.
type Object struct {
	cloudlet.Entry
	// Online are on peers that are, and Remaining on those that have not departed.
	Online, Remaining int
	data              []byte
}

// A Peer is a member. One that is off keeps its memory, as a laptop that sleeps does.
type Peer struct {
	*cloudlet.Node
	Member cloudlet.Member
	Lends  bool
	// Island is the same for the peers that can reach each other.
	Island int

	campus       *Campus
	on, departed bool
	copies       map[cloudlet.Entry]*Object
}

// New returns a campus without members, whose cloud is up.
func New(seed uint64, heartbeat time.Duration) *Campus {
	return &Campus{
		Now: time.Date(2009, 4, 3, 0, 0, 0, 0, time.UTC), Heartbeat: heartbeat, RepairLimit: 1 << 20, CloudUp: true,
		random: rand.New(rand.NewPCG(seed, 2)), byID: map[cloudlet.ID]*Peer{}, objects: map[cloudlet.Entry]*Object{},
	}
}

// Add returns a peer that is on. Enrol must follow.
func (c *Campus) Add(member cloudlet.Member, lends bool) *Peer {
	p := &Peer{Member: member, Lends: lends, campus: c, on: true, copies: map[cloudlet.Entry]*Object{}}
	p.Member.ID = fmt.Sprintf("%052x", c.random.Uint64()) // as long as a real one
	p.Node = cloudlet.New(cloudlet.Options{
		Self: p.Member.ID, Now: func() time.Time { return c.Now }, Seed: c.random.Uint64(), Members: func() *cloudlet.Members { return c.members },
		Ask: p.ask, Shelf: shelf{p}, Cloud: c.fromCloud, RepairLimit: func() float64 { return c.RepairLimit }, Tick: c.Heartbeat, Timeout: c.Timeout,
		Changed: func() {}, Tasked: func() {}, Each: func(n int, do func(int)) {
			for i := range n {
				do(i)
			}
		},
	})
	c.Peers, c.byID[p.Self] = append(c.Peers, p), p
	return p
}

// AddOwner adds a member that has a cloudlet, lends nothing, and is the last choice for a master.
func (c *Campus) AddOwner() *Peer {
	return c.Add(cloudlet.Member{Weak: true, Cloudlet: &peerwire.Cloudlet{HeartbeatSeconds: int32(c.Heartbeat.Seconds())}}, false)
}

// Enrol gives every peer the roster, which has the departed too.
func (c *Campus) Enrol() {
	all := make([]*cloudlet.Member, len(c.Peers))
	for i, p := range c.Peers {
		all[i] = new(p.Member)
	}
	c.members = cloudlet.NewMembers(all)
}

// Step lets a heartbeat's time pass, in which the peers that are on beat and repair in a random order.
func (c *Campus) Step(ctx context.Context) error {
	c.Now = c.Now.Add(c.Heartbeat)
	on := c.On()
	c.random.Shuffle(len(on), func(i, j int) { on[i], on[j] = on[j], on[i] })
	for _, p := range on {
		if err := p.Beat(ctx); err != nil {
			return err
		}
		p.Repair(ctx)
	}
	return ctx.Err()
}

// On returns the peers that are.
func (c *Campus) On() []*Peer {
	return slices.DeleteFunc(slices.Clone(c.Peers), func(p *Peer) bool { return !p.on })
}

// Peer returns that of an ID.
func (c *Campus) Peer(id cloudlet.ID) *Peer { return c.byID[id] }

func (c *Campus) fromCloud(_ context.Context, e cloudlet.Entry, offset int64, dst []byte) error {
	if !c.CloudUp {
		return objstore.ErrRefused
	}
	c.CloudBytes += int64(copy(dst, c.objects[e].data[offset:]))
	return nil
}

// Switch turns a peer on or off.
func (p *Peer) Switch(on bool) {
	if on = on && !p.departed; on == p.on {
		return
	}
	p.on = on
	for _, o := range p.copies {
		if o.Online--; on {
			o.Online += 2
		}
	}
}

// Depart takes it away for good, without a word.
func (p *Peer) Depart() {
	p.Switch(false)
	p.departed = true
	for _, o := range p.copies {
		o.Remaining--
	}
}

func (p *Peer) reach(id cloudlet.ID) (*Peer, error) {
	if to := p.campus.byID[id]; to.on && to.Island == p.Island {
		return to, nil
	}
	return nil, cloudlet.ErrSilent
}

func (p *Peer) ask(ctx context.Context, id cloudlet.ID, q *peerwire.Question) (reply *peerwire.Reply, err error) {
	to, err := p.reach(id)
	if err == nil {
		reply, err = to.Answer(ctx, p.Self, q)
	}
	if p.campus.Overhear != nil {
		p.campus.Overhear(p, to, q, reply)
	}
	return reply, err
}

// Write puts a new object in the cloud, and gives it its first copies.
func (p *Peer) Write(ctx context.Context) *Object {
	c := p.campus
	o := &Object{Entry: cloudlet.Entry{Owner: p.Self, Name: fmt.Sprintf("%012x-%032x.pack", 0, c.random.Uint64()), Size: ObjectBytes}}
	o.data = lend.WithTrailer(o.Name, make([]byte, ObjectBytes))
	c.Objects, c.objects[o.Entry] = append(c.Objects, o), o
	p.Spread(ctx, o.Entry, func(id cloudlet.ID) error {
		to, err := p.reach(id)
		if err != nil {
			return err
		}
		return to.Take(p.Self, o.Name, o.data)
	})
	return o
}

// Fetch reads an object.
func (p *Peer) Fetch(ctx context.Context, o *Object) (cloudlet.Source, error) {
	return p.Read(ctx, o.Entry, func(id cloudlet.ID) error {
		from, err := p.reach(id)
		if err == nil && from.copies[o.Entry] == nil {
			return objstore.ErrNotFound
		}
		return err
	}, func() error {
		if !p.campus.CloudUp {
			return objstore.ErrRefused
		}
		return nil
	})
}

// Has reports whether a peer is on, and has a copy.
func (p *Peer) Has(o *Object) bool { return p.on && p.copies[o.Entry] != nil }

// shelf implements cloudlet.Shelf, and never fills.
type shelf struct{ *Peer }

func (s shelf) List() (entries []cloudlet.Entry, err error) {
	for e := range s.copies {
		entries = append(entries, e)
	}
	return entries, nil
}

func (s shelf) Put(e cloudlet.Entry, _ []byte) error {
	if o := s.campus.objects[e]; s.copies[e] == nil {
		s.copies[e], o.Online, o.Remaining = o, o.Online+1, o.Remaining+1
	}
	return nil
}

func (s shelf) Get(e cloudlet.Entry, offset int64, dst []byte) error {
	if s.copies[e] == nil {
		return objstore.ErrNotFound
	}
	copy(dst, s.copies[e].data[offset:])
	return nil
}

func (s shelf) Drop(e cloudlet.Entry) error {
	if o := s.copies[e]; o != nil {
		o.Online, o.Remaining = o.Online-1, o.Remaining-1
		delete(s.copies, e)
	}
	return nil
}

func (s shelf) Room() (lends bool, room int64) { return s.Lends, 1 << 40 }
