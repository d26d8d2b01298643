package trace

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/store"
)

const (
	header = "time,id,size,cost,uses\n"
	// mostRecorded is about 20 million lines.
	mostRecorded = 1 << 30
)

// AppendLine adds a line of a volume's own trace. Its time and its cost are in seconds.
func AppendLine(lines []byte, at time.Time, id, size int64, cost float32, uses int32) []byte {
	lines = fmt.Appendf(lines, "%d.%06d,x%016x,%d,", at.Unix(), at.Nanosecond()/1000, id, size) // no spreadsheet takes that for a number
	return fmt.Appendf(strconv.AppendFloat(lines, float64(cost), 'f', 6, 32), ",%d\n", uses)
}

// Append adds lines to a file that it has begun, or begins it. It touches no other file.
func Append(path string, lines []byte) error {
	var disk unix.Statfs_t
	if err := unix.Statfs(filepath.Dir(path), &disk); err == nil && disk.Type == unix.FUSE_SUPER_MAGIC {
		return fmt.Errorf("%s is on a FUSE mount, where recording could record itself; name a file on an ordinary disk", path)
	}
	for dir, _ := filepath.EvalSymlinks(filepath.Dir(path)); len(dir) > 1; dir = filepath.Dir(dir) {
		if store.Store(dir).Check() == nil {
			return fmt.Errorf("%s is in the store %s; name a file outside it", path, dir)
		}
	}
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	_ = unix.Flock(int(f.Fd()), unix.LOCK_EX) // volumes may share a trace
	info, err := f.Stat()
	if err != nil {
		return err
	}
	start, length := make([]byte, len(header)), info.Size()
	if length == 0 && info.Mode().IsRegular() {
		lines = append([]byte(header), lines...)
	} else if _, _ = f.ReadAt(start, 0); string(start) != header {
		return fmt.Errorf("%s exists, and is not a volume's trace; name a new file", path)
	} else if length > mostRecorded {
		return fmt.Errorf("%s has reached the limit of 1 GiB; move it away, and a new one begins", path)
	}
	if _, err = f.Write(lines); err != nil {
		return errors.Join(err, f.Truncate(length)) // half a line would spoil the rest
	}
	return nil
}
