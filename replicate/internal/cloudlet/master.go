package cloudlet

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// masters is what a member knows as the master or the backup of some groups. Its methods need mu, which enter takes.
type masters struct {
	self    ID
	timeout time.Duration

	mu      sync.Mutex
	members *Members
	now     moment
	random  *rand.Rand
	peers   map[ID]*peer
	// roll has the same, in the order in which they were first heard of.
	roll []*peer
	// watches is nil for a group of which it knows nothing.
	watches [Groups]*watch
	census  census
	// servedAt is its own last heartbeat.
	servedAt moment
}

// A peer is a member as its masters know it.
type peer struct {
	*Member
	heard    moment
	presence *peerwire.Presence
	// gone is the probability that it has left for good, as of the census.
	gone float64

	// tasks and drops go with the next reply, and promised is the bytes that it has been given since the last.
	tasks    []*peerwire.Task
	drops    map[Entry]struct{}
	promised int64
	// idleAt is when it was last seen to have no task.
	idleAt moment

	// confirmed is when each list was last seen to be right.
	lists     [Groups]list
	confirmed [Groups]moment
}

// A watch is one group's objects.
type watch struct {
	objects map[Entry]*watched
	// listed is the digest of those that their owners have listed.
	listed int64
	// due are to be looked at by the next plan, and all of them if unsurveyed is set.
	due        map[Entry]*watched
	unsurveyed bool
	surveyedAt moment

	// since is when the member took up its role, or 0 if it has none. It has had the dossier of partner.
	since   moment
	partner ID
	// watched is how long this member and those before it have had the role.
	watched time.Duration
}

type watched struct {
	Entry
	// listed says that its owner has it. changedAt is when that changed, or when it was first heard of.
	listed    bool
	changedAt moment
	holders   []*peer
	promises  []promise
	// fresh says that its owner has placed it through this member, which therefore knows of all its copies.
	fresh bool
}

// enter takes mu.
func (m *masters) enter(members *Members, now moment) {
	m.mu.Lock()
	if m.now = now; members == m.members {
		return
	}
	m.members, m.census = members, census{}
	m.roll = slices.DeleteFunc(m.roll, func(p *peer) bool {
		member := members.Member(p.ID)
		if member == nil || member.Removed {
			for g := range Groups {
				m.replace(p, g, slices.DeleteFunc(inOrder(p.lists[g].entries), func(e Entry) bool { return member == nil || e.Owner != p.ID }))
			}
			p.heard = min(p.heard, now-2*members.patience())
		}
		if member == nil {
			delete(m.peers, p.ID)
		} else {
			p.Member = member
		}
		return member == nil
	})
	m.resurvey()
}

func (m *masters) resurvey() {
	for _, w := range m.watches {
		if w != nil {
			w.unsurveyed = true
		}
	}
}

// peer is for a member of the roster.
func (m *masters) peer(id ID) *peer {
	p := m.peers[id]
	if p == nil {
		p = &peer{Member: m.members.Member(id), presence: &peerwire.Presence{}}
		m.peers[p.ID], m.roll = p, append(m.roll, p)
	}
	return p
}

func (m *masters) watch(g int) *watch {
	if m.watches[g] == nil {
		m.watches[g] = &watch{objects: map[Entry]*watched{}, due: map[Entry]*watched{}}
	}
	return m.watches[g]
}

func (m *masters) object(w *watch, e Entry) *watched {
	if w.objects[e] == nil {
		w.objects[e] = &watched{Entry: e, changedAt: m.now}
	}
	w.due[e] = w.objects[e]
	return w.objects[e]
}

func (m *masters) online(p *peer) bool { return (m.now - p.heard).Abs() <= m.members.patience() }

