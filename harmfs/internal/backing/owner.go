package backing

import (
	"runtime"

	"golang.org/x/sys/unix"
)

// AsOwner runs create, in a shim that is root, so that what it creates belongs to uid and gid from its first instant.
// The kernel has already checked the caller's permissions, with groups that the shim does not know, so the thread
// keeps its capabilities.
func AsOwner(uid, gid int, create func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var capabilities [2]unix.CapUserData
	if err := unix.Capget(&header, &capabilities[0]); err != nil {
		return err
	}
	ownGID, _ := unix.SetfsgidRetGid(gid)
	ownUID, _ := unix.SetfsuidRetUid(uid)
	defer func() {
		_ = unix.Setfsuid(ownUID)
		_ = unix.Setfsgid(ownGID)
	}()
	if err := unix.Capset(&header, &capabilities[0]); err != nil {
		return err
	}
	return create()
}

// AsUser runs check, in a shim that is root, with only the rights on files that a user has.
func AsUser(uid, gid int, groups []int, check func() error) error {
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // the thread ends with this goroutine, and its credentials with it
		err := unix.Setgroups(groups)
		if err == nil {
			_, _ = unix.Setfsgid(gid), unix.Setfsuid(uid)
			if now, _ := unix.SetfsuidRetUid(-1); now != uid {
				err = unix.EPERM
			}
		}
		if err == nil {
			err = check()
		}
		result <- err
	}()
	return <-result
}
