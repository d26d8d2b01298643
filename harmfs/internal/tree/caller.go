package tree

import (
	"math"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

// Caller is the program behind a request.
type Caller struct {
	UID, GID uint32
	// PID is 0 for the shim's own work, and for a program in another namespace. Any interrupt ends those.
	PID uint32
	// Interrupted is closed when the program gets a signal.
	Interrupted <-chan struct{}
	// Writeback is the kernel writing out a mapping. The program has long been told that its bytes are stored.
	Writeback bool
	// Handle is the number of the handle that is being opened or written through, or 0.
	Handle uint64
	// Locked says that the kernel holds the file locked meanwhile, so that others may be stuck behind the program.
	Locked bool
	// impatient does not wait for room under the quota.
	impatient bool
}

var pendingSignals = lazy.Regexp(`\nSigPnd:\t([0-9a-f]+)\n`)

// killed reports whether the program is waiting only to die. Programs do not expect EINTR from a file, and Go's
// runtime interrupts its own calls all the time, so other signals are ignored.
func (c Caller) killed() bool {
	select {
	case <-c.Interrupted:
	default:
		return false
	}
	if c.PID == 0 {
		return true
	}
	// The kernel turns any fatal signal into a SIGKILL for each thread.
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(int(c.PID)) + "/status")
	match := pendingSignals().FindSubmatch(status)
	if match == nil {
		return false
	}
	pending, _ := strconv.ParseUint(string(match[1]), 16, 64)
	return pending&(1<<(unix.SIGKILL-1)) != 0
}

// await waits for done or for the time-out, which may be nil. It reports false if the program is killed first.
func (c Caller) await(done <-chan struct{}, timeout <-chan time.Time) bool {
	var poll <-chan time.Time
	for interrupted := c.Interrupted; ; {
		select {
		case <-done:
			return true
		case <-timeout:
			return true
		case <-interrupted:
		case <-poll:
		}
		if c.killed() {
			return false
		}
		interrupted, poll = nil, time.After(100*time.Millisecond) // only the first signal is announced
	}
}

// admit waits until the quota lets the caller write bytes more.
func (t *Tree) admit(caller Caller, bytes int64) error {
	switch {
	case caller.Writeback:
		return nil
	case caller.impatient:
		return t.Budget.Admit(bytes, nil)
	}
	return t.Budget.Admit(bytes, func(answer <-chan struct{}) bool { return caller.await(answer, nil) })
}

var threadGroup = lazy.Regexp(`\nTgid:\t(\d+)\n`)

// process returns the process that the calling thread is part of.
func (c Caller) process() uint32 {
	status, _ := os.ReadFile("/proc/" + strconv.Itoa(int(c.PID)) + "/status")
	if match := threadGroup().FindSubmatch(status); match != nil {
		process, _ := strconv.ParseUint(string(match[1]), 10, 32)
		return uint32(process)
	}
	return math.MaxUint32
}

// linking reports whether the thread is in link(2), which holds a directory locked while it checks another user's file.
func (c Caller) linking() bool {
	const linkOnAMD64 = 86
	call, _ := os.ReadFile("/proc/" + strconv.Itoa(int(c.PID)) + "/syscall")
	number, _, _ := strings.Cut(string(call), " ")
	return number == strconv.Itoa(unix.SYS_LINKAT) || runtime.GOARCH == "amd64" && number == strconv.Itoa(linkOnAMD64)
}

// writesTo reports whether the program has a descriptor for writing to a file of some name.
func (c Caller) writesTo(base string) bool {
	links, _ := filepath.Glob("/proc/" + strconv.Itoa(int(c.PID)) + "/fd/*")
	return slices.ContainsFunc(links, func(link string) bool {
		target, _ := os.Readlink(link)
		info, err := os.Lstat(link)
		return err == nil && info.Mode()&0o200 != 0 && filepath.Base(target) == base
	})
}
