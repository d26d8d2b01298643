package motifs

import (
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
)

// RemoteOptions say which remote to open, and for whom.
type RemoteOptions struct {
	// Store is the absolute path of the store, which has the key and what is remembered of each remote.
	Store  string
	Remote config.Remote
	// Stall is how long a request may go without progress.
	Stall   time.Duration
	Indexes Indexes
	// Changed is called, from any goroutine, when the remote has become usable or has been found to lack something.
	Changed func()
}

// Remotes is the template for keepers outside the store.
type Remotes interface {
	// Enrol checks that a place can be used, and remembers how to log in there from the user's environment.
	// With fresh it prepares the place. Otherwise the volume's objects must be there already.
	Enrol(ctx context.Context, options RemoteOptions, environment map[string]string, fresh bool) error
	// Open returns at once, and keeps the remote connected in the background. What goes wrong shows in Health.
	Open(options RemoteOptions) (Remote, error)
}

// A Remote is a keeper that may be out of reach.
type Remote interface {
	Keeper
	Health() Health
	// Probe brings Health up to date, as far as it can before ctx ends.
	Probe(ctx context.Context)
	// Resync has the remote look, soon, for packs that have gone or come back.
	Resync()
	// SharedBytes is in packs that the store has from the one that it was copied from.
	SharedBytes() int64
	// TakeOver makes this store the owner of what it shares with copies of itself, which are then stranded.
	TakeOver(ctx context.Context) error
	// Purge deletes all that the store has there and no copy of the store needs.
	Purge(ctx context.Context) error
	// Close must come before another remote of the same name is opened. With forget, it drops the credentials.
	Close(forget bool)
}

// Health is how a remote is doing.
type Health struct {
	// Reading and Writing are what stands in the way of each, or nil.
	Reading, Writing error
	// Connecting says that the first contact has been neither made nor given up.
	Connecting bool
}

// Unreachable is the error of a remote that cannot be used at present.
type Unreachable struct {
	Message string
	// Until is how long the outage is worth waiting out. It counts from its start, so that only the first reads wait.
	Until time.Time
}

func (u *Unreachable) Error() string { return u.Message }