// hear answers a heartbeat. That takes the same time however many objects there are.
func (m *masters) hear(id ID, h *peerwire.Heartbeat) *peerwire.Reply {
	p, reply, behind := m.peer(id), &peerwire.Reply{}, false
	if !m.online(p) {
		p.tasks, p.drops, p.idleAt, m.census.at = nil, nil, m.now, 0
	}
	if p.presence.Lends != h.Presence.Lends {
		m.census.at = 0
	}
	if p.presence.Copies != h.Presence.Copies || p.presence.Sure != h.Presence.Sure {
		m.resurvey()
	}
	p.heard, p.presence, p.promised = m.now, h.Presence, 0
	for g, digest := range h.Digests {
		if digest == p.lists[g].digest {
			p.confirmed[g] = m.now
			continue
		} else if reply.Digests == nil {
			reply.Digests = slices.Clone(h.Digests)
		}
		reply.Digests[g], behind = p.lists[g].digest, behind || m.watches[g] != nil
	}
	if !behind && !h.Presence.Busy && len(p.tasks) == 0 {
		p.idleAt = m.now
	}
	for _, t := range p.tasks {
		p.promised += t.Entry.Size
	}
	if reply.Tasks, p.tasks = p.tasks, nil; len(p.drops) > 0 {
		reply.Drops, p.drops = pointers(inOrder(p.drops)), nil
	}
	if h.Presence.Copies > 0 {
		if m.watches[0] != nil { // the owner goes by that group's master
			reply.Peers, reply.Lenders = m.prospects(p)
		}
		reply.Listed = make([]int64, Groups)
		for g, w := range m.watches {
			if w != nil {
				reply.Listed[g] = w.listed
			}
		}
	}
	return reply
}

// entriesOf fails unless each is well formed, and of the group.
func entriesOf(given []*Entry, g int) ([]Entry, error) {
	entries := make([]Entry, len(given))
	for i, e := range given {
		if !WellFormed(e) || GroupOf(*e) != g {
			return nil, errQuestion
		}
		entries[i] = *e
	}
	return entries, nil
}

func (m *masters) takeReport(id ID, r *peerwire.Report) error {
	p, g := m.peer(id), int(r.Group)
	if len(r.Entries) > mostListed || r.Since != nil && len(p.lists[g].entries) > mostListed {
		return errQuestion
	}
	entries, err := entriesOf(r.Entries, g)
	switch {
	case err != nil:
		return err
	case r.Since == nil:
		m.replace(p, g, entries)
	case *r.Since != p.lists[g].digest:
		return nil // a dossier has come between
	default:
		for _, e := range entries {
			m.toggle(p, g, e)
		}
	}
	p.confirmed[g] = m.now
	return nil
}

func (m *masters) replace(p *peer, g int, entries []Entry) {
	kept := make(map[Entry]bool, len(entries))
	for _, e := range entries {
		if kept[e] = true; !p.lists[g].has(e) {
			m.toggle(p, g, e)
		}
	}
	for e := range p.lists[g].entries {
		if !kept[e] {
			m.toggle(p, g, e)
		}
	}
}

func (m *masters) toggle(p *peer, g int, e Entry) {
	w := m.watch(g)
	o := m.object(w, e)
	switch added := p.lists[g].toggle(o.Entry); {
	case e.Owner == p.ID:
		o.listed, o.changedAt, w.listed = added, m.now, w.listed^markOf(e)
	case added:
		o.holders = append(o.holders, p)
		o.promises = slices.DeleteFunc(o.promises, func(one promise) bool { return one.taker == p })
	default:
		o.holders = slices.DeleteFunc(o.holders, func(holder *peer) bool { return holder == p })
	}
	if !o.listed && len(o.holders) == 0 {
		delete(w.objects, e)
		delete(w.due, e)
	}
}

// onlineHolders returns them in a random order, which spreads the load.
func (m *masters) onlineHolders(o *watched) (ids []ID) {
	for _, p := range o.holders {
		if m.online(p) {
			ids = append(ids, p.ID)
		}
	}
	m.random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

func (m *masters) locate(e Entry) *peerwire.Reply {
	if w := m.watches[GroupOf(e)]; w != nil && w.objects[e] != nil {
		return &peerwire.Reply{Yes: true, Members: m.onlineHolders(w.objects[e])}
	}
	return &peerwire.Reply{}
}
