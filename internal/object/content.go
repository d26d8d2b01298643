// Package object is the content-addressed format that motifs keep bytes in. docs/formats.md specifies it.
package object

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"sort"

	"github.com/zeebo/blake3"
)

const (
	// ChunkSize is the unit in which content is hashed, fetched and checked.
	ChunkSize = 512 << 10
	// MaxSize is the largest content.
	MaxSize = 64 << 40

	fanOut     = 2048
	nodeHeader = 8
	nodeEntry  = 2 + len(Hash{})
)

// ErrDamaged marks bytes that are missing or wrong, as opposed to out of reach for the moment.
var ErrDamaged = errors.New("damaged")

// Hash names a blob: BLAKE3-256 of its bytes.
type Hash [32]byte

// Sum hashes a blob.
func Sum(blob []byte) Hash { return blake3.Sum256(blob) }

func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// Content names an item's bytes. It depends on those bytes alone, and not on where the item had holes.
//
// Content of at most one chunk is one blob. Larger content is a tree: each node is a blob that lists its children,
// and leaves out those that are all zeros.
type Content struct {
	Hash Hash
	Size int64
}

// Chunks is the number of chunks in size bytes.
func Chunks(size int64) int64 { return (size + ChunkSize - 1) / ChunkSize }

// ChunkLength is the length of the chunk at offset.
func (c Content) ChunkLength(offset int64) int { return int(min(ChunkSize, c.Size-offset)) }

// rootSpan is how many bytes the root could cover.
func rootSpan(size int64) int64 {
	span := int64(ChunkSize)
	for span < size {
		span *= fanOut
	}
	return span
}

// node is a node's entries, without its header.
type node []byte

func (n node) len() int         { return len(n) / nodeEntry }
func (n node) slot(i int) int64 { return int64(binary.LittleEndian.Uint16(n[i*nodeEntry:])) }
func (n node) hash(i int) Hash  { return Hash(n[i*nodeEntry+2:]) }

// parseNode checks that blob is a node over size bytes, each of whose children spans child bytes.
func parseNode(blob []byte, size, child int64) (node, error) {
	if len(blob) < nodeHeader || (len(blob)-nodeHeader)%nodeEntry != 0 || binary.LittleEndian.Uint64(blob) != uint64(size) {
		return nil, fmt.Errorf("the item is %w: its size is not that of its stored content", ErrDamaged)
	}
	n, last := node(blob[nodeHeader:]), int64(-1)
	for i := range n.len() {
		if n.slot(i) <= last || n.slot(i) >= fanOut || n.slot(i)*child >= size {
			return nil, fmt.Errorf("a chunk list is %w", ErrDamaged)
		}
		last = n.slot(i)
	}
	return n, nil
}

// Blobs is where the blobs of content are found.
type Blobs interface {
	// Get returns a blob that it has checked against its hash. The result must not be changed. It lies in scratch
	// or in memory that is never reused.
	Get(hash Hash, scratch []byte) ([]byte, error)
}

func loadNode(blobs Blobs, hash Hash, size, child int64) (node, error) {
	blob, err := blobs.Get(hash, nil)
	if err != nil {
		return nil, err
	}
	return parseNode(blob, size, child)
}

// Locate returns the hash of the chunk at offset. If that chunk is all zeros, it returns instead how many bytes
// from offset are.
func Locate(blobs Blobs, c Content, offset int64) (hash Hash, zeros int64, err error) {
	if offset < 0 || offset >= c.Size || offset%ChunkSize != 0 || c.Size > MaxSize {
		return Hash{}, 0, fmt.Errorf("no chunk starts at %d in %d bytes", offset, c.Size)
	}
	hash, size := c.Hash, c.Size
	for span := rootSpan(size); span > ChunkSize; {
		span /= fanOut
		n, err := loadNode(blobs, hash, size, span)
		if err != nil {
			return Hash{}, 0, err
		}
		slot := offset / span
		i := sort.Search(n.len(), func(i int) bool { return n.slot(i) >= slot })
		if i == n.len() {
			return Hash{}, size - offset, nil
		}
		if n.slot(i) > slot {
			return Hash{}, n.slot(i)*span - offset, nil
		}
		hash, size, offset = n.hash(i), min(span, size-slot*span), offset-slot*span
	}
	return hash, 0, nil
}

// ReadChunk fills dst, which has the chunk's length, with the chunk at offset. If that chunk is all zeros, it
// leaves dst alone and returns how many bytes from offset are.
func ReadChunk(blobs Blobs, c Content, offset int64, dst []byte) (zeros int64, err error) {
	hash, zeros, err := Locate(blobs, c, offset)
	if err != nil || zeros > 0 {
		return zeros, err
	}
	blob, err := blobs.Get(hash, dst)
	if err != nil {
		return 0, err
	}
	if len(blob) != len(dst) {
		return 0, fmt.Errorf("the item is %w: a chunk has %d bytes in place of %d", ErrDamaged, len(blob), len(dst))
	}
	copy(dst, blob)
	return 0, nil
}

// Walk visits every blob of the content, each node before its children. length is 0 for a node.
func Walk(blobs Blobs, c Content, visit func(hash Hash, length int) error) error {
	if c.Size > MaxSize {
		return fmt.Errorf("the item is %w: no content has %d bytes", ErrDamaged, c.Size)
	}
	return walk(blobs, c.Hash, c.Size, rootSpan(c.Size), visit)
}

func walk(blobs Blobs, hash Hash, size, span int64, visit func(Hash, int) error) error {
	if span == ChunkSize {
		return visit(hash, int(size))
	}
	if err := visit(hash, 0); err != nil {
		return err
	}
	span /= fanOut
	n, err := loadNode(blobs, hash, size, span)
	for i := 0; err == nil && i < n.len(); i++ {
		err = walk(blobs, n.hash(i), min(span, size-n.slot(i)*span), span, visit)
	}
	return err
}
