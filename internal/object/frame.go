package object

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress"
	"github.com/klauspost/compress/zstd"
)

const (
	codecRaw  = 0
	codecZstd = 1
	// codecInline is for a node. It lies in the index, so that finding a chunk or tracing content reads no pack.
	codecInline = 2

	// maxFrame bounds a frame's bytes, stored or decoded.
	maxFrame = 2 * ChunkSize
	// maxRead bounds one read of frames that lie together.
	maxRead = 8*ChunkSize + 4<<10
)

// A frame is the unit of compression: one large blob, or small ones end to end.
type frame struct {
	pack     *pack
	offset   int64
	stored   int
	checksum uint32
	codec    byte
	// bad is set once a read has found the frame damaged, and seen once this process has written it or read it whole.
	bad, seen atomic.Bool
	blobs     []blob
	inline    []byte
}

type blob struct {
	hash   Hash
	length uint32
}

func (f *frame) decodedLength() int {
	total := 0
	for _, b := range f.blobs {
		total += int(b.length)
	}
	return total
}

func checksum(stored []byte) uint32 { return crc32.Checksum(stored, crc32.MakeTable(crc32.Castagnoli)) }

// codec compresses and decompresses frames. It is safe for concurrent use.
type codec struct {
	encoder        *zstd.Encoder
	decoder        *zstd.Decoder
	buffers, reads sync.Pool
}

func newCodec(workers int) (*codec, error) {
	// Every blob has its own hash, so zstd's checksum would add nothing.
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderCRC(false), zstd.WithWindowSize(maxFrame),
		zstd.WithEncoderConcurrency(workers), zstd.WithAllLitEntropyCompression(true))
	if err != nil {
		return nil, err
	}
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxFrame), zstd.WithDecoderConcurrency(workers), zstd.WithDecodeAllCapLimit(true))
	if err != nil {
		return nil, err
	}
	c := &codec{encoder: encoder, decoder: decoder}
	c.buffers.New, c.reads.New = func() any { return new([maxFrame]byte) }, func() any { return new([maxRead]byte) }
	return c, nil
}

func (c *codec) buffer() *[maxFrame]byte { return c.buffers.Get().(*[maxFrame]byte) }

// encode returns plain as it is to be stored, in dst or as plain itself, and sets the codec of f.
// It decodes its own output, because the original is about to be dropped on the strength of it.
func (c *codec) encode(f *frame, plain, dst []byte) ([]byte, error) {
	stored := c.encoder.EncodeAll(plain, dst[:0])
	f.codec = codecZstd
	if len(stored) > len(plain)-len(plain)/64 {
		stored, f.codec = plain, codecRaw
	} else {
		scratch := c.buffer()
		defer c.buffers.Put(scratch)
		if again, err := c.decoder.DecodeAll(stored, scratch[:0]); err != nil || !bytes.Equal(again, plain) {
			return nil, errors.New("compressed bytes did not decompress to the original; test this machine's memory")
		}
	}
	return stored, nil
}

// decode returns the frame's blobs, in dst if that is large enough.
func (c *codec) decode(f *frame, stored, dst []byte) ([]byte, error) {
	length := f.decodedLength()
	if cap(dst) < length {
		dst = make([]byte, 0, length+64) // the decoder is faster with room to overrun
	}
	var err error
	if f.codec == codecRaw {
		dst = append(dst[:0], stored...)
	} else {
		dst, err = c.decoder.DecodeAll(stored, dst[:0])
	}
	if err != nil || len(dst) != length {
		return nil, f.damaged()
	}
	return dst, nil
}

func (f *frame) damaged() error {
	f.bad.Store(true)
	return fmt.Errorf("pack %s is %w at byte %d", f.pack.name, ErrDamaged, f.offset)
}

// estimate is an upper bound, or nearly, on the bytes that a blob takes once stored.
func (c *codec) estimate(data []byte) int {
	if bits := compress.ShannonEntropyBits(data); bits < 7*len(data) {
		return bits / 8
	}
	scratch := c.buffer()
	defer c.buffers.Put(scratch)
	return min(len(data), len(c.encoder.EncodeAll(data, scratch[:0])))
}
