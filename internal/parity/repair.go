package parity

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
)

// Repair finds the blocks of a subject that are wrong or unreadable, and gives write the right bytes of each run of them.
// It counts those blocks, and fails if others are lost.
func (s *Shelf) Repair(subject string, from io.ReaderAt, write func(offset int64, right []byte) error) (blocks int, err error) {
	f := s.get(subject)
	if f.level == 0 {
		return 0, errors.New("it has no parity")
	}
	handle, err := os.Open(s.path(subject, f))
	if err != nil {
		return 0, err
	}
	defer handle.Close()
	var g grid
	var lost int
	for offset := int64(0); offset < f.size; offset += segmentSize {
		g = f.gridAt(offset, g)
		data := g.data[:min(segmentSize, f.size-offset)]
		if err := cmp.Or(salvage(from, data, offset), salvage(handle, g.parity, f.at(offset))); err != nil {
			return blocks, err
		} else if object.IsZero(data) && object.IsZero(g.parity) {
			continue // a hole
		}
		repaired, left, err := g.repair()
		if lost += left; err != nil {
			return blocks, err
		}
		for start, end := range runs(len(data), func(at, _ int) bool { return repaired[at/blockSize] }) {
			if err := write(offset+int64(start), data[start:end]); err != nil {
				return blocks, err
			}
			blocks += divideUp(end-start, blockSize)
		}
	}
	if lost > 0 {
		return blocks, fmt.Errorf("%d of its blocks are damaged beyond what parity of %d%% can repair", lost, f.level)
	}
	return blocks, nil
}

// salvage reads what it can. It puts noise in place of the blocks that are missing or that the disk fails on.
func salvage(from io.ReaderAt, dst []byte, offset int64) error {
	_, err := from.ReadAt(dst, offset)
	switch {
	case !errors.Is(err, io.EOF) && !errors.Is(err, unix.EIO):
		return err
	case len(dst) <= blockSize:
		_, err = rand.Read(dst)
		return err
	}
	half := divideUp(len(dst)/2, blockSize) * blockSize
	return cmp.Or(salvage(from, dst[:half], offset), salvage(from, dst[half:], offset+int64(half)))
}
