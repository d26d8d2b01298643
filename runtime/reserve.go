package runtime

import (
	"os"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

const (
	leastReserve = 256 << 10
	mostReserve  = 4 << 20
)

// reserve is a file that is given up when the disk is full, because contraction needs a little space to make space.
type reserve struct {
	path string
	mu   sync.Mutex
}

// keep sizes the reserve for a volume that has, or may come to have, so many resident bytes.
// It takes nothing from a disk that is nearly full.
func (r *reserve) keep(resident, free int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	want, have := min(max(resident/8, leastReserve), mostReserve), int64(0)
	if info, err := os.Stat(r.path); err == nil {
		have = disk.Allocated(info)
	}
	if have > want/2 && have < 2*want || have < want && free < 2*want {
		return
	}
	f, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	if f.Truncate(want) == nil {
		_ = unix.Fallocate(int(f.Fd()), 0, 0, want) // it is tried again at the next round
	}
}

// release reports whether there was anything to give up.
func (r *reserve) release() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	f, err := os.OpenFile(r.path, os.O_WRONLY, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	info, err := f.Stat()
	// A journal lets freed blocks be used again only once it has committed.
	return err == nil && disk.Allocated(info) > 0 && f.Truncate(0) == nil && f.Sync() == nil
}
