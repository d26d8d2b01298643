package volume

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/rpc"
)

// HasDeadMount reports whether a daemon has ended without unmounting the volume.
func (v Volume) HasDeadMount() bool {
	m, err := mountOf(v.Dir)
	return err == nil && m.isVolume() && m.dir == v.Dir && m.dead()
}

// dead reports whether the mount's shim has ended. It changes nothing.
func (m mount) dead() bool {
	dead, _ := m.probe()
	return dead
}

// probe says stuck of a shim that was killed while it told the kernel of a change, and so cannot end: that call waits,
// beyond any signal, for a lock that an unanswered request has, and keeps the connection open.
func (m mount) probe() (dead, stuck bool) {
	answer := make(chan error, 1)
	go func() { answer <- unix.Statfs(m.dir, new(unix.Statfs_t)) }()
	for {
		select {
		case err := <-answer:
			return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED), false
		case <-time.After(200 * time.Millisecond):
		}
		if pid, err := rpc.Listener(m.volume().Store.ShimSocket()); err == nil && isDying(pid) {
			return true, true
		}
	}
}

// dying matches the status of a process whose first thread has ended, or has SIGKILL pending.
var dying = lazy.Regexp(`(?m)^State:\tZ|^(Sig|Shd)Pnd:\t\w*[13579bdf]\w\w$`)

func isDying(pid int) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	return dying().Match(status)
}

// AbortStuck lets the volume's shim end if it is stuck, wherever it had mounted the store.
func (v Volume) AbortStuck() {
	all, _ := mounts()
	for _, m := range all {
		if m.isVolume() && (m.dir == v.Dir || m.source == string(v.Store)) {
			if _, stuck := m.probe(); stuck {
				m.abort()
			}
		}
	}
}

// abort fails every request of the mount. The first way is open to whoever mounted it, where fusectl is mounted, and the
// second to root.
func (m mount) abort() {
	_, connection, _ := strings.Cut(m.device, ":")
	if os.WriteFile("/sys/fs/fuse/connections/"+connection+"/abort", []byte("1"), 0) != nil {
		_ = unix.Unmount(m.dir, unix.MNT_FORCE) // it aborts although the mount is busy
	}
}
