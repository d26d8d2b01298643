package object

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

const (
	packMagic    = "HARMPACK\x01" // with the format's version; the cipher follows
	headerLength = len(packMagic) + 1
	packSuffix   = ".pack"
	packTarget   = 16 << 20

	footerLength = 4
	frameEntry   = 1 + 4 + 4 + 4
	blobEntry    = len(Hash{}) + 4
	indexCheck   = 16
	maxIndex     = 2 * packTarget
)

// A pack is one immutable object: a header, frames, an index of them, and the index's length.
type pack struct {
	name   string
	frames []*frame
	// framesEnd is where the index starts.
	framesEnd   int64
	indexLength int32
	// diskBytes is what the object takes. It is under Repo.mu.
	diskBytes int64
	// stuck is set once a rewrite has met damage, so that it is not tried again and again.
	stuck atomic.Bool
	// shunned says that it is to be rewritten if any of it is dead.
	shunned atomic.Bool
	// spoilt says that a scrub has found it damaged, so it is to be rewritten in any case.
	spoilt atomic.Bool
}

func checkOf(name string, entries []byte) []byte {
	hash := Sum(slices.Concat([]byte(name), entries))
	return hash[:indexCheck]
}

func encodeIndex(name string, frames []*frame) []byte {
	var index []byte
	for _, f := range frames {
		index = append(index, f.codec)
		index = binary.LittleEndian.AppendUint32(index, uint32(f.stored))
		index = binary.LittleEndian.AppendUint32(index, f.checksum)
		index = binary.LittleEndian.AppendUint32(index, uint32(len(f.blobs)))
		for _, b := range f.blobs {
			index = binary.LittleEndian.AppendUint32(append(index, b.hash[:]...), b.length)
		}
		index = append(index, f.inline...)
	}
	return append(index, checkOf(name, index)...)
}

func damagedIndex(name string) error {
	return fmt.Errorf("the index of pack %s is %w", name, ErrDamaged)
}

func parseIndex(name string, index []byte) (*pack, error) {
	end := len(index) - indexCheck
	if end < 0 || !bytes.Equal(index[end:], checkOf(name, index[:end])) {
		return nil, damagedIndex(name)
	}
	p := &pack{name: name, framesEnd: int64(headerLength), indexLength: int32(len(index))}
	for index = index[:end]; len(index) > 0; {
		f := &frame{pack: p, offset: p.framesEnd}
		var ok bool
		if index, ok = f.parse(index); !ok {
			return nil, damagedIndex(name)
		}
		p.frames, p.framesEnd = append(p.frames, f), p.framesEnd+int64(f.stored)
	}
	p.diskBytes = p.framesEnd + int64(end)
	return p, nil
}

// parse takes the frame's entry from the start of an index, and returns the rest.
func (f *frame) parse(index []byte) (rest []byte, ok bool) {
	if len(index) < frameEntry {
		return nil, false
	}
	stored, count := binary.LittleEndian.Uint32(index[1:]), binary.LittleEndian.Uint32(index[9:])
	f.codec, f.stored, f.checksum, index = index[0], int(stored), binary.LittleEndian.Uint32(index[5:]), index[frameEntry:]
	if f.codec > codecInline || stored > maxFrame || (stored == 0) != (f.codec == codecInline) || count == 0 || int64(count) > int64(len(index)/blobEntry) {
		return nil, false
	}
	f.blobs = make([]blob, count)
	for i := range f.blobs {
		f.blobs[i] = blob{hash: Hash(index), length: binary.LittleEndian.Uint32(index[len(Hash{}):])}
		index = index[blobEntry:]
	}
	length := f.decodedLength()
	if f.codec != codecInline {
		return index, length <= maxFrame
	}
	if count > 1 || length > len(index) || Sum(index[:length]) != f.blobs[0].hash {
		return nil, false
	}
	f.inline = bytes.Clone(index[:length])
	return index[length:], true
}

// packError tells damage from a store that cannot answer.
func packError(name string, err error) error {
	if !errors.Is(err, ErrDamaged) && (errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort)) {
		return fmt.Errorf("pack %s is %w: %w", name, ErrDamaged, err)
	}
	return err
}

// readPack learns a pack of the given size from the pack alone.
func (r *Repo) readPack(ctx context.Context, name string, size int64) (p *pack, err error) {
	err = r.fromAny(ctx, name, 0, func(from objstore.Store) (err error) {
		if r.Scattered != nil { // the copies may differ
			info, err := from.Stat(ctx, r.path(name))
			if size = info.Size; err != nil {
				return packError(name, err)
			}
		}
		p, err = r.readIndex(ctx, from, name, size)
		return err
	})
	if r.mended(name, err) {
		if info, err := r.Store.Stat(ctx, r.path(name)); err == nil {
			return r.readIndex(ctx, r.Store, name, info.Size)
		}
	}
	return p, err
}

func (r *Repo) readIndex(ctx context.Context, from objstore.Store, name string, size int64) (*pack, error) {
	if size < int64(headerLength+footerLength) {
		return nil, damagedIndex(name)
	}
	header, footer, sealer := make([]byte, headerLength), make([]byte, footerLength), newSealer(r.Key, name)
	if err := r.get(ctx, from, name, 0, header); err != nil {
		return nil, err
	}
	if string(header) != sealer.header() {
		return nil, fmt.Errorf("the header of pack %s is %w, or of another format or cipher", name, ErrDamaged)
	}
	if err := r.get(ctx, from, name, size-footerLength, footer); err != nil {
		return nil, err
	}
	length := int64(binary.LittleEndian.Uint32(footer))
	start := size - footerLength - length
	if length == 0 || length > maxIndex || start < int64(headerLength) {
		return nil, damagedIndex(name)
	}
	stored := make([]byte, length)
	if err := r.get(ctx, from, name, start, stored); err != nil {
		return nil, err
	}
	index, ok := sealer.open(stored, stored, start)
	if !ok {
		return nil, damagedIndex(name)
	}
	return parseIndex(name, index)
}

func (r *Repo) get(ctx context.Context, from objstore.Store, name string, offset int64, dst []byte) error {
	err := from.Get(ctx, r.path(name), offset, dst, nil)
	if !r.Far && errors.Is(err, syscall.EIO) { // a bad sector
		return fmt.Errorf("pack %s is %w: %w", name, ErrDamaged, err)
	}
	return packError(name, err)
}
