package test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

const systemUnits, userUnits = "/usr/local/lib/systemd/system/", "/usr/local/share/systemd/user/"

// unitCommand returns what a line of a unit runs, with values for its specifiers and variables.
func unitCommand(t *testing.T, unit, key string, values ...string) *exec.Cmd {
	text, err := os.ReadFile(systemUnits + unit)
	must(t, err)
	words := strings.Fields(string(regexp.MustCompile(`(?m)^` + key + `=-?(.*)`).FindSubmatch(text)[1]))
	for i := range words {
		words[i] = strings.NewReplacer(values...).Replace(words[i])
	}
	command := boundedCommand(t, hangAfter, words[0], words[1:]...)
	command.Dir, command.Env = "/", []string{"PATH=" + installedPath}
	return command
}

// startUnit returns when the volume's unit says that it is ready.
func startUnit(t *testing.T, v *vol) *exec.Cmd {
	path := filepath.Join(tempDir(t), "notify")
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: path})
	must(t, err, os.Chmod(path, 0o666))
	defer socket.Close()
	command := unitCommand(t, "harmonium@.service", "ExecStart", "%f", v.dir)
	command.Env = append(command.Env, "NOTIFY_SOCKET="+path, "AWS_SECRET_ACCESS_KEY=root's")
	must(t, command.Start(), socket.SetDeadline(time.Now().Add(time.Minute)))
	said := make([]byte, 100)
	if n, err := socket.Read(said); err != nil || string(said[:n]) != "READY=1" {
		t.Fatalf("the unit said %q (%v)", said[:n], err)
	}
	return command
}

func processFile(t *testing.T, pid int, name string) string {
	data, err := os.ReadFile(filepath.Join("/proc", strconv.Itoa(pid), name))
	must(t, err)
	return string(data)
}

func testUnits(t *testing.T) {
	rig.NeedTools(t, "systemd-analyze")
	t.Run("verify", func(t *testing.T) {
		instance := strings.TrimSpace(succeed(t, "systemd-escape", "--template", "harmonium@.service", "--path", "/mnt/my files-1"))
		for scope, dir := range map[string]string{"--system": systemUnits, "--user": userUnits} {
			output := succeed(t, "env", "XDG_RUNTIME_DIR="+tempDir(t), "PATH="+installedPath, "systemd-analyze", scope, "verify", instance, dir+"harmonium-runtime.service")
			if strings.Contains(output, "harmonium") {
				t.Error(output)
			}
		}
	})
	t.Run("volume", func(t *testing.T) {
		parent := filepath.Join(tempDir(t), "my files")
		v := newVolume(t, parent)
		unit := startUnit(t, v)
		v.write("f", text(1, 90000))
		v.contract("f")
		if s := v.status(); s.MountPID != unit.Process.Pid || strings.Contains(processFile(t, s.RuntimePID, "environ"), "NOTIFY_SOCKET") {
			t.Errorf("the shim is %d and not %d, or the runtime has systemd's socket", s.MountPID, unit.Process.Pid)
		}
		must(t, unit.Process.Kill())
		_ = unit.Wait()

		unit = startUnit(t, v)
		v.expect("f", text(1, 90000))
		must(t, unitCommand(t, "harmonium@.service", "ExecStop", "%f", v.dir).Run(), unit.Wait())

		unit = startUnit(t, v)
		runtimePID := v.status().RuntimePID
		busy, err := os.Open(v.path("f"))
		must(t, err)
		if unitCommand(t, "harmonium@.service", "ExecStop", "%f", v.dir).Run() == nil {
			t.Error("a volume that is in use was unmounted")
		}
		must(t, unit.Process.Signal(unix.SIGTERM), busy.Close(), unit.Wait())
		if _, err := os.Stat(v.path("f")); !os.IsNotExist(err) || unix.Kill(runtimePID, 0) == nil {
			t.Errorf("SIGTERM has left the mount (%v) or the runtime", err)
		}
	})
	t.Run("a user's volume", func(t *testing.T) {
		v := usersVolume(t)
		unit := startUnit(t, v)
		expectMatch(t, processFile(t, unit.Process.Pid, "status"), `Uid:(\t65534){4}\nGid:(\t65534){4}\n.*\nGroups:\t(65534 )+\n`)
		if environment := processFile(t, unit.Process.Pid, "environ"); strings.Contains(environment, "root") {
			t.Errorf("the daemon has root's environment: %q", environment)
		}
		must(t, unitCommand(t, "harmonium@.service", "ExecStop", "%f", v.dir).Run(), unit.Wait())
	})
	t.Run("runtime", func(t *testing.T) {
		dir := tempDir(t)
		socket, unit := filepath.Join(dir, "harmonium.sock"), unitCommand(t, "harmonium-runtime.service", "ExecStart", "%t", dir, "${BUDGET}", "1G")
		must(t, unit.Start())
		eventually(t, "it listens", func() bool { _, code := run(t, "harmonium", "status", socket); return code == 0 })
		v := mounted(t, "--runtime", socket)
		eventually(t, "the volume has its budget", func() bool { s := v.status(); return s.Budget != nil && *s.Budget == 1<<30 })
		v.unmount()
		must(t, unit.Process.Signal(unix.SIGTERM), unit.Wait())
	})
}

// usersVolume returns an ordinary user's volume, which is not mounted, and has the file f.
func usersVolume(t *testing.T) *vol {
	needRoot(t)
	home := tempDir(t)
	must(t, os.Chown(home, rig.Nobody, rig.Nobody))
	v := newVolume(t, home)
	const script = `harmonium mount "$0" && echo theirs >"$0/f" && harmonium unmount "$0"`
	if output, err := rig.AsNobody(boundedCommand(t, hangAfter, "sh", "-c", script, v.dir)).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return v
}
