package parity

import (
	"bytes"
	"errors"
	"io/fs"
	"os"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// ErrDiffers says that an audited subject's parity is not that of the bytes.
var ErrDiffers = errors.New("its parity is damaged")

// A Draft works out the parity of the bytes that are added to it. After an error, all calls fail.
// It must end with Publish or Discard.
type Draft struct {
	shelf *Shelf
	file
	handle   *os.File
	auditing bool
	// makeRoom may be nil. What has been written counts toward the shelf's bytes, as diskBytes.
	makeRoom func(bytes int64) error
	// grid has the segment at offset, which is -1 if there is none.
	grid   grid
	offset int64
	err    error
}

// Begin starts the parity of so many bytes, at a level from 1 to 100. Unless makeRoom is nil, it is asked before each write.
func (s *Shelf) Begin(size int64, level int, makeRoom func(bytes int64) error) *Draft {
	d := &Draft{shelf: s, makeRoom: makeRoom, file: file{size: size, level: level}, offset: -1, err: disk.MakeDir(s.dir)}
	if d.err == nil {
		d.handle, d.err = os.CreateTemp(s.dir, "*"+partSuffix)
	}
	return d
}

// Audit returns a draft that writes nothing, and compares with the parity that a subject has.
func (s *Shelf) Audit(subject string) *Draft {
	d := &Draft{shelf: s, file: s.get(subject), auditing: true, offset: -1}
	disk.Uncache(s.path(subject, d.file))
	if d.handle, d.err = os.Open(s.path(subject, d.file)); errors.Is(d.err, fs.ErrNotExist) && s.Level(subject) > 0 {
		d.err = ErrDiffers
	}
	return d
}

// Add takes bytes in the order of their offsets. Those that are left out are zeros. It does nothing to a nil draft.
func (d *Draft) Add(offset int64, data []byte) {
	for d != nil && len(data) > 0 && d.err == nil {
		if offset+int64(len(data)) > d.size {
			d.err = ErrDiffers
			return
		}
		if start := offset - offset%segmentSize; start != d.offset {
			d.flush()
			d.grid, d.offset = d.gridAt(start, d.grid), start
		}
		n := copy(d.grid.data[offset-d.offset:], data)
		offset, data = offset+int64(n), data[n:]
	}
}

// flush leaves a hole for a segment to which nothing was added, which is a hole itself.
func (d *Draft) flush() {
	if d.offset < 0 || d.err != nil {
		return
	}
	switch d.err = d.grid.encode(); {
	case d.err != nil:
	case d.auditing:
		stored := make([]byte, len(d.grid.parity))
		_, err := d.handle.ReadAt(stored, d.at(d.offset))
		if err != nil || !bytes.Equal(stored, d.grid.parity) && (!object.IsZero(stored) || !object.IsZero(d.grid.data)) {
			d.err = ErrDiffers
		}
	default:
		d.err = d.write(d.grid.parity, d.at(d.offset))
	}
}

// write leaves out the zeros, of which a sparse file's parity mostly consists.
func (d *Draft) write(parity []byte, at int64) error {
	filled, bytes := runs(len(parity), func(start, end int) bool { return !object.IsZero(parity[start:end]) }), int64(0)
	for start, end := range filled {
		bytes += int64(end-start) + blockSize
	}
	if d.makeRoom != nil {
		if err := d.makeRoom(bytes); err != nil {
			return err
		}
	}
	d.count(d.diskBytes + bytes)
	for start, end := range filled {
		if _, err := d.handle.WriteAt(parity[start:end], at+int64(start)); err != nil {
			return err
		}
	}
	return nil
}

func (d *Draft) count(diskBytes int64) {
	d.shelf.mu.Lock()
	defer d.shelf.mu.Unlock()
	d.shelf.bytes, d.diskBytes = d.shelf.bytes+diskBytes-d.diskBytes, diskBytes
}

// Finish comes after the last Add. Without sync, the caller must make the file system durable before Publish.
func (d *Draft) Finish(sync bool) error {
	d.flush()
	if d.grid, d.offset = (grid{}), -1; d.err == nil && !d.auditing {
		d.err = d.handle.Truncate(Size(d.size, d.level))
	}
	if d.err == nil && sync {
		d.err = d.handle.Sync()
	}
	if d.err == nil {
		d.err = d.handle.Close()
	}
	return d.err
}

// Publish makes a finished draft the parity of a subject.
func (d *Draft) Publish(subject string) error {
	defer d.Discard()
	if d.err != nil {
		return d.err
	}
	info, err := os.Stat(d.handle.Name())
	if err != nil {
		return err
	}
	d.shelf.mu.Lock()
	defer d.shelf.mu.Unlock()
	if err := os.Rename(d.handle.Name(), d.shelf.path(subject, d.file)); err != nil {
		return err
	}
	d.shelf.bytes -= d.diskBytes
	d.shelf.set(subject, file{size: d.size, diskBytes: disk.Allocated(info), level: d.level})
	d.handle = nil
	return nil
}

// Discard does nothing to a draft that is nil, or published.
func (d *Draft) Discard() {
	switch {
	case d == nil || d.handle == nil:
	case d.auditing:
		_ = d.handle.Close()
	default:
		disk.Discard(d.handle)
		d.count(0)
	}
}
