package volume

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

func checkFUSE(allowOther bool) error {
	if err := CheckFUSEDevice(); err != nil || os.Geteuid() == 0 {
		return err
	}
	_, err := Fusermount()
	if allowOther {
		return cmp.Or(err, CheckAllowOther())
	}
	return err
}

// CheckFUSEDevice fails unless this process can open /dev/fuse.
func CheckFUSEDevice() error {
	switch fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0); {
	case errors.Is(err, unix.EACCES):
		return fmt.Errorf("the FUSE device /dev/fuse cannot be opened (%w); as root, run chmod 666 /dev/fuse", err)
	case err != nil:
		return fmt.Errorf("the FUSE device /dev/fuse is missing (%w); run modprobe fuse as root, or give the container --device /dev/fuse", err)
	default:
		return unix.Close(fd)
	}
}

// Fusermount returns the program by which ordinary users mount. It looks where go-fuse does.
func Fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("the FUSE helper fusermount3 is missing; install the package fuse3")
}

var allowOtherLine = lazy.Regexp(`(?m)^\s*user_allow_other\s*$`)

// CheckAllowOther fails if this process's user may not open a mount to others.
func CheckAllowOther() error {
	if conf, err := os.ReadFile("/etc/fuse.conf"); os.Geteuid() != 0 && !errors.Is(err, fs.ErrPermission) && !allowOtherLine().Match(conf) {
		return errors.New("--allow-other needs the line user_allow_other in /etc/fuse.conf; add it as root, or give --allow-other=false")
	}
	return nil
}
