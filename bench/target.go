package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

const workloadTimeout = "300"

// A target is a file system under test, with a home directory of its own.
type target struct {
	name string
	// user runs the daemon and the workloads as an ordinary user, who has no passthrough.
	user bool
	// daemon is the command that serves "mnt" in the home, in the foreground. The plain disk has none.
	daemon []string

	home    string
	running *exec.Cmd
}

func harmfs(name string, flags ...string) *target {
	return &target{name: name, daemon: append([]string{"harmonium", "mount", "--foreground", "mnt"}, flags...)}
}

func (t *target) dir() string { return filepath.Join(t.home, "mnt") }

func (t *target) command(args ...string) *exec.Cmd {
	command := exec.Command(args[0], args[1:]...)
	if t.user {
		rig.AsNobody(command)
	}
	command.Dir = t.home
	return command
}

func (t *target) run(args ...string) error { return execute(t.command(args...), io.Discard) }

func (t *target) create(scratch string) (err error) {
	if t.home, err = os.MkdirTemp(scratch, "home"); err == nil && t.user {
		err = os.Chown(t.home, rig.Nobody, rig.Nobody)
	}
	if err != nil {
		return err
	}
	return t.run("mkdir", "mnt", "data")
}

func (t *target) mount() error {
	if t.daemon == nil {
		return nil
	}
	t.running = t.command(t.daemon...)
	if err := t.running.Start(); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		if table, _ := os.ReadFile("/proc/self/mounts"); strings.Contains(string(table), " "+t.dir()+" ") {
			return t.run("stat", "-f", "mnt")
		}
	}
	return errors.Join(fmt.Errorf("%s did not mount", t.name), t.running.Process.Kill())
}

func (t *target) unmount() error {
	if t.running == nil {
		return nil
	}
	daemon := t.running
	t.running = nil
	err := unix.Unmount(t.dir(), unix.MNT_DETACH)
	defer time.AfterFunc(time.Minute, func() { _ = daemon.Process.Kill() }).Stop()
	return errors.Join(err, daemon.Wait())
}

func (t *target) remount() error {
	if err := t.unmount(); err != nil {
		return err
	}
	return t.mount()
}

// measure runs a workload in a process of its own, with no dirty pages left over from earlier ones.
func (t *target) measure(workload, path string) (float64, error) {
	unix.Sync()
	var output strings.Builder
	if err := execute(t.command("timeout", "-sKILL", workloadTimeout, "bench", "-workload", workload, "-dir", filepath.Join(t.dir(), path)), &output); err != nil {
		return 0, fmt.Errorf("%s: %w", t.name, err)
	}
	return strconv.ParseFloat(strings.TrimSpace(output.String()), 64)
}
