// Package motifs defines what the runtime asks of a template. Most programs need only Template. The built-in templates
// are in the packages below it.
package motifs

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/object"
)

type (
	// Content names an item's bytes by their hash and size.
	Content = object.Content
	// Source is an item's bytes, chunk by chunk.
	Source = object.Source
	// Read asks for one chunk of some content.
	Read = object.Read
	// Live is the content that a keeper must not lose.
	Live = object.Live
	// Indexes is a table in the catalog that a keeper may use as a cache.
	Indexes = object.Indexes
	// Guard keeps parity for the packs in the store.
	Guard = object.Guard
	// Rigour is how hard a checker looks.
	Rigour = object.Rigour
)

const (
	// Quick may trust a copy that is far away if it exists.
	Quick = object.Quick
	// Binding is enough for another copy to be deleted.
	Binding = object.Binding
	// Deep regenerates every byte.
	Deep = object.Deep
)

var (
	// ErrBatch wraps an error that has ended a whole batch, as opposed to one that concerns a single item.
	ErrBatch = object.ErrBatch
	// ErrDamaged marks a copy that is wrong or missing, as opposed to out of reach.
	ErrDamaged = object.ErrDamaged
	// ErrAbsent is the ErrDamaged of a keeper that has no copy at all.
	ErrAbsent = object.ErrAbsent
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
	Read(ctx context.Context, reads []*Read)
	// Knows says at once whether the keeper may have the content. Holds says whether it has all of it, as far as it
	// can tell without looking at the copies.
	Knows(content Content) bool
	Holds(content Content) bool
	// NewChecker returns a checker that looks at the copies as they are now.
	NewChecker(ctx context.Context, rigour Rigour) Checker
	// Reclaim frees the space of content that is not live. With eager, it works harder for less.
	Reclaim(ctx context.Context, live Live, eager bool) error
	// Untidy reports whether a reclaim would help even if no more content has died.
	Untidy() bool
	// Repair rebuilds the keeper's knowledge from the copies themselves, and says what it did.
	Repair(ctx context.Context) ([]string, error)
	// Bytes is what the copies take.
	Bytes() int64
	// Problems lists what needs the user's attention.
	Problems() []error
}

// A Checker finds out whether content can be regenerated.
type Checker interface {
	// Check says where the content's copies are, or why it cannot come back.
	Check(content Content) (copies []string, err error)
}

// A Batch stores content. None of it is proven until Commit has returned nil. It must end with Commit or Abort.
type Batch interface {
	Checker
	// Add stores the source. A keeper on the store's own disk fails with NoGain if that would take about worth bytes
	// or more. 0 always stores.
	Add(source Source, worth int64) (Content, error)
	Commit() error
	Abort()
}
