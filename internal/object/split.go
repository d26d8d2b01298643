package object

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// Source is an item's bytes.
type Source interface {
	Size() int64
	// Chunk returns the chunk at offset, valid until the next call. If it knows that the whole chunk is zeros, it may
	// return instead how many bytes from offset are.
	Chunk(offset int64) (chunk []byte, zeros int64, err error)
}

// split cuts source into blobs and hands each to put, children before their node. put must not keep the slice.
func split(source Source, put func(hash Hash, blob []byte, node bool) error) (Content, error) {
	size := source.Size()
	if size <= 0 || size > MaxSize {
		return Content{}, fmt.Errorf("only items of 1 byte to 64 TiB can be stored, and this has %d bytes", size)
	}
	s := splitter{source: source, put: put}
	hash, _, err := s.split(0, size, rootSpan(size), true)
	return Content{Hash: hash, Size: size}, err
}

type splitter struct {
	source    Source
	put       func(hash Hash, blob []byte, node bool) error
	zerosUpTo int64
}

// split stores the subtree over size bytes at offset, and reports false if it left it out as all zeros.
func (s *splitter) split(offset, size, span int64, root bool) (Hash, bool, error) {
	if offset+size <= s.zerosUpTo {
		return Hash{}, false, nil
	}
	var blob []byte
	if span == ChunkSize {
		chunk, zeros, err := s.source.Chunk(offset)
		if err != nil {
			return Hash{}, false, err
		}
		s.zerosUpTo = offset + zeros
		if !root && (zeros > 0 || IsZero(chunk)) {
			return Hash{}, false, nil
		}
		if blob = chunk; zeros > 0 {
			blob = make([]byte, size)
		}
	} else {
		child := span / fanOut
		blob = binary.LittleEndian.AppendUint64(nil, uint64(size))
		for slot := int64(0); slot*child < size; slot++ {
			hash, stored, err := s.split(offset+slot*child, min(child, size-slot*child), child, false)
			if err != nil {
				return Hash{}, false, err
			}
			if stored {
				blob = append(binary.LittleEndian.AppendUint16(blob, uint16(slot)), hash[:]...)
			}
		}
		if !root && len(blob) == nodeHeader {
			return Hash{}, false, nil
		}
	}
	hash := Sum(blob)
	return hash, true, s.put(hash, blob, span > ChunkSize)
}

// IsZero reports whether every byte is 0.
func IsZero(data []byte) bool {
	return len(data) == 0 || data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}
