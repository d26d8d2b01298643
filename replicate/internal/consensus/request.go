package consensus

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// mostProposal has room for the longest name and the largest version, in base 64.
const mostProposal = 256 << 10

type proposal struct {
	Epoch int64 `json:"epoch"`
	command
}

// An Outcome is a register once a request has been carried out.
type Outcome struct {
	Register
	Swapped bool       `json:"swapped"`
	Voters  []group.ID `json:"voters"`
	// Leader is set, instead, by a voter that does not lead and knows who does.
	Leader group.ID `json:"leader,omitempty"`
}

var errNoLeader = errors.New("it knows of no leader")

// Get reads a register.
func (l *Log) Get(ctx context.Context, name string) (Outcome, error) {
	return l.request(ctx, command{Name: []byte(name)})
}

// Swap sets a register if it still has an index. After an error it may have been set, or may be yet.
func (l *Log) Swap(ctx context.Context, name string, index uint64, value []byte) (Outcome, error) {
	return l.request(ctx, command{Name: []byte(name), Register: Register{value, index}})
}

// candidates returns whom to ask, the likeliest leader first.
func (l *Log) candidates() []group.ID {
	g, first := l.Group(), *l.leader.Load()
	if l.raft != nil {
		if _, leader := l.raft.LeaderWithID(); leader != "" || slices.Contains(l.Voters(), g.Self) {
			return []group.ID{cmp.Or(group.ID(leader), g.Self)}
		}
	}
	ids := slices.DeleteFunc(g.Others(), func(id group.ID) bool { return !g.Roster().Full(id) || g.IsWeak(id) })
	rank := func(id group.ID) int { return slices.Index([]bool{id == first, g.Standing(id).Up, true}, true) }
	slices.SortStableFunc(ids, func(a, b group.ID) int { return rank(a) - rank(b) })
	return ids
}

func (l *Log) request(ctx context.Context, c command) (Outcome, error) {
	request, _ := json.Marshal(proposal{l.Epoch, c}) // no field can fail
	deadline := time.Now().Add(patience)
	if time.Since(time.Unix(0, l.failedAt.Load())) < patience {
		deadline = time.Now().Add(briefly)
	}
	for ; ctx.Err() == nil && time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		for _, id := range l.candidates() {
			outcome, err := l.ask(ctx, id, request)
			if err == nil && outcome.Leader != "" {
				id = outcome.Leader
				outcome, err = l.ask(ctx, id, request)
			}
			if err == nil && outcome.Leader == "" {
				l.leader.Store(&id)
				l.failedAt.Store(0)
				return outcome, nil
			} else if time.Now().After(deadline) {
				break
			}
		}
	}
	l.failedAt.Store(time.Now().UnixNano())
	return Outcome{}, cmp.Or(ctx.Err(), l.NoQuorum(l.Voters()))
}

// NoQuorum is the error for too few of some voters.
func (l *Log) NoQuorum(voters []group.ID) error {
	names := make([]string, len(voters))
	for i, id := range voters {
		names[i] = l.Group().Name(id)
	}
	slices.Sort(names)
	return fmt.Errorf("there is no quorum: over half of %s must be within reach; bring them up or, if they are gone for good, run harmonium policy apply --new-quorum",
		cmp.Or(strings.Join(names, ", "), "the voters"))
}

func (l *Log) ask(ctx context.Context, id group.ID, request []byte) (outcome Outcome, err error) {
	ctx, cancel := context.WithTimeout(ctx, tryFor)
	defer cancel()
	answer, err := l.Group().Errand(ctx, id, link.Stall, peerwire.Errand_PROPOSE, request)
	if err == nil {
		err = json.Unmarshal(answer, &outcome)
	}
	return outcome, err
}

// Propose answers that errand.
func (l *Log) Propose(caller group.ID, request []byte) ([]byte, error) {
	var p proposal
	if len(request) > mostProposal {
		return nil, link.Refusef("its proposal is larger than the limit of 256 KiB")
	}
	if json.Unmarshal(request, &p) != nil || p.Epoch != l.Epoch || l.raft == nil {
		return nil, errNoVoter
	} else if p.Value != nil && !l.Group().Roster().Full(caller) {
		return nil, link.Refusef("only a full member can write")
	}
	if _, leader := l.raft.LeaderWithID(); leader == "" {
		return nil, errNoLeader
	} else if group.ID(leader) != l.Group().Self {
		return json.Marshal(Outcome{Leader: group.ID(leader)})
	}
	entry, _ := json.Marshal(p.command) // no field can fail
	future, done := l.raft.Apply(entry, tryFor), make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		if err != nil {
			return nil, err
		}
	case <-time.After(tryFor):
		return nil, raft.ErrEnqueueTimeout
	}
	outcome := future.Response().(Outcome)
	outcome.Voters = l.Voters()
	return json.Marshal(outcome)
}
