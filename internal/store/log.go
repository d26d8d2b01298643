package store

import (
	"io"
	"os"
)

const maxLogBytes = 256 << 10

// OpenLog opens the log for appending.
func (s Store) OpenLog() (*os.File, error) {
	return os.OpenFile(s.Log(), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
}

// BoundedLog returns a writer to f. Whenever f is a regular file that has outgrown its bound, it drops the older half.
func BoundedLog(f *os.File) io.Writer { return boundedLog{f} }

type boundedLog struct{ file *os.File }

func (l boundedLog) Write(line []byte) (int, error) {
	if info, err := l.file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > maxLogBytes {
		newer := make([]byte, maxLogBytes/2)
		if _, err := l.file.ReadAt(newer, info.Size()-int64(len(newer))); err == nil && l.file.Truncate(0) == nil {
			_, _ = l.file.Write(newer)
		}
	}
	return l.file.Write(line)
}
