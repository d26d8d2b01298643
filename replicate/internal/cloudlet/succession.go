package cloudlet

import (
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// A master that has just taken over knows only of the copies that are online, and would replace all the others.
// So it repairs nothing until it has heard from every member, or the group has been watched for warmAfter.
const warmAfter = day

func (w *watch) warm() bool { return w.watched >= warmAfter }

// assume follows an election. It returns the groups whose dossier is to be fetched from the other member that acts for
// them, and the dossiers to hand back.
func (m *masters) assume(acting [Groups][2]ID) (fetch []int, handBack []*peerwire.Dossier) {
	elapsed := max(0, m.now-m.servedAt)
	m.servedAt = m.now
	for g, pair := range acting {
		if w := m.watches[g]; w != nil && w.since != 0 && elapsed > m.members.patience() {
			m.lapse(g, elapsed)
		}
		role := slices.Index(pair[:], m.self)
		if role < 0 {
			if w := m.watches[g]; w != nil {
				w.since, w.partner, handBack = 0, "", append(handBack, m.dossier(g, false))
			}
			continue
		}
		w := m.watch(g)
		if w.since == 0 {
			w.since, w.unsurveyed = m.now, true
		} else {
			w.watched = min(w.watched+elapsed, 2*warmAfter)
		}
		if pair[1-role] != w.partner && pair[1-role] != "" {
			fetch = append(fetch, g)
		}
	}
	return fetch, handBack
}

// lapse takes note that the member has been away. The first two in rank are handed what they have missed. Any other may
// never be, so its knowledge wears off.
func (m *masters) lapse(g int, away time.Duration) {
	w, ranks := m.watches[g], m.members.ranks[g]
	for _, o := range w.objects {
		o.fresh = false
	}
	if w.since, w.partner = 0, ""; !slices.Contains(ranks[:min(2, len(ranks))], m.self) {
		w.watched = max(0, w.watched-away)
	}
}

// ready reports whether a master knows enough to repair.
func (m *masters) ready(g int) bool {
	w, patience := m.watch(g), m.members.patience()
	if w.since == 0 {
		return false
	} else if w.warm() && m.now-w.since >= patience {
		return true
	}
	if slices.ContainsFunc(m.members.ranks[g], func(id ID) bool { return m.peers[id] == nil || m.peers[id].confirmed[g] < w.since-patience }) {
		return false
	}
	w.watched = max(w.watched, warmAfter)
	return true
}

func (m *masters) forget(g int) {
	m.watches[g] = nil
	for _, p := range m.roll {
		p.lists[g], p.confirmed[g] = list{}, 0
	}
}

// retire takes mu itself.
func (m *masters) retire() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.watches, m.census = [Groups]*watch{}, census{}
	m.roll = nil
	clear(m.peers)
}

// dossier returns what it knows of a group, or only the objects of its owners.
func (m *masters) dossier(g int, catalog bool) *peerwire.Dossier {
	d, indexes := &peerwire.Dossier{Group: int32(g)}, map[Entry]int32{}
	if w := m.watches[g]; w != nil {
		d.Watched = w.watched.Milliseconds()
	}
	for _, p := range m.roll {
		if catalog && (p.confirmed[g] == 0 || p.Cloudlet == nil) {
			continue
		}
		r := &peerwire.Record{Device: p.ID, Heard: (m.now - p.heard).Milliseconds(), Presence: p.presence}
		if p.confirmed[g] != 0 {
			r.Confirmed = new((m.now - p.confirmed[g]).Milliseconds())
		}
		for _, e := range inOrder(p.lists[g].entries) {
			if catalog && e.Owner != p.ID {
				continue
			} else if _, known := indexes[e]; !known {
				indexes[e], d.Entries = int32(len(d.Entries)), append(d.Entries, &e)
			}
			r.Entries = append(r.Entries, indexes[e])
		}
		d.Records = append(d.Records, r)
	}
	return d
}

// listsOf returns the list in each record.
func listsOf(d *peerwire.Dossier) ([][]Entry, error) {
	total := 0
	for _, r := range d.Records {
		if total += len(r.Entries); r.Presence == nil || len(r.Presence.Absences) > classes || len(r.Entries) > min(mostListed, len(d.Entries)) {
			return nil, errQuestion
		}
	}
	if !isGroup(&d.Group) || total > mostInDossier {
		return nil, errQuestion
	}
	entries, err := entriesOf(d.Entries, int(d.Group))
	if err != nil {
		return nil, err
	}
	lists := make([][]Entry, len(d.Records))
	for i, r := range d.Records {
		lists[i] = make([]Entry, len(r.Entries))
		for j, index := range r.Entries {
			if index < 0 || int(index) >= len(entries) {
				return nil, errQuestion
			}
			lists[i][j] = entries[index]
		}
	}
	return lists, nil
}

// merge takes from a dossier of some age what is newer than its own.
func (m *masters) merge(d *peerwire.Dossier, age time.Duration) error {
	lists, err := listsOf(d)
	if err != nil {
		return err
	}
	span := func(milliseconds int64) time.Duration {
		return time.Duration(min(max(milliseconds, 0), (3650*day).Milliseconds())) * time.Millisecond
	}
	g, margin := int(d.Group), m.members.Heartbeat/2 // the dossier has been on its way
	w := m.watch(g)
	w.watched, w.unsurveyed, m.census.at = min(max(w.watched, span(d.Watched)), 2*warmAfter), true, 0
	for i, r := range d.Records {
		member := m.members.Member(r.Device)
		if member == nil {
			continue
		} else if member.Removed {
			lists[i] = slices.DeleteFunc(lists[i], func(e Entry) bool { return e.Owner != r.Device })
		}
		p := m.peer(r.Device)
		if heard := m.now - age - span(r.Heard); heard > p.heard+margin {
			p.heard, p.presence = heard, r.Presence
		}
		// A list has no margin: a member that leaves just after a change cannot put it right.
		if confirmed := m.now - age - span(r.GetConfirmed()); r.Confirmed != nil && confirmed > p.confirmed[g] {
			p.confirmed[g] = confirmed
			m.replace(p, g, lists[i])
		}
	}
	return nil
}

// Dossier returns what the node knows of a group as a master, for after a restart, or nil.
func (n *Node) Dossier(g int) *peerwire.Dossier {
	m := n.masters
	m.enter(n.Members(), n.now())
	defer m.mu.Unlock()
	if m.watches[g] == nil {
		return nil
	}
	return m.dossier(g, false)
}

// Recall undoes Dossier.
func (n *Node) Recall(d *peerwire.Dossier, age time.Duration) error {
	m := n.masters
	m.enter(n.Members(), n.now())
	defer m.mu.Unlock()
	err := m.merge(d, max(age, 0))
	if err == nil {
		m.lapse(int(d.Group), max(age, 0))
	}
	return err
}
