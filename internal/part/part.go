// Package part lets a program hand the runtime what it is made of without seeing those interfaces, so that they can change.
package part

import (
	"context"
	"net"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
)

// Set is what a runtime is made of. Programs written for any release give only the first three, so the rest must be optional.
type Set struct {
	// OpenKeeper opens the template that applies to every item, given its directory, its table in the catalog, and
	// what keeps its parity.
	OpenKeeper func(dir string, indexes object.Indexes, guard object.Guard) (keeping.Keeper, error)
	// Remotes is the template for the remotes in the settings.
	Remotes keeping.Remotes
	// Replicate opens the store's group and its backups.
	Replicate func(replication.Options) replication.System

	// Programs has the templates that do not run in the runtime's own process.
	Programs  job.Finder
	Dashboard Dashboard
	// Passive only answers calls. It contracts, expands and reclaims nothing of its own accord, and has no quota.
	Passive bool
}

// A Dashboard serves a store's until ctx ends, to those who have the token.
type Dashboard = func(ctx context.Context, store string, listener net.Listener, token string) error

// A Part fills in some of a Set. Users' programs hold it, so it has no exported field or method.
type Part struct{ fit func(*Set) }

// New returns the part that fit fills in.
func New(fit func(*Set)) Part { return Part{fit} }

// Assemble puts parts together. A later one overrides an earlier one.
func Assemble(parts ...Part) (s Set) {
	for _, p := range parts {
		if p.fit != nil {
			p.fit(&s)
		}
	}
	return s
}
