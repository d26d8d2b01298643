package group

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// Policies are the group's. They never change.
type Policies struct {
	*config.Policies
	// Digest is 0 if none have ever been applied.
	Digest   int64
	Epoch    int64
	Founders []ID
	// Unread is why they are empty, although there are some.
	Unread error
}

// Policies returns those in force.
func (g *Group) Policies() *Policies {
	stated, digest := g.Roster().Policies()
	if last := g.parsed.Load(); last != nil && last.Digest == digest {
		return last
	}
	p := &Policies{Policies: new(config.Policies), Digest: digest}
	if stated != nil {
		p.Epoch, p.Founders = stated.Epoch, stated.Founders
		if parsed, err := config.ParsePolicies("the group's policies", stated.Text); err == nil {
			p.Policies = parsed
		} else if errors.Is(err, newer.Err) {
			p.Unread = fmt.Errorf("%w on this device", err)
		} else { // the device that applied them could read them
			p.Unread = fmt.Errorf("%w; %w on this device", err, newer.Err)
		}
	}
	g.parsed.Store(p)
	return p
}

// SetPolicies puts others in force.
func (g *Group) SetPolicies(p *peerwire.Policies) error {
	return g.declare(func(r *roster.Roster) *peerwire.Statement {
		s := r.Next(peerwire.Kind_POLICIES, g.Self)
		s.Policies = p
		return s
	})
}

// Attributes are those that a policy can ask any device about, each KEY=VALUE.
func (g *Group) Attributes(id ID) []string {
	d := g.Roster().Device(id)
	if d == nil {
		return nil
	}
	return append(slices.Clip(d.Card.Attributes), config.Name+"="+d.Name())
}

// IsWeak reports whether a device has been declared unfit to coordinate or to vote.
func (g *Group) IsWeak(id ID) bool {
	weak, _ := g.Flag(id, "weak")
	return weak
}

// Flag returns an attribute that is true or false, and whether the device has declared it.
func (g *Group) Flag(id ID, key string) (set, declared bool) {
	value := strings.ToLower(config.AttributeOf(g.Attributes(id), key))
	return slices.Contains([]string{"true", "yes", "1"}, value), value != ""
}

// Errand makes one of those calls.
func (g *Group) Errand(ctx context.Context, id ID, stall time.Duration, errand peerwire.Errand, request []byte) (answer []byte, err error) {
	err = g.Call(ctx, id, stall, func(c *link.Client) (err error) {
		c.Attach(request, nil)
		if err = c.Errand(ctx, errand); err == nil {
			answer, err = c.ReceiveAll()
		}
		return err
	})
	return answer, err
}
