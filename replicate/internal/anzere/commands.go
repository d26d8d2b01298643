package anzere

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// adviseStall is how long the coordinator may take to survey and plan.
const adviseStall = 10 * time.Minute

var errNoCoordinator = errors.New("no device within reach can coordinate: that takes a full member on mains power that syncs without a filter, and does not have weak=true")

// advise answers that errand. After a "+" come a file's path, a zero byte and its text.
func (r *replica) advise(ctx context.Context, request []byte) ([]byte, error) {
	policies, err := r.g.Policies().Policies, r.g.Policies().Unread
	path, text, proposed := strings.Cut(strings.TrimPrefix(string(request), "+"), "\x00")
	if proposed {
		policies, err = config.ParsePolicies(link.Printable(path), text)
	}
	if err != nil {
		return nil, err
	} else if !r.f.SeesAll(r.g.Self) {
		return nil, errNoCoordinator
	}
	r.Member().Probe(ctx)
	v := r.gather(ctx, policies.Senses(), true)
	if proposed {
		if err := policies.CheckNames(r.f.TagKeys(), r.attributeNames(v)); err != nil {
			return nil, err
		}
	}
	outlook, err := v.outlook(policies)
	if err != nil {
		return nil, err
	}
	report := outlook.Report()
	if report.Coordinator = r.g.Name(r.g.Self); !proposed {
		report.Problems = append(report.Problems, slices.Concat(v.problems, r.problems(func(about string) bool { return about != planning && isCoordinators(about) }))...)
		if report.Settled = report.Settled && !v.busy; !report.Settled {
			r.replan()
		}
	}
	return json.Marshal(report)
}

func (r *replica) attributeNames(v *view) []string {
	names := slices.Clone(usual)
	attributes := func(all []string) {
		for _, attribute := range all {
			key, _, _ := strings.Cut(attribute, "=")
			names = append(names, key)
		}
	}
	for _, p := range v.places {
		attributes(p.Attributes)
	}
	for _, id := range append(r.g.Others(), r.g.Self) {
		names = append(names, rule.Latency+"."+r.g.Name(id))
		attributes(r.g.Attributes(id))
	}
	return slices.Compact(slices.Sorted(slices.Values(names)))
}

// ask has the coordinator report, once this device's own changes have versions.
func (p *Planner) ask(ctx context.Context, request string) (string, error) {
	r, err := p.replica()
	if err != nil {
		return "", err
	} else if p.Passive {
		return "", errors.New("policies work only while the volume is mounted")
	} else if err := r.f.Publish(ctx); err != nil {
		return "", err
	}
	for try := 0; ; try++ {
		r.Member().Probe(ctx)
		r.f.Meet(ctx)
		coordinator := r.coordinator()
		if coordinator == "" {
			return "", errNoCoordinator
		}
		answer, err := r.g.Errand(ctx, coordinator, adviseStall, peerwire.Errand_ADVISE, []byte(request))
		if _, silent := errors.AsType[group.Unanswered](err); !silent || try == 2 {
			return string(answer), err
		}
	}
}

// Plan reports what some policies would do.
func (p *Planner) Plan(ctx context.Context, path, text string) (string, error) {
	if _, err := config.ParsePolicies(path, text); err != nil {
		return "", err
	}
	return p.ask(ctx, "+"+path+"\x00"+text)
}

// Status reports on those in force.
func (p *Planner) Status(ctx context.Context) (string, error) { return p.ask(ctx, "") }

// Text is that of those in force.
func (p *Planner) Text() (string, error) {
	g := p.group()
	if g == nil {
		return "", errors.New("policies are a group's, and networking is off; turn it on with harmonium peer start")
	}
	stated, _ := g.Roster().Policies()
	return cmp.Or(stated, new(peerwire.Policies)).Text, nil
}

// Apply puts policies in force, on the members within reach at once.
func (p *Planner) Apply(ctx context.Context, path, text string, newQuorum bool) error {
	r, err := p.replica()
	if err != nil {
		return err
	} else if !r.g.Roster().Full(r.g.Self) {
		return errors.New("only a full member can apply policies; run this on one")
	} else if _, err := p.Plan(ctx, path, text); err != nil {
		return err
	}
	parsed, _ := config.ParsePolicies(path, text)
	stated, before := &peerwire.Policies{Text: text}, r.g.Policies()
	if parsed.Orders() && before.Epoch != 0 && !newQuorum {
		stated.Epoch, stated.Founders = before.Epoch, before.Founders
	} else if parsed.Orders() {
		stated.Epoch = 1 + rand.Int64N(math.MaxInt64-1)
		stated.Founders = slices.DeleteFunc(r.f.Voters(), func(id group.ID) bool { return newQuorum && !r.g.Standing(id).Up })
	}
	if err := r.g.SetPolicies(stated); err != nil {
		return err
	}
	r.g.Announce(ctx)
	r.tellAll(ctx)
	return r.f.FollowPolicies(ctx)
}
