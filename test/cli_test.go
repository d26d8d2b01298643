package test

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:      "testdata/script",
		Deadline: time.Now().Add(hangAfter),
		Setup: func(env *testscript.Env) error {
			env.Setenv("GORACE", os.Getenv("GORACE"))
			env.Defer(func() {
				table, _ := os.ReadFile("/proc/self/mounts")
				for line := range strings.Lines(string(table)) {
					if dir := strings.Fields(line)[1]; strings.HasPrefix(dir, env.WorkDir+"/") {
						_ = exec.Command("harmonium", "unmount", dir).Run()
					}
				}
			})
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// exits STATUS ARG... runs harmonium, and expects that exit status.
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				got := 0
				if exit, ok := ts.Exec("harmonium", args[1:]...).(*exec.ExitError); ok { //nolint:errorlint // Exec does not wrap
					got = exit.ExitCode()
				}
				if strconv.Itoa(got) != args[0] {
					ts.Fatalf("exit status %d", got)
				}
			},
		},
	})
}

func TestAForegroundMountEndsCleanly(t *testing.T) {
	v := newVolume(t, tempDir(t))
	command := exec.Command("harmonium", "mount", "--foreground", v.dir)
	must(t, command.Start())
	defer time.AfterFunc(hangAfter, func() { _ = command.Process.Kill() }).Stop()
	eventually(t, "it is mounted", func() bool { _, code := run(t, "harmonium", "status", v.dir); return code == 0 })
	v.write("f", text(1, 9000))
	v.contract("f")
	must(t, command.Process.Signal(os.Interrupt), command.Wait())
	refused(t, "not in a mounted volume", "status", v.dir)
	v.mount()
	v.expect("f", text(1, 9000))
	v.crash()
	refused(t, "daemon .* has ended", "status", v.dir)
	harmonium(t, "unmount", v.dir)
	if entries, err := os.ReadDir(v.dir); err != nil || len(entries) > 0 {
		t.Errorf("after clearing the dead mount: %v, %v", entries, err)
	}
}
