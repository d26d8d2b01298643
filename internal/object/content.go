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

// ErrAbsent is the damage of a blob that is in none of a repo's packs.
var ErrAbsent = fmt.Errorf("its content is in no pack: one is missing or %w, or a remote was taken out of the settings", ErrDamaged)

var errSize = fmt.Errorf("the item is %w: its size is not that of its stored content", ErrDamaged)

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

// ContentOf takes a hash as messages carry it.
func ContentOf(hash []byte, size int64) Content {
	c := Content{Size: size}
	copy(c.Hash[:], hash)
	return c
}

// Name returns the content of some bytes.
func Name(data []byte) Content {
	var hasher Hasher
	_, _ = hasher.Write(data)
	content, _ := hasher.Finish()
	return content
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
		return nil, errSize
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

// nodeSource returns a node's blob.
type nodeSource func(Hash) ([]byte, error)

func (nodes nodeSource) load(hash Hash, size, child int64) (node, error) {
	blob, err := nodes(hash)
	if err != nil {
		return nil, err
	}
	return parseNode(blob, size, child)
}

// locate returns the hash of the chunk at offset. If that chunk is all zeros, it returns instead how many bytes
// from offset are.
func (nodes nodeSource) locate(c Content, offset int64) (hash Hash, zeros int64, err error) {
	if offset < 0 || offset >= c.Size || offset%ChunkSize != 0 || c.Size > MaxSize {
		return Hash{}, 0, fmt.Errorf("no chunk starts at %d in %d bytes", offset, c.Size)
	}
	hash, size := c.Hash, c.Size
	for span := rootSpan(size); span > ChunkSize; {
		span /= fanOut
		n, err := nodes.load(hash, size, span)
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

// walk visits every blob of the content, each node before its children. length is 0 for a node.
func (nodes nodeSource) walk(c Content, visit func(hash Hash, length int) error) error {
	if c.Size > MaxSize {
		return fmt.Errorf("the item is %w: no content has %d bytes", ErrDamaged, c.Size)
	}
	return nodes.descend(c.Hash, c.Size, rootSpan(c.Size), visit)
}

func (nodes nodeSource) descend(hash Hash, size, span int64, visit func(Hash, int) error) error {
	if span == ChunkSize {
		return visit(hash, int(size))
	}
	if err := visit(hash, 0); err != nil {
		return err
	}
	span /= fanOut
	n, err := nodes.load(hash, size, span)
	for i := 0; err == nil && i < n.len(); i++ {
		err = nodes.descend(n.hash(i), min(span, size-n.slot(i)*span), span, visit)
	}
	return err
}
