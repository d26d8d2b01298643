package doctor

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

// checkFUSE takes whether the volume is to be open to other users.
func checkFUSE(allowOther bool) []Check {
	device := passed("fuse device", "/dev/fuse can be opened")
	if err := volume.CheckFUSEDevice(); err != nil {
		device = worded(device.Name, Failed, err.Error())
	}
	others := passed("allow_other", "volumes can be opened to other users")
	if err := volume.CheckAllowOther(); err != nil && allowOther {
		others = worded(others.Name, Failed, err.Error())
	} else if err != nil {
		others.Detail = "not asked for, and would need user_allow_other in /etc/fuse.conf"
	}
	return []Check{device, checkHelper(), others}
}

func checkHelper() Check {
	const name = "fuse helper"
	lack := Failed
	if os.Geteuid() == 0 { // root mounts without it
		lack = Warning
	}
	path, err := volume.Fusermount()
	if err != nil {
		return worded(name, lack, err.Error())
	}
	if info, err := os.Stat(path); err == nil && info.Mode()&os.ModeSetuid == 0 {
		return Check{name, Warning, path + " is not set-user-ID, so ordinary users may be unable to mount", "as root, run chmod u+s " + path}
	}
	return passed(name, path)
}

func noPassthrough(why string) Check {
	return Check{"passthrough", Warning, "not available: " + why, "volumes work without it, but large files are faster when root mounts them on Linux 6.9 or later"}
}

// foreseePassthrough says what can be known without a mount.
func foreseePassthrough() Check {
	var system unix.Utsname
	_ = unix.Uname(&system)
	var major, minor int
	_, _ = fmt.Sscanf(unix.ByteSliceToString(system.Release[:]), "%d.%d", &major, &minor)
	switch {
	case major < 6 || major == 6 && minor < 9:
		return noPassthrough(fmt.Sprintf("this is Linux %d.%d", major, minor))
	case os.Geteuid() != 0:
		return noPassthrough("it needs a mount by root")
	}
	return passed("passthrough", fmt.Sprintf("root on Linux %d.%d can ask for it, and a mounted volume shows whether it works", major, minor))
}
