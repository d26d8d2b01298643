package runtime

import (
	"os"
	"sync"
	"sync/atomic"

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
	// bytes is what it takes, and changes under mu.
	bytes atomic.Int64
	mu    sync.Mutex
}

// measure needs mu.
func (r *reserve) measure() {
	var bytes int64
	if info, err := os.Stat(r.path); err == nil {
		bytes = disk.Allocated(info)
	}
	r.bytes.Store(bytes)
}

// change is by how much the reserve is to grow, for a volume that has, or may come to have, so many resident bytes.
// It takes nothing from a disk that is nearly full.
func (r *reserve) change(resident, free int64) int64 {
	want, have := min(max(resident/8, leastReserve), mostReserve), r.bytes.Load()
	if have > want/2 && have < 2*want || have < want && free < 2*want {
		return 0
	}
	return want - have
}

// keep makes that change, if it is no more than room.
func (r *reserve) keep(resident, free, room int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.measure()
	change := r.change(resident, free)
	if change == 0 || change > max(room, 0) {
		return
	}
	defer r.measure()
	want := r.bytes.Load() + change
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
	defer r.measure()
	info, err := f.Stat()
	// A journal lets freed blocks be used again only once it has committed.
	return err == nil && disk.Allocated(info) > 0 && f.Truncate(0) == nil && f.Sync() == nil
}
