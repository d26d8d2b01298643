package rig

import (
	"log"
	"os"
	"os/exec"
	"syscall"
)

// InOwnMounts is for a TestMain whose tests mount. As root it runs the process again in a mount namespace of its own,
// and returns only there. Otherwise a namespace that another package's tests make meanwhile would keep a copy of each mount.
func InOwnMounts() {
	const variable = "HARMONIUM_TEST_OWN_MOUNTS"
	if os.Geteuid() != 0 || os.Getenv(variable) != "" {
		return
	}
	command := exec.Command(os.Args[0], os.Args[1:]...)
	command.Stdout, command.Stderr, command.Env = os.Stdout, os.Stderr, append(os.Environ(), variable+"=1")
	command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if err := command.Run(); err != nil {
		log.Fatal(err)
	}
	os.Exit(0)
}
