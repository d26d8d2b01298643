package campus

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	heartbeat = 30 * time.Minute
	// These are the paper's: its target, and about its files for each user.
	target, objectsPerPeer = 0.99, 4
	// A peer that is on reads an object in so many of its heartbeats.
	readShare = 0.05
	// So many objects are looked for after each takeover.
	probes = 100
)

// Experiment is the paper's deployment. Its two servers are the masters, and go down with the cloud.
type Experiment struct {
	Seed        uint64
	Peers, Days int
	// Copies, if set, takes the place of what the owner works out, and Timeout that of the estimator.
	Copies  int
	Timeout time.Duration
	// RepairLimit, if set, takes the place of the default. It is in bytes a second.
	RepairLimit int64
	// Calm leaves out the outages.
	Calm bool
}

// Outcome has means over the time after the first day, in which the objects are written.
type Outcome struct {
	// CloudUp and PeersUp are those of the churn.
	CloudUp, PeersUp float64
	// Available is the share of objects in the cloud or on a peer that is on, and OnPeers the share on such a peer.
	Available, OnPeers float64
	// Copies are those that truly remain, and Estimated what the masters think, once a day.
	Copies, Estimated, Wanted float64
	// Of the reads, Read have succeeded, Offload have come from peers, and Missed have failed despite an online copy.
	Read, Offload, Missed float64
	// TakenOver is the share of objects with an online copy that a master finds one heartbeat into an outage.
	TakenOver float64
	// Repairs is the copies' worth of bytes received for each object in 30 days, and FromCloud the share of that.
	Repairs, FromCloud float64
	// Calls is the heartbeats that a peer sends in each period, answered or not.
	Calls float64
	// HeartbeatBytes and ReplyBytes are in Thrift's compact protocol.
	HeartbeatBytes, ReplyBytes float64
}

type mean struct{ sum, n float64 }

func (m *mean) add(x float64) { m.sum, m.n = m.sum+x, m.n+1 }

func (m *mean) count(yes bool) {
	if m.n++; yes {
		m.sum++
	}
}

func (m mean) value() float64 { return m.sum / max(m.n, 1) }

type run struct {
	Experiment
	*Campus
	// churn is apart from choices, so that runs of one seed have the same.
	churn, choices *rand.Rand
	owner          *Peer
	servers        []*Peer
	habits         []*habit
	sizer          cloudlet.Sizer

	cloudUp, peersUp, available, onPeers, copies, estimated, wanted mean
	read, offload, missed, takenOver, heartbeatBytes, replyBytes    mean
	calls, beats                                                    int
}

// Run takes some minutes at the paper's size.
func (e Experiment) Run(ctx context.Context) (Outcome, error) {
	r := &run{Experiment: e, Campus: New(e.Seed, heartbeat), churn: rand.New(rand.NewPCG(e.Seed, 3)), choices: rand.New(rand.NewPCG(e.Seed, 4))}
	r.Campus.RepairLimit, r.Campus.Timeout, r.Overhear = float64(cmp.Or(e.RepairLimit, config.DefaultPeer().RepairLimit))/Scale, e.Timeout, r.overhear
	r.owner = r.AddOwner()
	for range 2 {
		r.servers = append(r.servers, r.Add(cloudlet.Member{AlwaysOn: true}, false))
	}
	const perDay = int(day / heartbeat)
	for step, down := range append(make([]bool, perDay), outages(r.churn, e.Days*perDay, heartbeat)...) {
		down = down && !e.Calm
		begins := down && r.CloudUp
		r.change(down, step%perDay == 0)
		if err := r.Step(ctx); err != nil {
			return Outcome{}, err
		}
		for r.beats += len(r.On()); step > 0 && len(r.Objects) < e.Peers*objectsPerPeer*min(step+1, perDay)/perDay; {
			r.owner.Write(ctx)
		}
		if begins {
			r.probe(ctx)
		}
		if step >= perDay {
			r.measure(ctx, step%perDay == 0)
		}
	}
	var repaired int64
	for _, p := range r.Campus.Peers {
		repaired += p.Repaired()
	}
	return Outcome{
		CloudUp: r.cloudUp.value(), PeersUp: r.peersUp.value(), Available: r.available.value(), OnPeers: r.onPeers.value(),
		Copies: r.copies.value(), Estimated: r.estimated.value(), Wanted: r.wanted.value(),
		Read: r.read.value(), Offload: r.offload.value(), Missed: r.missed.value(), TakenOver: r.takenOver.value(),
		Repairs: float64(repaired) / float64(len(r.Objects[0].data)*len(r.Objects)) * 30 / float64(e.Days), FromCloud: float64(r.CloudBytes) / float64(max(repaired, 1)),
		Calls: float64(r.calls) / float64(r.beats), HeartbeatBytes: r.heartbeatBytes.value(), ReplyBytes: r.replyBytes.value(),
	}, nil
}

