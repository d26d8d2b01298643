package harmkv

import (
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// A read of a resident derived value touches neither its node nor the graph, each of which is several cache misses.

type access struct{ item, at int64 }

// mostReads bounds items.reads while the upkeep is busy.
const mostReads = 1 << 16

// freshness remembers, as fingerprints, which values the graph has found up to date, and in which epoch.
type freshness [1 << 16]atomic.Uint64

// fresh reports whether a resident value is up to date.
func (db *DB) fresh(rec layout.Record) bool {
	const odd = 0x9e3779b97f4a7c15
	slot := &db.freshness[uint64(rec.Item)%uint64(len(db.freshness))]
	fingerprint := (uint64(rec.Item) ^ binary.LittleEndian.Uint64(rec.Content.Hash[:])) + uint64(db.graph.Epoch())*odd
	if slot.Load() == fingerprint {
		return true
	} else if !db.graph.Fresh(rec.Item, rec.Content) {
		return false
	}
	slot.Store(fingerprint)
	return true
}

// read takes note of an access to a plain value.
func (is *items) read(key []byte, size int) {
	is.mu.Lock()
	defer is.mu.Unlock()
	if n := is.byKey[string(key)]; n != nil {
		is.touch(n, is.now())
	} else {
		is.addLoose(key, size, is.now())
	}
}

// readRecord takes note of an access to a value that has a record.
func (is *items) readRecord(item int64) {
	is.mu.Lock()
	is.reads = append(is.reads, access{item, is.now()})
	full := len(is.reads) >= mostReads
	is.mu.Unlock()
	if full {
		is.catchUp()
	}
}

// catchUp gives the nodes their accesses, and moves the clock on.
func (is *items) catchUp() {
	is.mu.Lock()
	reads := is.reads
	is.reads, is.clock = nil, max(is.clock, time.Now().UnixNano())
	is.mu.Unlock()
	for some := range slices.Chunk(reads, 64) {
		is.mu.Lock()
		for _, read := range some {
			if n := is.byID[read.item]; n != nil {
				is.touch(n, read.at)
			}
		}
		is.mu.Unlock()
	}
}

// now keeps accesses in order, and costs less than the time would. It needs mu.
func (is *items) now() int64 {
	is.clock++
	return is.clock
}

// touch needs mu.
func (is *items) touch(n *node, at int64) {
	if n.usedAt, n.hits = max(n.usedAt, at), n.hits+1; n.reported && !n.touched {
		if n.touched, is.used = true, append(is.used, n); len(is.used) == 1 {
			wake.Signal(is.changes)
		}
	}
}
