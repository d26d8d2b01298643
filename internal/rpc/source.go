package rpc

import (
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Source gives size bytes, each chunk of which read puts in the window. Nothing else may use the window meanwhile.
func Source(size int64, window []byte, read func(offset int64, length int32) (*wire.Span, error)) object.Source {
	return &source{size: size, window: window, read: read}
}

type source struct {
	size   int64
	window []byte
	read   func(offset int64, length int32) (*wire.Span, error)
	// last is the answer for offset. A chunk that is asked for twice running, as a small item's is, is still in the window.
	last   *wire.Span
	offset int64
}

func (s *source) Size() int64 { return s.size }

func (s *source) Chunk(offset int64) (chunk []byte, zeros int64, err error) {
	length := object.Content{Size: s.size}.ChunkLength(offset)
	if s.last == nil || s.offset != offset {
		if s.last, err = s.read(offset, int32(length)); err != nil {
			return nil, 0, err
		}
		s.offset = offset
	}
	if s.last.Zeros > 0 {
		return nil, s.last.Zeros, nil
	}
	return s.window[:length], 0, nil
}
