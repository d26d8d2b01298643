// Package supply moves shared content between replicas, chunk by chunk. It needs no packs: any device that has some
// content serves it from its files or its keepers, and the reader checks each blob against the content's hash.
package supply

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/journal"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	// A key of the journal is nodePrefix, the hash of a content and that of a node of its tree.
	nodePrefix = "node/"
	// mostCached bounds the nodes in memory, each of which may have 68 KiB.
	mostCached = 64
)

// Options are what a supply works with.
type Options struct {
	Volume   replication.Volume
	Shim     *rpc.Client[wire.Folder]
	Ledger   *holds.Ledger
	Promises *holds.Promises
	DB       *journal.DB
	// Device returns the one that networking runs, or last ran.
	Device func() *device.Device
	// Replicas returns the members that are known to sync.
	Replicas func() []roster.ID
}

// Supply is the keeper of what other replicas hold. It is safe for concurrent use.
type Supply struct {
	Options

	mu    sync.Mutex
	batch *journal.Batch
	nodes map[object.Hash][]byte
	// forebears has, for the content of an edit, that which it replaced.
	forebears map[object.Content]object.Content
	// chunks says where each chunk of one forebear is.
	chunks   map[object.Hash]int64
	chunksOf object.Content
	// favourite has last delivered.
	favourite roster.ID
}

// New makes no call.
func New(o Options) *Supply {
	return &Supply{Options: o, batch: o.DB.NewBatch(), nodes: map[object.Hash][]byte{}, forebears: map[object.Content]object.Content{}}
}

func nodeKey(content object.Content, hash object.Hash) string {
	return nodePrefix + string(content.Hash[:]) + string(hash[:])
}

// Learn keeps the nodes of some content's tree. They can be made again, so a failure to do that is none.
func (s *Supply) Learn(content object.Content, nodes map[object.Hash][]byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for hash, node := range nodes {
		s.batch.Put(nodeKey(content, hash), node)
	}
	_ = s.batch.Commit()
}

// Forget undoes Learn and Descends.
func (s *Supply) Forget(contents []object.Content) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, content := range contents {
		if delete(s.forebears, content); content.Size > object.ChunkSize {
			for hash := range s.batch.All(nodePrefix + string(content.Hash[:])) {
				s.batch.Put(nodePrefix+string(content.Hash[:])+hash, nil)
			}
		}
	}
	_ = s.batch.Commit() // what fails goes with the next commit
}

// Descends says that some content is an edit of another, and so may have its chunks.
func (s *Supply) Descends(content, forebear object.Content) {
	if content.Size > object.ChunkSize && forebear.Size > object.ChunkSize {
		s.mu.Lock()
		defer s.mu.Unlock()
		if older, known := s.forebears[forebear]; known && !s.Ledger.Standing(forebear).Own {
			forebear = older
		}
		s.forebears[content] = forebear
	}
}

// ownNode returns nil for one that the device does not have.
func (s *Supply) ownNode(content object.Content, hash object.Hash) []byte {
	s.mu.Lock()
	node := s.nodes[hash]
	s.mu.Unlock()
	if node != nil {
		return node
	} else if node = s.DB.Get(nodeKey(content, hash)); node == nil {
		node = s.Volume.Node(hash)
	}
	if object.Sum(node) != hash {
		return nil
	}
	s.cache(hash, node)
	return node
}

func (s *Supply) cache(hash object.Hash, node []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.nodes) == mostCached {
		clear(s.nodes)
	}
	s.nodes[hash] = node
}

// readOwn fills what the device's files or keepers have, and returns the other reads. Only keepers check what they give.
func (s *Supply) readOwn(ctx context.Context, reads []*object.Read, keepers bool) (rest []*object.Read) {
	for len(reads) > 0 {
		var some []*object.Read
		some, reads = nextCall(reads)
		ranges := make([]*wire.Range, len(some))
		for i, r := range some {
			ranges[i] = &wire.Range{Hash: r.Content.Hash[:], Size: r.Content.Size, Offset: r.Offset, Length: int32(len(r.Dst))}
		}
		if s.Shim.Do(ctx, func(shim wire.Folder, window []byte) error {
			spans, err := shim.ReadShared(ctx, ranges)
			for i, span := range spans[:min(len(spans), len(some))] {
				if span.Error != nil {
					rest = append(rest, some[i])
				} else {
					copy(some[i].Dst, window)
				}
				window = window[len(some[i].Dst):]
			}
			return err
		}) != nil {
			rest = append(rest, some...)
		}
	}
	if len(rest) == 0 || !keepers {
		return rest
	}
	s.Volume.ReadOwn(ctx, rest)
	return slices.DeleteFunc(rest, func(r *object.Read) bool {
		if r.Err == nil && r.Zeros > 0 {
			clear(r.Dst)
		}
		return r.Err == nil
	})
}

// nextCall splits off as many reads as fit in one.
func nextCall[R interface{ Length() int }](reads []R) (some, rest []R) {
	n := 0
	for bytes := 0; n < min(len(reads), device.MostWants) && bytes+reads[n].Length() <= device.MostWanted; n++ {
		bytes += reads[n].Length()
	}
	return reads[:n], reads[n:]
}

// Blobs answers another replica, whose wants the device has checked. It asks no third one.
func (s *Supply) Blobs(ctx context.Context, wants []*peerwire.Want, dst []byte) []int32 {
	ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	blobs, room := make([][]byte, len(wants)), dst
	var reads []*object.Read
	wantOf := map[*object.Read]int{}
	for i, want := range wants {
		content, _ := object.DecodeContent(want.Content)
		if length := content.ChunkLength(want.Offset); want.Node == nil {
			read := &object.Read{Content: content, Offset: want.Offset, Dst: room[:length:length]}
			reads, wantOf[read], blobs[i], room = append(reads, read), i, read.Dst, room[length:]
		} else if len(want.Node) == len(object.Hash{}) {
			blobs[i], room = s.makeNode(ctx, content, object.Hash(want.Node)), room[object.MostNode:]
		}
	}
	for _, read := range s.readOwn(ctx, reads, true) {
		blobs[wantOf[read]] = nil
	}
	lengths := make([]int32, len(wants))
	for i, blob := range blobs {
		if lengths[i] = int32(len(blob)); len(blob) > 0 && &blob[0] != &dst[0] {
			copy(dst, blob)
		}
		dst = dst[len(blob):]
	}
	return lengths
}

// makeNode works out the tree of a resident file whose nodes were not kept.
func (s *Supply) makeNode(ctx context.Context, content object.Content, hash object.Hash) []byte {
	if node := s.ownNode(content, hash); node != nil || hash != content.Hash {
		return node
	}
	nodes := map[object.Hash][]byte{}
	source := object.ReadThrough(context.WithoutCancel(ctx), func(ctx context.Context, reads []*object.Read) {
		for _, read := range s.readOwn(ctx, reads, false) {
			read.Err = object.ErrAbsent
		}
	}, content, make([]byte, object.ChunkSize))
	found, err := object.Identify(source, func(hash object.Hash, node []byte) { nodes[hash] = bytes.Clone(node) })
	if err != nil || found != content {
		return nil
	}
	s.Learn(content, nodes)
	return nodes[hash]
}
