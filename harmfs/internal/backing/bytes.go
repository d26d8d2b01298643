package backing

import (
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
)

const pageSize = 4096

// ReadAt fills dst from offset, or as much of it as the file has.
func ReadAt(fd int, dst []byte, offset int64) (int, error) {
	total := 0
	for total < len(dst) {
		n, err := unix.Pread(fd, dst[total:], offset+int64(total))
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil || n == 0 {
			return total, err
		}
		total += n
	}
	return total, nil
}

// WriteAt writes all of data at offset.
func WriteAt(fd int, data []byte, offset int64) error {
	for len(data) > 0 {
		n, err := unix.Pwrite(fd, data, offset)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		data, offset = data[n:], offset+int64(n)
	}
	return nil
}

// WriteSparse writes data over a hole, and leaves the hole in place of each page of zeros.
func WriteSparse(fd int, data []byte, offset int64) error {
	start := 0
	for at := 0; at < len(data); at += pageSize {
		end := min(at+pageSize, len(data))
		if object.IsZero(data[at:end]) {
			if err := WriteAt(fd, data[start:at], offset+int64(start)); err != nil {
				return err
			}
			start = end
		}
	}
	return WriteAt(fd, data[start:], offset+int64(start))
}

// Punch makes a hole from offset to the end of the file's block in which offset+length lies. The size stays.
func Punch(fd int, offset, length int64) error {
	const largestBlock = 64 << 10
	return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, (length+largestBlock-1)&^(largestBlock-1))
}

// Shared reports whether the file is open or mapped other than through fd, or cannot be shown not to be.
//
// That is the only way to learn of a mapping that outlives a passthrough handle, or of a program that opened the
// file before it was adopted. The kernel grants a write lease only to a file's sole user.
func Shared(fd int) bool {
	if _, err := unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_WRLCK); err != nil {
		return true
	}
	_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK)
	return false
}

// CopySparse copies the first size bytes of a file over a hole, and leaves out its holes. It shares blocks where it can.
func CopySparse(from, to int, size int64) error {
	for offset := int64(0); offset < size; {
		start, err := unix.Seek(from, offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return nil
		} else if err != nil {
			return err
		}
		if offset, err = unix.Seek(from, start, unix.SEEK_HOLE); err != nil {
			return err
		}
		for target := start; start < offset; {
			if n, err := unix.CopyFileRange(from, &start, to, &target, int(min(offset-start, 1<<30)), 0); err != nil && !errors.Is(err, unix.EINTR) {
				return err
			} else if n == 0 && err == nil {
				return unix.EIO
			}
		}
	}
	return nil
}
