// Package replication is what the runtime and the replication systems ask of each other.
package replication

import (
	"context"
	"errors"
	"iter"
	"log/slog"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Options are what a system works with.
type Options struct {
	Store  store.Store
	Volume Volume
	Shim   *rpc.Client[wire.Shim]
	// Passive neither listens nor does anything of its own accord.
	Passive bool
	Log     *slog.Logger
}

// A Place is an open remote, or the peers.
type Place struct {
	Name string
	keeping.Remote
	PolicyOnly bool
}

// Volume is the runtime.
type Volume interface {
	Settings() config.Config
	// Edit changes the settings, and returns when they are in force.
	Edit(ctx context.Context, edit config.Edit) error
	// Follow returns when the settings file, as it is now, is in force.
	Follow(ctx context.Context)
	// Keeps reports whether the store itself has a copy.
	Keeps(content object.Content) bool
	// Key makes the volume's key if it has none.
	Key() (*object.Key, error)
	Places() []Place
	// Source reads content from the keepers.
	Source(ctx context.Context, content object.Content) object.Source
	// Room returns how much more the store can take within its quota once all else is contracted, how much it can take
	// at all, and the size and free space of its disk.
	Room() (lendable, most, total, free int64)
	// Moved counts bytes toward the progress that commands show.
	Moved(bytes int64)
	// Lent says that the footprint has changed.
	Lent()
	// Vanished fails while contracted files that left the store when it was not mounted have not been given up.
	Vanished(ctx context.Context) error
	// Missing counts the placeholders whose content is whole nowhere in the volume, and that no other replica holds; and
	// those whose holders are all away, which only the fellows can give.
	Missing(ctx context.Context) (items, stranded int, err error)
	// Released asks for a reclaim.
	Released()
	// Leave gives whatever depends on the peers another keeper, purges them, and closes them for good.
	Leave(ctx context.Context) error
	// Visit looks at what a remote has under another key.
	Visit(ctx context.Context, remote string, key *object.Key, look func(objects objstore.Store, dir string) error) error
	// Rekey gives a volume without items another key, and opens its places anew.
	Rekey(ctx context.Context, key *object.Key) error
	// Refill expands the most recently used items in the background, as far as the quota allows.
	Refill()

	// The rest is for sync. Own keepers are all but Replicas.

	// Owns reports whether an own keeper has a placeholder's content, in a way that grounds it.
	Owns(content object.Content) bool
	// Unsound returns those of some contents that it Owns, and that fail a quick check at every such keeper.
	Unsound(ctx context.Context, contents []object.Content) map[object.Content]bool
	// ReadOwn is keeping.Keeper.Read for those, and Node returns a node that one of them has, or nil.
	ReadOwn(ctx context.Context, reads []*object.Read)
	Node(hash object.Hash) []byte
	// Own gives an own keeper the wanted content of placeholders. With cellar, that includes those that are only there.
	Own(ctx context.Context, wanted func(object.Content) bool, cellar bool) error
	// Prefetch expands items in the background, as far as the quota allows, and Prefetched waits for that.
	Prefetch(ctx context.Context, items []int64)
	Prefetched(ctx context.Context)
	// Reconsider says that items which could not be contracted might be now.
	Reconsider()

	Keeping
}

// Keeping is the part of the runtime that policies use. A place is a remote's name, or Here.
type Keeping interface {
	// Capacity is how much the store could keep for policies, given how much of their content it has.
	Capacity(have int64) int64
	// Keep gives a place a checked copy of each content, which some shared file must have.
	Keep(ctx context.Context, place string, contents []object.Content) error
	// Evict takes contents from a place, as far as nothing needs them there. With force, it first sees to it that no
	// item does.
	Evict(ctx context.Context, place string, contents []object.Content, force bool) error
	// Enforce evicts what vetoes forbid at a remote, unless a policy holds it there. anew says that they have changed.
	Enforce(ctx context.Context, anew bool) error
	// Reroute says that promises or vetoes have changed.
	Reroute()
	// Salvage gives the store what a lost device has left of some contents at a remote.
	Salvage(ctx context.Context, theirs keeping.RemoteOptions, contents []object.Content) error
	AddRemote(ctx context.Context, name string, settings, environment map[string]string) error
	RemoveRemote(ctx context.Context, name string, force bool) ([]string, error)
}

// Here is the store itself, as a place.
const Here = ""

// ErrMoved is the doubt about an item that has lost a name meanwhile.
var ErrMoved = errors.New("it has been moved or deleted")

// Vetoes are the "none" policies, as far as they concern one store's places.
type Vetoes interface {
	// Places returns those that any of them is about.
	Places() []string
	// Barred returns those where an item must not be. Of one that it cannot make out, that is all, and doubt says why.
	// A doubt keeps an item from leaving, but is no reason to give up a backup of it.
	Barred(ctx context.Context, item int64, names [][]byte, size int64) (places []string, doubt error)
	// Unknown is why the policies cannot be read, if so. Then every item is in doubt.
	Unknown() error
	// Digest changes with them.
	Digest() int64
}

// Replicas is the other devices that sync, as far as they have shared content.
type Replicas interface {
	Holder
	// Give asks for holds that let the store's own copies go. Those must be gone, or stay, by done.
	Give(ctx context.Context, contents []object.Content) (given func(object.Content) bool, done func())
	// Held reports whether another replica has granted a hold on some content, and whether such a one is up.
	Held(content object.Content) (held, up bool)
	// Binds reports whether a policy has placed some content at a place, and Bound lists those.
	Binds(place string, content object.Content) bool
	Bound(place string) []object.Content
}

// Reader is the part of keeping.Keeper that only reads.
type Reader interface {
	Name() string
	Read(ctx context.Context, reads []*object.Read)
	Knows(content object.Content) bool
}

// Holder is the part that stores nothing.
type Holder interface {
	Reader
	Holds(content object.Content) bool
	NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker
}

// System is the group and the backups of one store.
type System interface {
	// OpenPeers is keeping.Remotes.Open for config.Peers.
	OpenPeers(options keeping.RemoteOptions) (Peers, error)
	// Run serves the store's devices socket, and does the background work, until ctx ends.
	Run(ctx context.Context) error
	// Follow says that the settings have changed.
	Follow()
	// Pause returns when no backup is using a place, and none begins until resume.
	Pause() (resume func())
	// Spare returns what the backups need at a place. Until done, they come to need no more. If it is not ok, nothing
	// may be reclaimed there, and Volume.Released is called later.
	Spare(place string) (needed iter.Seq[object.Content], done func(), ok bool)
	// CheckDisposable fails if a place has a backup that the store could not make again. It needs a Pause.
	CheckDisposable(ctx context.Context, place string) error
	// Supersede fails unless the newest backup at a remote, if it has any, is this store's. It makes one if backups are on.
	Supersede(ctx context.Context, remote string) error
	// Replicas returns nil while the volume does not sync.
	Replicas() Replicas
	// Vetoes returns nil if there are none.
	Vetoes() Vetoes
	// Shelf is the back end of a remote whose URL names a member.
	Shelf(device string) objstore.Store
	// Mirror is for any remote, since it may come to be that of the cloudlet.
	Mirror(remote string) object.Mirror
	// Fellows reads from the cloudlets of other members. It grounds nothing, and is nil while there is none.
	Fellows() Holder
	// LentBytes is what the store keeps for others.
	LentBytes() int64
	// Attention lists what needs the user's.
	Attention() []string
}

// Peers is the other devices as a keeper. What a batch commits, or a binding checker passes, has a hold.
type Peers interface {
	keeping.Remote
	// Ground comes before each reclaim, with the content of the placeholders, and whether no other keeper has it.
	Ground(placeholders object.Live)
	// Grounds reports whether all of some content has a hold.
	Grounds(content object.Content) bool
	// CopyNow makes the copies that are lacking, without laziness. It returns why some could not be made.
	CopyNow(ctx context.Context) error
	// Away names the members that are out of reach.
	Away() []string
}
