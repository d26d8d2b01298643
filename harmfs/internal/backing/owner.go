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