func (r *run) overhear(_, _ *Peer, q *peerwire.Question, reply *peerwire.Reply) {
	if q.Heartbeat == nil {
		return
	} else if r.calls++; r.calls%1009 == 0 && reply != nil {
		r.heartbeatBytes.add(float64(len(wire.Encode("", q))))
		r.replyBytes.add(float64(len(wire.Encode("", reply))))
	}
}

// change moves the churn on. Those who have departed are replaced at midnight.
func (r *run) change(down, midnight bool) {
	r.habits = slices.DeleteFunc(r.habits, func(h *habit) bool { return !h.follow(r.churn, r.Now) })
	if midnight {
		for len(r.habits) < r.Experiment.Peers {
			r.habits = append(r.habits, newHabit(r.churn, r.Add(cloudlet.Member{}, true), r.Now))
		}
		r.Enrol()
	}
	r.CloudUp = !down
	for _, server := range r.servers {
		server.Switch(!down)
	}
	var up mean
	up.count(!down)
	r.sizer.Cloud.Add(heartbeat, up.value())
	if r.sizer.Peers = r.owner.Outlook().Peers; r.Copies == 0 {
		r.sizer.Size(target, 1)
	} else {
		r.sizer.Wanted = r.Copies
	}
	r.owner.Own(cloudlet.Ownership{Copies: r.sizer.Wanted, Cloud: !down, Sure: true})
}

func (r *run) probe(ctx context.Context) {
	on := r.On()
	for range probes {
		if o := r.Objects[r.choices.IntN(len(r.Objects))]; o.Online > 0 {
			r.takenOver.count(slices.ContainsFunc(on[r.choices.IntN(len(on))].Holders(ctx, o.Entry), func(id cloudlet.ID) bool { return r.Peer(id).Has(o) }))
		}
	}
}

func (r *run) measure(ctx context.Context, daily bool) {
	r.cloudUp.count(r.CloudUp)
	r.wanted.add(float64(r.sizer.Wanted))
	for _, o := range r.Objects {
		r.onPeers.count(o.Online > 0)
		r.available.count(o.Online > 0 || r.CloudUp)
		r.copies.add(float64(o.Remaining))
	}
	for _, h := range r.habits {
		if r.peersUp.count(h.on); h.on && r.choices.Float64() < readShare {
			o := r.Objects[r.choices.IntN(len(r.Objects))]
			source, err := h.Fetch(ctx, o)
			r.read.count(err == nil)
			r.offload.count(source != cloudlet.Cloud)
			r.missed.count(err != nil && o.Online > 0)
		}
	}
	if !daily || !r.CloudUp {
		return
	}
	for _, t := range r.owner.Tallies(ctx) {
		for copies := 0; t != nil && copies < len(t.Remaining); copies++ {
			r.estimated.sum += float64(copies) * float64(t.Remaining[copies])
			r.estimated.n += float64(t.Remaining[copies])
		}
	}
}
