package keeping

import (
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Claims is the one directory inside a volume's at a remote.
const Claims = "claims"

// RemoteOptions say which remote to open, and for whom.
type RemoteOptions struct {
	// Store is the absolute path of the store, which has the key and what is remembered of each remote.
	Store  string
	Remote config.Remote
	// Stall is how long a request may go without progress.
	Stall   time.Duration
	Indexes object.Indexes
	// Key, if set, takes the place of the store's, for Enrol and Visit.
	Key *object.Key
	// Site, if set, takes the place of the remote's name in that of the volume's directory there, for Visit.
	Site string
	// Backend serves a remote whose URL names a member of the group.
	Backend objstore.Store
	// Mirror, if set, has the peers' copies while the remote is that of a cloudlet.
	Mirror object.Mirror
	// Changed is called, from any goroutine, when the remote has become usable or has been found to lack something.
	Changed func()
}

// An Enrolment says what Enrol expects of a place.
type Enrolment int

const (
	// Fresh prepares the place.
	Fresh Enrolment = iota
	// Renewed is the place that the remote has had.
	Renewed
	// Moved is another place, which must have every pack that the remote is known to have.
	Moved
)

// Remotes is the template for keepers outside the store.
type Remotes interface {
	// Enrol checks that a place can be used, and remembers how to log in there from the user's environment.
	// Without one it logs in as before.
	Enrol(ctx context.Context, options RemoteOptions, environment map[string]string, kind Enrolment) error
	// Enrolled returns the URL of each remote that the store has enrolled and not forgotten, by name.
	Enrolled(store string) map[string]string
	// Visit shows look the volume's directory at an enrolled remote, and changes nothing.
	Visit(ctx context.Context, options RemoteOptions, look func(objects objstore.Store, dir string) error) error
	// Open returns at once, and keeps the remote connected in the background. What goes wrong shows in Health.
	Open(options RemoteOptions) (Remote, error)
}

// A Remote is a keeper that may be out of reach.
type Remote interface {
	Keeper
	Health() Health
	// Probe brings Health up to date, as far as it can before ctx ends.
	Probe(ctx context.Context)
	// Relearn takes in every pack that is there, whoever wrote it. RelearnSoon has that done in the background.
	Relearn(ctx context.Context) error
	RelearnSoon()
	// Limit sets the bytes a second, for transfers under way too. 0 is no limit.
	Limit(upload, download int64)
	// Directory is the name of the volume's directory there.
	Directory() string
	// Objects has that directory. Names in it that do not end in .pack are free for other uses.
	Objects() objstore.Store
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
