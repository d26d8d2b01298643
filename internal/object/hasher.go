package object

import "encoding/binary"

// A Hasher names the content that is written to it.
type Hasher struct {
	size    int64
	pending []byte
	hashes  []Hash
	zero    []bool
}

// Write never fails.
func (h *Hasher) Write(data []byte) (int, error) {
	h.size += int64(len(data))
	for rest := data; len(rest) > 0; {
		n := min(len(rest), ChunkSize-len(h.pending))
		if n == ChunkSize {
			h.add(rest[:n])
		} else if h.pending = append(h.pending, rest[:n]...); len(h.pending) == ChunkSize {
			h.add(h.pending)
			h.pending = h.pending[:0]
		}
		rest = rest[n:]
	}
	return len(data), nil
}

func (h *Hasher) add(chunk []byte) {
	h.hashes, h.zero = append(h.hashes, Sum(chunk)), append(h.zero, IsZero(chunk))
}

// Finish returns the content, and the hash of each chunk. Nothing may be written after it.
func (h *Hasher) Finish() (Content, []Hash) {
	if len(h.pending) > 0 || h.size == 0 {
		h.add(h.pending)
	}
	hash, _ := h.tree(0, h.size, rootSpan(h.size))
	return Content{Hash: hash, Size: h.size}, h.hashes
}

// tree returns the hash of a subtree, and whether that is all zeros.
func (h *Hasher) tree(offset, size, span int64) (Hash, bool) {
	if span == ChunkSize {
		return h.hashes[offset/ChunkSize], h.zero[offset/ChunkSize]
	}
	child, blob := span/fanOut, binary.LittleEndian.AppendUint64(nil, uint64(size))
	for slot := int64(0); slot*child < size; slot++ {
		if hash, zero := h.tree(offset+slot*child, min(child, size-slot*child), child); !zero {
			blob = append(binary.LittleEndian.AppendUint16(blob, uint16(slot)), hash[:]...)
		}
	}
	return Sum(blob), len(blob) == nodeHeader
}
