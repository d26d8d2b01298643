// Package test drives the built binary on real mounts.
package test

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// sandboxVariable names a test's own directory, for the processes that TestMain starts.
const sandboxVariable = "HARMONIUM_TEST_SANDBOX"

func TestMain(m *testing.M) {
	flag.Parse()
	sandbox := os.Getenv(sandboxVariable)
	if sandbox == "" && flag.Lookup("test.list").Value.String() == "" {
		if err := runEachApart(); err != nil {
			fmt.Printf("%v\nFAIL\n", err)
			os.Exit(1)
		}
		fmt.Println("PASS")
		return
	}
	if os.Geteuid() == 0 && sandbox != "" && os.Getenv(writerVariable) == "" {
		if err := rig.ShareFUSEDevice(sandbox); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
	}
	unix.Umask(0o022)
	m.Run()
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
		output, err := rig.AsNobody(exec.Command(os.Args[0], "-test.v", "-test.timeout=20m", "-test.run="+pattern)).CombinedOutput()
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
