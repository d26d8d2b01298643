package store

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// ErrLocked says that another process holds a lock.
var ErrLocked = errors.New("is in use")

// LockVolume takes the lock that a mount, or a command on an unmounted volume, holds. Closing the file releases it.
func (s Store) LockVolume(patience time.Duration) (*os.File, error) {
	return s.lock(string(s), patience)
}

// LockRuntime takes the lock that the runtime holds. Closing the file releases it.
func (s Store) LockRuntime(patience time.Duration) (*os.File, error) {
	return s.lock(s.format(), patience)
}

// lock uses paths that every store has, so that it needs no free disk and changes nothing.
func (s Store) lock(path string, patience time.Duration) (*os.File, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		if err == nil {
			return f, nil
		}
		if !errors.Is(err, unix.EWOULDBLOCK) {
			f.Close()
			return nil, &os.PathError{Op: "lock", Path: path, Err: err}
		}
		if time.Now().After(deadline) {
			f.Close()
			return nil, fmt.Errorf("store %s %w", s, ErrLocked)
		}
	}
}
