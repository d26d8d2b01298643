package object

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
)

const (
	packHeader = "HARMPACK\x01\x00" // magic, format version, cipher (none)
	packSuffix = ".pack"
	packTarget = 16 << 20

	footerLength = 4
	frameEntry   = 1 + 4 + 4 + 4
	blobEntry    = len(Hash{}) + 4
	maxIndex     = 16 << 20
)

// A pack is one immutable file: a header, frames, an index of them, and the index's length.
type pack struct {
	name   string
	frames []*frame
	// diskBytes is what the file takes.
	diskBytes int64
	// stuck is set once a rewrite has met damage, so that it is not tried again and again.
	stuck bool
}

// packName depends on the whole pack, because the index holds a checksum of each frame.
func packName(index []byte) string {
	hash := Sum(index)
	return hex.EncodeToString(hash[:16]) + packSuffix
}

func encodeIndex(frames []*frame) []byte {
	var index []byte
	for _, f := range frames {
		index = append(index, f.codec)
		index = binary.LittleEndian.AppendUint32(index, uint32(f.stored))
		index = binary.LittleEndian.AppendUint32(index, f.checksum)
		index = binary.LittleEndian.AppendUint32(index, uint32(len(f.blobs)))
		for _, b := range f.blobs {
			index = binary.LittleEndian.AppendUint32(append(index, b.hash[:]...), b.length)
		}
	}
	return index
}

func damagedIndex(name string) error {
	return fmt.Errorf("the index of pack %s is %w", name, ErrDamaged)
}

func parseIndex(name string, index []byte) (*pack, error) {
	if packName(index) != name {
		return nil, damagedIndex(name)
	}
	p, offset := &pack{name: name}, int64(len(packHeader))
	for len(index) > 0 {
		if len(index) < frameEntry {
			return nil, damagedIndex(name)
		}
		stored, count := binary.LittleEndian.Uint32(index[1:]), binary.LittleEndian.Uint32(index[9:])
		f := &frame{pack: p, offset: offset, codec: index[0], stored: int(stored), checksum: binary.LittleEndian.Uint32(index[5:])}
		index = index[frameEntry:]
		if f.codec > codecZstd || stored > maxFrame || count == 0 || int64(count) > int64(len(index)/blobEntry) {
			return nil, damagedIndex(name)
		}
		f.blobs = make([]blob, count)
		for i := range f.blobs {
			f.blobs[i] = blob{hash: Hash(index), length: binary.LittleEndian.Uint32(index[len(Hash{}):])}
			index = index[blobEntry:]
		}
		if f.decodedLength() > maxFrame {
			return nil, damagedIndex(name)
		}
		p.frames = append(p.frames, f)
		offset += int64(stored)
	}
	return p, nil
}

// readIndex returns the index at the end of a pack file, unchecked.
func readIndex(name string, file io.ReaderAt, size int64) ([]byte, error) {
	var header [len(packHeader)]byte
	var footer [footerLength]byte
	if size < int64(len(header)+len(footer)) {
		return nil, damagedIndex(name)
	}
	_, headerErr := file.ReadAt(header[:], 0)
	_, footerErr := file.ReadAt(footer[:], size-footerLength)
	if err := errors.Join(headerErr, footerErr); err != nil {
		return nil, err
	}
	if string(header[:]) != packHeader {
		return nil, fmt.Errorf("the header of pack %s is %w, or of a newer format", name, ErrDamaged)
	}
	length := int64(binary.LittleEndian.Uint32(footer[:]))
	if length > maxIndex || length > size-int64(len(header)+len(footer)) {
		return nil, damagedIndex(name)
	}
	index := make([]byte, length)
	_, err := file.ReadAt(index, size-footerLength-length)
	return index, err
}
