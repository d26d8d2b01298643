package cloudlet

import (
	"context"
	"errors"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

var errNoMaster = errors.New("no master answers")

// Own sets what the member says of itself as an owner.
func (n *Node) Own(o Ownership) {
	changed := false
	if n.locked(func() { changed, n.ownership = o != n.ownership, o }); changed {
		n.Changed()
	}
}

// SetObjects says which its own are.
func (n *Node) SetObjects(entries []Entry) { n.relist(true, entries) }

// askMasters puts a question to a group's master and then, unless that is content, to its backup. In place of those
// that do not answer it tries the next in rank, up to a moment unless that is 0, and has the next heartbeat come early.
func (n *Node) askMasters(ctx context.Context, g int, q *peerwire.Question, until moment, content func(*peerwire.Reply) bool) (*peerwire.Reply, error) {
	const mostFailures = 4
	members := n.Members()
	var last *peerwire.Reply
	for i, answers, failures := 0, 0, 0; i < len(members.ranks[g]) && answers < 2 && failures < mostFailures && ctx.Err() == nil && !n.isPast(until); i++ {
		id := members.ranks[g][i]
		if n.isSilent(id, members.patience()) {
			continue
		}
		reply, err := n.ask(ctx, id, q)
		if err != nil {
			failures++
			n.Changed()
		} else if last, answers = reply, answers+1; content == nil || content(reply) {
			break
		}
	}
	if last == nil {
		return nil, errNoMaster
	}
	return last, nil
}

// Spread lists a new object, and has deliver give it to the lenders that its master picks. It reports whether the object
// then has any copy.
func (n *Node) Spread(ctx context.Context, e Entry, deliver func(ID) error) (placed bool) {
	q := &peerwire.Placing{Entry: &e}
	n.locked(func() { q.Copies = int32(n.ownership.Copies) })
	n.list(e, true)
	var taken []ID
	for refused := -1; refused < len(q.Refused) && len(q.Refused) < 2*MostCopies; {
		refused = len(q.Refused)
		reply, err := n.askMasters(ctx, GroupOf(e), &peerwire.Question{Place: q}, 0, nil)
		if err != nil {
			break
		}
		members := n.Members()
		takers := slices.DeleteFunc(reply.Members[:min(len(reply.Members), int(q.Copies))], func(id ID) bool { return !members.mayKeep(id, n.Self) })
		errs := make([]error, len(takers))
		n.Each(len(takers), func(i int) {
			if errs[i] = ErrSilent; !n.isSilent(takers[i], members.Heartbeat) {
				errs[i] = deliver(takers[i])
				n.noteAnswer(takers[i], errs[i])
			}
		})
		for i, id := range takers {
			if errs[i] == nil {
				taken = append(taken, id)
			} else {
				q.Refused = append(q.Refused, id)
			}
		}
		placed = reply.Yes || len(taken) > 0
	}
	if len(taken) > 0 {
		n.remember(e, taken) // they may not have reported it yet
	}
	return placed
}

// Tallies returns those of the member's own objects, by group. One is nil if no master answers.
func (n *Node) Tallies(ctx context.Context) (all [Groups]*peerwire.Tally) {
	n.Each(Groups, func(g int) {
		if reply, err := n.askMasters(ctx, g, &peerwire.Question{Tally: new(int32(g))}, 0, nil); err == nil {
			all[g] = reply.Tally
		}
	})
	return all
}

// Catalog returns the objects in a group, of those owners that its master knows.
func (n *Node) Catalog(ctx context.Context, g int) (map[ID][]Entry, error) {
	reply, err := n.askMasters(ctx, g, &peerwire.Question{Catalog: new(int32(g))}, 0, nil)
	if err != nil || reply.Dossier == nil || int(reply.Dossier.Group) != g {
		return nil, errNoMaster
	}
	lists, err := listsOf(reply.Dossier)
	catalog := map[ID][]Entry{}
	for i, entries := range lists {
		catalog[reply.Dossier.Records[i].Device] = entries
	}
	return catalog, err
}
