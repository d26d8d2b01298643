// Package motifs defines what the runtime asks of a template. The templates themselves are in the packages below it.
package motifs

import (
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/internal/object"
)

type (
	// Content names an item's bytes by their hash and size.
	Content = object.Content
	// Source is an item's bytes, chunk by chunk.
	Source = object.Source
	// Live is the content that a keeper must not lose.
	Live = object.Live
	// Indexes is a table in the catalog that a keeper may use as a cache.
	Indexes = object.Indexes
)

// ErrBatch wraps an error that has ended a whole batch, as opposed to one that concerns a single item.
var ErrBatch = errors.New("the batch failed")

// NoGain is the error for an item whose copy would take about as much disk as the item does.
type NoGain struct {
	// Fingerprint is equal for items that are probably equal. Two such items gain by sharing a copy.
	Fingerprint uint64
}

func (NoGain) Error() string { return "it does not shrink" }

// A Keeper is a template that applies to any item, because it keeps a copy of the content.
//
// ReadChunk, DiskBytes, Fragmented and Problems may run beside anything. The caller runs the rest one at a time.
type Keeper interface {
	Name() string
	// Begin starts storing content.
	Begin() Batch
	// ReadChunk fills dst with the chunk at offset, checked against the content's hash. If that chunk is all zeros,
	// it leaves dst alone and returns how many bytes from offset are.
	ReadChunk(content Content, offset int64, dst []byte) (zeros int64, err error)
	// NewChecker returns a checker that reads the copies as they are now. A deep one regenerates every byte.
	NewChecker(deep bool) Checker
	// Reclaim frees the space of content that is not live. With eager, it works harder for less.
	Reclaim(ctx context.Context, live Live, eager bool) error
	// Fragmented reports whether a reclaim would help even if all content is live.
	Fragmented() bool
	// Repair rebuilds the keeper's knowledge from the copies themselves, and says what it did.
	Repair() ([]string, error)
	// DiskBytes is the keeper's part of the footprint.
	DiskBytes() int64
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
	// Add stores the source. It fails with NoGain if that would take about worth bytes or more; 0 always stores.
	Add(source Source, worth int64) (Content, error)
	Commit() error
	Abort()
}
