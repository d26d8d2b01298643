// Package keeping defines what the runtime asks of a keeper: a template that keeps a copy of the content.
package keeping

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// NoGain is the error for an item whose copy would take about as much disk as the item does.
type NoGain struct {
	// Fingerprint is equal for items that are probably equal. Two such items gain by sharing a copy.
	Fingerprint uint64
}

func (NoGain) Error() string { return "it does not shrink" }

// A Keeper is a template that applies to any item, because it keeps a copy of the content.
// The caller runs batches, Reclaim and Repair one at a time. The rest may run beside anything.
type Keeper interface {
	Name() string
	// Begin starts storing content.
	Begin(ctx context.Context) Batch
	// Read regenerates chunks, and checks them against the content's hash.
	Read(ctx context.Context, reads []*object.Read)
	// Knows says at once whether the keeper may have the content. Holds says whether it has all of it, as far as it
	// can tell without looking at the copies.
	Knows(content object.Content) bool
	Holds(content object.Content) bool
	// NewChecker returns a checker that looks at the copies as they are now.
	NewChecker(ctx context.Context, rigour object.Rigour) Checker
	// Reclaim frees the space of content that is not live. With eager, it works harder for less.
	Reclaim(ctx context.Context, live object.Live, eager bool) error
	// Untidy reports whether a reclaim would help even if no more content has died.
	Untidy() bool
	// Repair rebuilds the keeper's knowledge from the copies themselves, and says what it did.
	Repair(ctx context.Context) ([]string, error)
	// Bytes is what the copies take.
	Bytes() int64
	// Problems lists what needs the user's attention.
	Problems() []error

	// The rest are those of object.Repo, which every keeper is built on.

	Packs() map[string]int64
	Node(hash object.Hash) []byte
	Scrub(ctx context.Context, name string, share float64, pace objstore.Pace) (object.Verdict, error)
	Spoilt(content object.Content) bool
	Shun(content object.Content)
	ShunAll()
}

// A Checker finds out whether content can be regenerated.
type Checker interface {
	// Check says where the content's copies are, or why it cannot come back.
	Check(content object.Content) (copies []string, err error)
}

// A Batch stores content. None of it is proven until Commit has returned nil. It must end with Commit or Abort.
type Batch interface {
	Checker
	// Add stores the source. A keeper on the store's own disk fails with NoGain if that would take about worth bytes
	// or more. 0 always stores.
	Add(source object.Source, worth int64) (object.Content, error)
	Commit() error
	Abort()
}
