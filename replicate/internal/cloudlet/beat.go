package cloudlet

import (
	"context"
	"math"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// Outlook is what the masters tell an owner.
type Outlook struct {
	// Peers is 0 until one has.
	Peers   float64
	Lenders int
	// Listed changes with the objects in each group.
	Listed [Groups]int64
}

// Outlook returns the latest.
func (n *Node) Outlook() (o Outlook) {
	n.locked(func() { o = n.outlook })
	return o
}

// Acting returns each group's master and backup, as of the last heartbeat. Either may be empty.
func (n *Node) Acting() (acting [Groups][2]ID) {
	n.locked(func() { acting = n.acting })
	return acting
}

// A round is one heartbeat, to all who get it.
type round struct {
	heartbeat *peerwire.Heartbeat
	// replies is nil for a member that has given none.
	replies map[ID]*peerwire.Reply
	acting  [Groups][2]ID
}

// Beat sends a heartbeat to each group's master and backup, and does what is due of those roles here.
// It returns what is wrong with the shelf.
func (n *Node) Beat(ctx context.Context) error {
	n.beating.Lock()
	defer n.beating.Unlock()
	members := n.Members()
	failure := n.follow(members, n.now())
	if self := members.Member(n.Self); members.Heartbeat == 0 || self == nil || self.Removed {
		n.locked(func() { n.history.Seen, n.acting, n.tasks = 0, [Groups][2]ID{}, nil })
		n.masters.retire()
		return failure
	}
	r := &round{heartbeat: n.heartbeat(members), replies: map[ID]*peerwire.Reply{}}
	if n.elect(ctx, members, r); ctx.Err() != nil {
		return failure
	}
	n.locked(func() {
		n.acting = r.acting
		if r.acting[0][1] != "" {
			n.history.see(n.now(), members.patience())
		}
	})
	n.report(ctx, r)
	n.serve(ctx, members, r.acting)
	n.reviewSpoiled(ctx)
	return failure
}

func (n *Node) heartbeat(members *Members) *peerwire.Heartbeat {
	lends, room := n.Shelf.Room()
	lends, limit := lends && !members.Member(n.Self).Barred, n.RepairLimit()
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.history.Seen != 0 && n.now()-n.history.Seen > members.patience() {
		n.tasks = nil // their masters have given them to others
	}
	var queued int64
	for _, t := range n.tasks {
		queued += t.Entry.Size
	}
	p := &peerwire.Presence{
		Lends: lends, Busy: len(n.tasks) > 0, Up: int64(n.history.Up), Observed: int64(n.history.Observed), Absences: n.history.Absences,
		Copies: int32(n.ownership.Copies), Cloud: n.ownership.Cloud, Sure: n.ownership.Sure,
	}
	if lends {
		p.Room = room - queued
	}
	if lends && len(n.tasks) < mostTasks {
		p.Appetite = int64(math.Ceil(min(limit*queueFor.Seconds(), 1<<40))) - queued
	}
	digests := make([]int64, Groups)
	for g := range digests {
		digests[g] = n.lists[g].digest
	}
	return &peerwire.Heartbeat{Presence: p, Digests: digests}
}

// elect sends the heartbeat down each group's ranks until two members have answered. Those before them get it every time,
// which is how one that is back has its role again.
func (n *Node) elect(ctx context.Context, members *Members, r *round) {
	q := &peerwire.Question{Heartbeat: r.heartbeat}
	for width := 2; ctx.Err() == nil; width *= 2 {
		wave := n.nextWave(members, r, width)
		if len(wave) == 0 {
			return
		}
		replies := make([]*peerwire.Reply, len(wave))
		n.Each(len(wave), func(i int) { replies[i], _ = n.ask(ctx, wave[i], q) }) // the next in rank will do
		for i, id := range wave {
			r.replies[id] = replies[i]
		}
	}
}

// nextWave returns for each group the untried members, up to so many that are likely to answer. It fills in r.acting.
func (n *Node) nextWave(members *Members, r *round, width int) (wave []ID) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for g, ranks := range members.ranks {
		r.acting[g] = [2]ID{}
		for i, answered, likely := 0, 0, 0; i < len(ranks) && answered < 2 && likely < width; i++ {
			if reply, tried := r.replies[ranks[i]]; reply != nil {
				r.acting[g][answered] = ranks[i]
				answered++
			} else if !tried {
				if _, silent := n.silent[ranks[i]]; !silent {
					likely++
				}
				wave = append(wave, ranks[i])
			}
		}
	}
	slices.Sort(wave)
	return slices.Compact(wave)
}

