package store

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"

	"golang.org/x/sys/unix"
	"golang.org/x/term"
)

const (
	maxLogBytes = 256 << 10
	// mostLogged bounds the characters of one value.
	mostLogged = 2000
)

// OpenLog opens the log for appending.
func (s Store) OpenLog() (*os.File, error) {
	return os.OpenFile(s.Log(), os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o600)
}

// NewLogger writes a line of JSON for each record, or text to a terminal. Whenever f is a regular file that has outgrown
// its bound, it drops the older half.
func NewLogger(f *os.File) *slog.Logger {
	options := &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if kind := a.Value.Kind(); kind == slog.KindString || kind == slog.KindAny {
			a.Value = slog.StringValue(fmt.Sprintf("%.*s", mostLogged, a.Value))
		}
		return a
	}}
	if term.IsTerminal(int(f.Fd())) {
		return slog.New(slog.NewTextHandler(f, options))
	}
	return slog.New(slog.NewJSONHandler(boundedLog{f}, options))
}

type boundedLog struct{ file *os.File }

func (l boundedLog) Write(line []byte) (int, error) {
	// The daemons share one open file, so only a lock that belongs to a process keeps them apart.
	if unix.FcntlFlock(l.file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK}) == nil {
		defer func() { _ = unix.FcntlFlock(l.file.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_UNLCK}) }()
		l.trim(int64(len(line)))
	}
	return l.file.Write(line)
}

func (l boundedLog) trim(coming int64) {
	info, err := l.file.Stat()
	if err != nil || !info.Mode().IsRegular() || info.Size()+coming <= maxLogBytes {
		return
	}
	newer := make([]byte, maxLogBytes/2)
	if _, err := l.file.ReadAt(newer, info.Size()-int64(len(newer))); err == nil && l.file.Truncate(0) == nil {
		_, _ = l.file.Write(newer[bytes.IndexByte(newer, '\n')+1:])
	}
}
