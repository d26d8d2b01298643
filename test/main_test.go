// Package test drives the built binary on real mounts.
package test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// sandboxVariable names the directory with the binaries, for the processes that TestMain starts.
const sandboxVariable = "HARMONIUM_TEST_SANDBOX"

func TestMain(m *testing.M) {
	sandbox := os.Getenv(sandboxVariable)
	if sandbox == "" {
		code, err := runInSandbox()
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
		os.Exit(code)
	}
	if os.Geteuid() == 0 && os.Getenv(writerVariable) == "" {
		if err := rig.ShareFUSEDevice(sandbox); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	unix.Umask(0o022)
	os.Exit(m.Run())
}

// runInSandbox builds the binary and runs the tests again. Root gets a mount namespace, so no mount outlives them.
func runInSandbox() (int, error) {
	sandbox, err := os.MkdirTemp("", "harmonium-test-")
	if err != nil {
		return 1, err
	}
	defer os.RemoveAll(sandbox)
	build := []string{"build", "-o", filepath.Join(sandbox, "harmonium")}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	tests := filepath.Join(sandbox, "tests")
	for _, step := range [][]string{
		append(append([]string{"go"}, build...), "../cmd/harmonium"), {"cp", os.Args[0], tests}, {"chmod", "-R", "a+rX", sandbox},
	} {
		if output, err := exec.Command(step[0], step[1:]...).CombinedOutput(); err != nil {
			return 1, fmt.Errorf("%v: %w\n%s", step, err, output)
		}
	}
	command := exec.Command(tests, os.Args[1:]...)
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	command.Env = append(os.Environ(), sandboxVariable+"="+sandbox, "PATH="+sandbox+":"+os.Getenv("PATH")+":/usr/sbin:/sbin",
		"GORACE=atexit_sleep_ms=0", "LC_ALL=C")
	if os.Geteuid() == 0 {
		command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	}
	if err := command.Run(); err != nil {
		return 1, err
	}
	return 0, nil
}

func needRoot(t *testing.T) {
	t.Helper()
	if os.Geteuid() != 0 {
		rig.Lacking(t, "root")
	}
}

// inEveryMode runs a test as root with passthrough and without, and in a process of an ordinary user.
// Started by an ordinary user, it runs only the last.
func inEveryMode(t *testing.T, test func(t *testing.T, flags ...string)) {
	t.Run("user", func(t *testing.T) {
		if os.Geteuid() != 0 {
			test(t)
			return
		}
		pattern := "^" + strings.ReplaceAll(t.Name(), "/", "$/^") + "$"
		output, err := rig.AsNobody(exec.Command(os.Args[0], "-test.v", "-test.timeout=10m", "-test.run="+pattern)).CombinedOutput()
		if err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()+" ") {
			t.Fatalf("%v\n%s", err, output)
		}
	})
	t.Run("passthrough", func(t *testing.T) {
		needRoot(t)
		test(t)
	})
	t.Run("no-passthrough", func(t *testing.T) {
		needRoot(t)
		test(t, "--no-passthrough")
	})
}
