// Package rig sets up the machine for tests and benchmarks.
package rig

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
)

// Nobody is the ordinary user, and group, as whom root runs things.
const Nobody = 65534

// AsNobody makes a command run as an ordinary user.
func AsNobody(command *exec.Cmd) *exec.Cmd {
	command.Dir = "/"
	command.Env = append(os.Environ(), "HOME=/nonexistent")
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: Nobody, Gid: Nobody}}
	return command
}

// ShareFUSEDevice gives the caller's private mount namespace a /dev/fuse that all may open, and fusectl, as a
// desktop has. It keeps that device under scratch.
func ShareFUSEDevice(scratch string) error {
	const script = `mkdir -p "$0/dev" && mount -t tmpfs none "$0/dev" && cp -a /dev/fuse "$0/dev" && chmod 666 "$0/dev/fuse" &&
		mount --bind "$0/dev/fuse" /dev/fuse && { mountpoint -q /sys/fs/fuse/connections || mount -t fusectl none /sys/fs/fuse/connections; }`
	if output, err := exec.Command("sh", "-c", script, scratch).CombinedOutput(); err != nil {
		return fmt.Errorf("preparing /dev/fuse: %w: %s", err, output)
	}
	return nil
}

// Lacking skips a test that this machine cannot run. In CI that is a failure.
func Lacking(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("this test needs %s", what)
	}
	t.Skipf("this test needs %s", what)
}

// NeedTools is Lacking for the first of the programs that is not installed.
func NeedTools(t testing.TB, tools ...string) {
	t.Helper()
	for _, tool := range tools {
		if _, err := exec.LookPath(tool); err != nil {
			Lacking(t, tool+"; make test installs it")
		}
	}
}
