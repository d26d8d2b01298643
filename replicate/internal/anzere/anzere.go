// Package anzere carries out a group's placement policies. Every replica reports its places and follows orders; one of
// them coordinates. It follows Riva et al., "Policy Expressivity in the Anzere Personal Cloud" (2011), and
// docs/papers.md says where it differs.
//
// No order can lose content, whoever gives it: the runtime gives up a copy only as it would for a contraction.
package anzere

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/folder"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	lookEvery = time.Second
	// Without news a plan is made so often, and while policies ask about latency or free space.
	planEvery, senseEvery = 5 * time.Minute, 20 * time.Second
	// retryAfter is how soon an order that has failed is given again. It grows up to planEvery.
	retryAfter = 2 * time.Second
	// idleness is how many times longer than a survey took the next one waits.
	idleness = 4
)

// Options are what the planner works with.
type Options struct {
	replication.Options
	// Member returns the last one that has opened, and Folder the replica. Either may return nil.
	Member func() *member.Member
	Folder func() *folder.Folder
}

// Planner is one store's part.
type Planner struct {
	Options
	shim *rpc.Client[wire.Folder]
	// asked says that another device wants a new plan, and wake that it is time to look.
	asked atomic.Bool
	wake  chan struct{}
	// acting is held for an order, and for other work on the promises and the acquisitions.
	acting *semaphore.Weighted
	// stopping says that sync is, so that the device offers no place.
	stopping atomic.Bool
	// enforced is the digest of the vetoes that have last been enforced.
	enforced  atomic.Int64
	auditedAt atomic.Int64
	// surveying is held for a round of surveys, and guards passed, which has the digests that others have been given.
	surveying sync.Mutex
	passed    map[[2]group.ID]int64
	// remembering guards surveys.
	remembering sync.Mutex
	surveys     map[group.ID]*peerwire.Survey

	mu sync.Mutex
	// troubles are by what they are about, and failedOffers says until when an offer is not made.
	troubles     map[string]error
	failedOffers map[string]time.Time
	latencies    map[string][]float64
}

// New starts nothing.
func New(o Options) *Planner {
	return &Planner{
		Options: o, shim: rpc.Folder(o.Store.FolderSocket()), wake: make(chan struct{}, 1), acting: semaphore.NewWeighted(1), surveys: map[group.ID]*peerwire.Survey{},
		passed: map[[2]group.ID]int64{}, troubles: map[string]error{}, failedOffers: map[string]time.Time{}, latencies: map[string][]float64{},
	}
}

// A replica is the planner while the device is a member that syncs.
type replica struct {
	*Planner
	f *folder.Folder
	g *group.Group
}

func (p *Planner) group() *group.Group {
	if m := p.Member(); m != nil && !m.Closed() {
		return m.Device.Group
	}
	return nil
}

func (p *Planner) replica() (*replica, error) {
	if g, f := p.group(), p.Folder(); g != nil && f != nil && g.Roster().Reads(g.Self) {
		return &replica{p, f, g}, nil
	}
	return nil, errors.New("policies place the files that sync, and this device does not; run harmonium sync start")
}

// Run does the background work until ctx ends.
func (p *Planner) Run(ctx context.Context) {
	defer p.shim.Close()
	var beside sync.WaitGroup
	defer beside.Wait()
	beside.Go(func() { p.keepVetoes(ctx) })
	var s schedule
	for wake.Sleep(ctx, lookEvery, p.wake) {
		if r, err := p.replica(); err == nil && r.g.Policies().Digest != 0 {
			r.look(ctx, &s)
		}
	}
}

// replan asks for a round.
func (p *Planner) replan() {
	p.asked.Store(true)
	wake.Signal(p.wake)
}

func (p *Planner) trouble(about string, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err == nil || errors.Is(err, context.Canceled) {
		delete(p.troubles, about)
		return
	}
	if last := p.troubles[about]; last == nil || last.Error() != err.Error() {
		p.Log.Warn("policies are not met", "cause", err)
	}
	p.troubles[about] = err
}

// problems returns the troubles whose subjects are wanted.
func (p *Planner) problems(wanted func(about string) bool) (lines []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, about := range slices.Sorted(maps.Keys(p.troubles)) {
		if wanted(about) {
			lines = append(lines, p.troubles[about].Error())
		}
	}
	return lines
}

// Attention lists what needs the user's.
func (p *Planner) Attention() []string { return p.problems(func(string) bool { return true }) }

// Errand is device.Errands.
func (p *Planner) Errand(ctx context.Context, caller group.ID, errand peerwire.Errand, request []byte) ([]byte, error) {
	r, err := p.replica()
	switch {
	case err != nil:
		return nil, fmt.Errorf("it does not sync (%w)", objstore.ErrNotFound)
	case errand == peerwire.Errand_REPLAN:
		p.replan()
		return nil, r.f.FollowPolicies(ctx)
	case errand == peerwire.Errand_ADVISE:
		return r.advise(ctx, request)
	case errand == peerwire.Errand_CONSENT, errand == peerwire.Errand_PROPOSE, errand == peerwire.Errand_TAKE:
		return r.f.Errand(ctx, caller, errand, request)
	case !r.g.Roster().Full(caller):
		return nil, link.Refusef("only a full member can coordinate")
	case errand == peerwire.Errand_SURVEY:
		return r.answerSurvey(ctx, request)
	case errand == peerwire.Errand_REMEMBER:
		return nil, r.hear(request)
	case errand == peerwire.Errand_ORDER:
		return nil, r.obey(ctx, caller, request)
	}
	return nil, link.Refusef("it does not know that errand; upgrade harmonium there")
}
