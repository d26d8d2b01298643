package tree

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// The calls in this file come through a handle, so the file is held and its descriptor outlasts n.mu.

// copyStep bounds one copy_file_range, so that a long copy meets the quota on the way.
const copyStep = 16 << 20

// Read returns a descriptor that has the bytes for dst at offset or, if fd is negative, puts them in dst.
// length is how many there are.
func (t *Tree) Read(caller Caller, n *Node, dst []byte, offset int64) (fd, length int, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	fd, length, err = t.readHeld(caller, n, dst, offset)
	if fd != none && err == nil && n.kin.Load() != nil {
		length, err = backing.ReadAt(fd, dst, offset) // once the lock is gone, a motif may make a placeholder of it
		return none, length, err
	}
	return fd, length, err
}

func (t *Tree) readHeld(caller Caller, n *Node, dst []byte, offset int64) (fd, length int, err error) {
	if n.whole() {
		fd, err = t.descriptor(n, false)
		return fd, len(dst), err
	}
	all := dst
	content := n.content()
	dst = dst[:max(0, min(int64(len(dst)), content.Size-offset))]
	for length < len(dst) {
		at := offset + int64(length)
		start := at - at%object.ChunkSize
		part := dst[length:min(len(dst), length+int(start+object.ChunkSize-at))]
		if n.contracted() && n.content() != content {
			return t.readHeld(caller, n, all, offset)
		}
		t.readAheadIn(n, start)
		if !n.needs(content, start) {
			if fd, err = t.descriptor(n, false); err != nil {
				return none, 0, err
			}
			if len(part) == len(dst) {
				return fd, len(dst), nil
			}
			got, err := backing.ReadAt(fd, part, at)
			if length += got; err != nil || got < len(part) {
				return none, length, err
			}
			continue
		}
		chunk, err := t.chunk(caller, n, content, start)
		if errors.Is(err, errLookAgain) {
			continue
		} else if err != nil {
			return none, 0, err
		}
		if chunk == nil {
			clear(part)
		} else {
			copy(part, chunk[at-start:])
		}
		t.keepIfRoom(n, content, start, chunk)
		length += len(part)
	}
	return none, length, nil
}

func roundUp(bytes int64) int64 { return (bytes + entryBytes - 1) &^ (entryBytes - 1) }

// beforeWrite waits until the quota lets bytes more be written at offset, and returns the descriptor to write to.
// Unless it fails, the caller must lower n.writing after the write.
func (t *Tree) beforeWrite(caller Caller, n *Node, offset, bytes int64, clearSetIDBits bool) (_ int, err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := t.beginEdit(caller, n, func() error { return t.makeWritable(caller, n) }); err != nil {
		return none, err
	}
	defer func() {
		if err != nil {
			n.writing--
		}
	}()
	// The estimate is replaced by the file's true figure at each report.
	// Blocks past the end do not count as paid for, since XFS allocates them on speculation.
	growth := bytes
	if end := roundUp(n.size); int64(n.blocks)*512 >= n.size && offset <= end {
		growth = max(0, offset+bytes-end)
	}
	if growth = roundUp(growth); growth > 0 {
		n.mu.Unlock()
		err := t.admit(caller, growth)
		n.mu.Lock()
		if err != nil {
			return none, err
		}
		if t.Budget.Hard() {
			_ = unix.Fallocate(n.fd, unix.FALLOC_FL_KEEP_SIZE, offset, bytes) // an exact allocation forestalls that speculation
		}
		t.resized(n, n.blocks+uint64(growth/512))
	}
	if clearSetIDBits && n.setID {
		if err := clearSetID(caller, n, backing.Ref{FD: n.fd}); err != nil {
			return none, err
		}
		t.restat(n)
		t.kernel.Stale(n.id)
	}
	return n.fd, nil
}

// Write writes data at offset.
func (t *Tree) Write(caller Caller, n *Node, data []byte, offset int64, clearSetIDBits bool) (written int, err error) {
	fd, err := t.beforeWrite(caller, n, offset, int64(len(data)), clearSetIDBits)
	if err == nil {
		written, err = unix.Pwrite(fd, data, offset)
		n.mu.Lock()
		if n.writing--; written > 0 {
			n.size = max(n.size, offset+int64(written))
		}
		n.mu.Unlock()
	}
	if written < len(data) && !caller.Writeback {
		// Linux 7.3 keeps a failed write in its cache. One page may stay locked until the write is answered.
		n.cached.Store(false)
		go t.kernel.Replaced(n.id)
	}
	return written, err
}

// Allocate is fallocate.
func (t *Tree) Allocate(caller Caller, n *Node, mode uint32, offset, length int64) error {
	growth := length
	if mode&unix.FALLOC_FL_PUNCH_HOLE != 0 {
		growth = 0
	}
	fd, err := t.beforeWrite(caller, n, offset, growth, false)
	if err != nil {
		return err
	}
	err = unix.Fallocate(fd, mode, offset, length)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.writing--
	t.restat(n)
	return err
}

// Copy is copy_file_range. It may copy less than it is asked to.
func (t *Tree) Copy(caller Caller, from *Node, offset int64, to *Node, toOffset, length int64) (int, error) {
	from.mu.Lock()
	t.restat(from)
	length = max(0, min(length, copyStep, from.size-offset))
	from.mu.Unlock()
	if length == 0 {
		return 0, nil
	}
	source, _, err := t.Read(caller, from, nil, offset)
	if err != nil {
		return 0, err
	}
	if source == none {
		data := make([]byte, min(length, object.ChunkSize-offset%object.ChunkSize))
		var got int
		if source, got, err = t.Read(caller, from, data, offset); err != nil {
			return 0, err
		} else if source == none {
			return t.Write(caller, to, data[:got], toOffset, false)
		}
		length = int64(got)
	}
	target, err := t.beforeWrite(caller, to, toOffset, length, false)
	if err != nil {
		return 0, err
	}
	copied, err := unix.CopyFileRange(source, &offset, target, &toOffset, int(length), 0)
	to.mu.Lock()
	defer to.mu.Unlock()
	to.writing--
	return copied, err
}

// Seek is lseek with SEEK_DATA or SEEK_HOLE. A placeholder's own holes are never shown.
func (t *Tree) Seek(caller Caller, n *Node, offset int64, whence int) (int64, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.whole() && n.sparse() {
		// Only the bytes tell where the holes were. If they do not fit, all is data, which is always a true answer.
		if err := t.expand(caller, n); err != nil && !errors.Is(err, unix.ENOSPC) && !errors.Is(err, unix.EDQUOT) {
			return 0, err
		}
	}
	switch {
	case n.whole():
		fd, err := t.descriptor(n, false)
		if err != nil {
			return 0, err
		}
		return unix.Seek(fd, offset, whence)
	case offset < 0 || offset >= n.size:
		return 0, unix.ENXIO
	case whence == unix.SEEK_HOLE:
		return n.size, nil
	default:
		return offset, nil
	}
}

// Fsync makes a file durable. With dataOnly it is fdatasync.
func (t *Tree) Fsync(n *Node, dataOnly bool) error {
	n.mu.Lock()
	if n.contracted() {
		defer n.mu.Unlock()
		return t.syncFile(n)
	}
	fd, err := t.descriptor(n, false)
	n.mu.Unlock()
	if err != nil {
		return err
	}
	if dataOnly {
		return unix.Fdatasync(fd)
	}
	return unix.Fsync(fd)
}