// report sends the lists that masters and backups lack, and takes the masters' orders.
func (n *Node) report(ctx context.Context, r *round) {
	var to []ID
	for _, pair := range r.acting {
		for _, id := range pair {
			if id != "" && !slices.Contains(to, id) {
				to = append(to, id)
			}
		}
	}
	n.Each(len(to), func(i int) {
		id, reply := to[i], r.replies[to[i]]
		for g := 0; g < Groups && len(reply.Digests) == Groups; g++ {
			var report *peerwire.Report
			n.locked(func() {
				if slices.Contains(r.acting[g][:], id) && reply.Digests[g] != n.lists[g].digest {
					report = n.lists[g].report(g, reply.Digests[g])
				}
			})
			if report != nil {
				_, _ = n.ask(ctx, id, &peerwire.Question{Report: report}) // the next heartbeat shows whether it has come
			}
		}
		n.obey(reply, func(g int) bool { return r.acting[g][0] == id })
	})
}

func (n *Node) obey(reply *peerwire.Reply, isMaster func(group int) bool) {
	for _, e := range reply.Drops {
		if isMaster(GroupOf(*e)) {
			_ = n.drop(*e) // it is told again
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, t := range reply.Tasks {
		if WellFormed(t.Entry) && isMaster(GroupOf(*t.Entry)) && len(n.tasks) < 2*mostTasks {
			n.tasks = append(n.tasks, &task{Task: t})
			n.Tasked()
		}
	}
	for g := 0; g < Groups && len(reply.Listed) == Groups; g++ {
		if isMaster(g) {
			n.outlook.Listed[g] = reply.Listed[g]
		}
	}
	if isMaster(0) && reply.Peers > 0 && reply.Peers < 1 {
		n.outlook.Peers, n.outlook.Lenders = reply.Peers, int(max(reply.Lenders, 0))
	}
}

// serve takes up the member's roles, hands back those that it has lost, and plans for the groups whose master it is.
func (n *Node) serve(ctx context.Context, members *Members, acting [Groups][2]ID) {
	m := n.masters
	m.enter(members, n.now())
	fetch, handBack := m.assume(acting)
	m.mu.Unlock()
	n.Each(len(fetch), func(i int) {
		g := fetch[i]
		partner := acting[g][1-slices.Index(acting[g][:], n.Self)]
		if reply, err := n.ask(ctx, partner, &peerwire.Question{Dossier: new(int32(g))}); err == nil && reply.Dossier != nil && int(reply.Dossier.Group) == g {
			m.enter(members, n.now())
			defer m.mu.Unlock()
			if m.merge(reply.Dossier, 0) == nil {
				m.watch(g).partner = partner
			}
		}
	})
	n.Each(len(handBack), func(i int) {
		d, taken := handBack[i], false
		for _, id := range acting[d.Group] {
			_, err := n.ask(ctx, id, &peerwire.Question{HandBack: d})
			taken = taken || err == nil
		}
		if taken {
			m.enter(members, n.now())
			defer m.mu.Unlock()
			m.forget(int(d.Group))
		}
	})
	m.enter(members, n.now())
	defer m.mu.Unlock()
	for g, pair := range acting {
		if pair[0] == n.Self {
			m.plan(g)
		}
	}
}
