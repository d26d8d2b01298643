package cloudlet

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// surveyEvery is how often every object is held against its owner's wish, as in the paper.
	surveyEvery = time.Hour
	// A copy is waited for so long if its taker has it as a task, and if its owner is delivering it.
	taskLasts, deliveryLasts = day, time.Minute
	// mostSources bounds the holders in a task.
	mostSources = 8
)

// A promise is a copy on its way.
type promise struct {
	taker     *peer
	at        moment
	delivered bool
}

// pending forgets the promises that will not be kept, and counts the others.
func (m *masters) pending(o *watched) int {
	o.promises = slices.DeleteFunc(o.promises, func(p promise) bool {
		age := (m.now - p.at).Abs()
		if p.delivered {
			return age > deliveryLasts+m.members.patience()
		}
		return age > taskLasts || !m.online(p.taker) || p.taker.idleAt > p.at
	})
	return len(o.promises)
}

// plan gives out the tasks and the drops that are due in a group whose master this is.
func (m *masters) plan(g int) {
	w, ready := m.watch(g), m.ready(g)
	objects := w.due
	if !ready {
		w.unsurveyed = true
	} else if w.unsurveyed || (m.now-w.surveyedAt).Abs() >= surveyEvery {
		objects, w.unsurveyed, w.surveyedAt = w.objects, false, m.now
	}
	if len(objects) == 0 {
		return
	}
	type need struct {
		*watched
		have, lack int
	}
	var needs []need
	due, c := map[Entry]*watched{}, m.count()
	for _, o := range objects {
		if !ready && !o.fresh {
			continue
		}
		have, want, again := m.judge(o, g)
		if have < want {
			needs = append(needs, need{o, have, want - have})
		}
		if again || have < want {
			due[o.Entry] = o
		}
	}
	w.due = due
	slices.SortFunc(needs, func(a, b need) int { return cmp.Or(a.have-b.have, compareEntries(a.Entry, b.Entry)) })
	hungry := func(p *peer) bool { return p.presence.Appetite > p.promised && len(p.tasks) < mostTasks }
	takers := slices.Clone(c.takers)
	for i, given := 0, true; i < len(needs) && len(takers) > 0; i++ {
		if given {
			takers = slices.DeleteFunc(takers, func(p *peer) bool { return !hungry(p) })
		}
		given = m.repair(takers, needs[i].watched, needs[i].have, needs[i].lack)
	}
}

// judge has spare copies dropped. It returns those that remain or are on their way, those that are wanted, and whether
// the object needs another look soon.
func (m *masters) judge(o *watched, g int) (have, want int, again bool) {
	owner := m.peers[o.Owner]
	if owner == nil {
		return 0, 0, false
	}
	remaining, online := m.copiesOf(o)
	pending := m.pending(o)
	if !o.listed {
		// A holder's report can overtake its owner's.
		settled := owner.confirmed[g] > o.changedAt+m.members.Heartbeat
		if settled && owner.presence.Sure {
			m.trim(o, 0)
		}
		return 0, 0, online > 0 && owner.presence.Sure && m.online(owner) || pending > 0
	}
	if want = int(min(owner.presence.Copies, MostCopies)); want > 0 && online > want && owner.presence.Sure {
		m.trim(o, want)
	}
	return remaining + pending, want, pending > 0
}

// trim leaves so many of the copies that are online. Any master would leave the same ones.
func (m *masters) trim(o *watched, keep int) {
	marks := map[*peer]int64{}
	for _, p := range o.holders {
		if m.online(p) {
			marks[p] = markOf(Entry{Owner: p.ID, Name: o.Name})
		}
	}
	for _, p := range slices.SortedFunc(maps.Keys(marks), func(a, b *peer) int { return cmp.Compare(marks[a], marks[b]) })[keep:] {
		if p.drops == nil {
			p.drops = map[Entry]struct{}{}
		}
		p.drops[o.Entry] = struct{}{}
	}
}

// pick promises an object to up to so many of some lenders, at random.
func (m *masters) pick(lenders []*peer, o *watched, n int, delivered bool) (takers []*peer) {
	for i := 0; i < len(lenders) && len(takers) < n; i++ {
		j := i + m.random.IntN(len(lenders)-i)
		lenders[i], lenders[j] = lenders[j], lenders[i]
		p := lenders[i]
		if m.online(p) && p.presence.Room-p.promised >= o.Size+lend.TrailerBytes && m.members.mayKeep(p.ID, o.Owner) && !slices.Contains(o.holders, p) &&
			!slices.ContainsFunc(o.promises, func(one promise) bool { return one.taker == p }) {
			p.promised, o.promises, takers = p.promised+o.Size, append(o.promises, promise{p, m.now, delivered}), append(takers, p)
		}
	}
	return takers
}

// repair waits for a holder to come online, which costs no egress. Only if none is likely to remain does it have one copy
// made from the cloud. It reports whether it has given out a task.
func (m *masters) repair(lenders []*peer, o *watched, have, lack int) bool {
	t := &peerwire.Task{Entry: new(o.Entry), Holders: m.onlineHolders(o)}
	if owner := m.peers[o.Owner]; len(t.Holders) == 0 && have == 0 && m.online(owner) && owner.presence.Cloud {
		t.Clouds = []ID{o.Owner}
	}
	if t.Holders = t.Holders[:min(len(t.Holders), mostSources)]; len(t.Holders) == 0 {
		lack = min(len(t.Clouds), 1)
	}
	takers := m.pick(lenders, o, lack, false)
	for _, p := range takers {
		p.tasks = append(p.tasks, new(*t))
	}
	return len(takers) > 0
}

// place needs no warmth, since its owner knows that the object is new.
func (m *masters) place(q *peerwire.Placing) *peerwire.Reply {
	g, owner := GroupOf(*q.Entry), m.peer(q.Entry.Owner)
	if l := &owner.lists[g]; !l.has(*q.Entry) && len(l.entries) < mostListed {
		m.toggle(owner, g, *q.Entry)
	}
	o, c, reply := m.object(m.watch(g), *q.Entry), m.count(), &peerwire.Reply{}
	o.fresh = true
	o.promises = slices.DeleteFunc(o.promises, func(p promise) bool { return slices.Contains(q.Refused, p.taker.ID) })
	remaining, _ := m.copiesOf(o)
	have := remaining + m.pending(o)
	willing := slices.DeleteFunc(slices.Clone(c.takers), func(p *peer) bool { return slices.Contains(q.Refused, p.ID) })
	for _, p := range m.pick(willing, o, int(min(q.Copies, MostCopies))-have, true) {
		reply.Members = append(reply.Members, p.ID)
	}
	reply.Yes = have > 0
	return reply
}
