package test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// diagnosed runs a command that ends in harmonium doctor. It expects an exit status, and a line like
// "name: result: detail; remedy" to match each pattern.
func diagnosed(t *testing.T, command []string, exit int, patterns ...string) {
	t.Helper()
	began := time.Now()
	output, code := run(t, command[0], append(command[1:], "--json")...)
	var report struct {
		Failures int
		Checks   []struct{ Name, Result, Detail, Remedy string }
	}
	if err := json.NewDecoder(strings.NewReader(output)).Decode(&report); err != nil || code != exit || min(report.Failures, 1) != exit || time.Since(began) > 28*time.Second {
		t.Fatalf("exit status %d after %v, want %d (%v)\n%s", code, time.Since(began), exit, err, output)
	}
	lines := ""
	for _, c := range report.Checks {
		if lines += c.Name + ": " + c.Result + ": " + c.Detail + "; " + c.Remedy + "\n"; c.Result == "failed" && c.Remedy == "" {
			t.Errorf("there is no remedy for %+v", c)
		}
	}
	for _, pattern := range patterns {
		expectMatch(t, lines, "(?m)^"+pattern)
	}
}

func (v *vol) doctor() []string { return []string{"harmonium", "doctor", v.dir} }

func TestTheDoctorFollowsAVolume(t *testing.T) {
	v, usb := newVolume(t, tempDir(t)), directorySite(t)
	diagnosed(t, v.doctor(), 0, "fuse device: ok", "store: warning: there is none", "file system: ok")
	expectMatch(t, shell(t, filepath.Dir(v.dir), `ls -A`), `^$`)

	v.mount()
	v.write("f", noise(1, mib))
	harmonium(t, "quota", v.dir, "0")
	eventually(t, "the volume is stuck", func() bool { return v.needs("nothing more can be contracted") })
	diagnosed(t, v.doctor(), 0, "daemons: ok", "settings: ok", "status: warning: the quota is exceeded")
	harmonium(t, "quota", v.dir, "none")
	usb.add(v, "usb")
	v.contract("f")
	diagnosed(t, v.doctor(), 0, "remote usb: ok", "status: ok")
	expectMatch(t, shell(t, filepath.Dir(v.dir), `export HOME=$PWD; ln -s v elastic; `+documented(t, "harmonium doctor")), `(?m)^ok +remote usb +file://`)
	diagnosed(t, []string{"harmonium", "doctor", v.path("f")}, 1, "store: failed: .* is inside the volume")

	v.crash()
	diagnosed(t, v.doctor(), 1, "daemons: failed: .*dead mount.*; run harmonium mount", "remote usb: ok")
	harmonium(t, "unmount", v.dir)
	listing := `find . '` + usb.data + `' -mindepth 1 -printf '%p %s %T@ %C@\n' | sort`
	before := shell(t, v.store, listing)
	diagnosed(t, v.doctor(), 0, "daemons: warning: .* is not mounted", "remote usb: ok")
	if after := shell(t, v.store, listing); after != before {
		t.Errorf("before the doctor:\n%s\nafter:\n%s", before, after)
	}

	usb.down(true)
	diagnosed(t, v.doctor(), 1, "remote usb: failed: .*not at file://.*; attach its disk")
	shell(t, v.store, `sed -i '1i quota = lots' harmonium.toml`)
	diagnosed(t, v.doctor(), 1, "settings: failed: .*harmonium.toml")
	shell(t, v.store, `cp -r --no-preserve=xattr . ../copy 2>/dev/null || test -e ../copy/format`)
	diagnosed(t, append(v.doctor(), "--store", filepath.Dir(v.dir)+"/copy"), 1, "store: failed: .*lost its extended attributes")
}

func TestTheDoctorDoesNotWaitForARemote(t *testing.T) {
	cloud := s3Site(t)
	v := cloud.serve(mounted(t))
	diagnosed(t, v.doctor(), 0, "remote far: ok")
	cloud.proxy.Set(rig.Faults{Hang: true})
	diagnosed(t, v.doctor(), 1, "remote far: failed: .*no answer in 10s", "daemons: ok")
	cloud.down(false)
}

func TestTheDoctorDoesNotWaitForAShim(t *testing.T) {
	v := mounted(t)
	must(t, unix.Kill(v.shimPID, unix.SIGSTOP))
	defer func() { must(t, unix.Kill(v.shimPID, unix.SIGCONT)) }()
	eventually(t, "the shim has stopped", func() bool { return strings.Contains(processFile(t, v.shimPID, "status"), "stopped") })
	diagnosed(t, v.doctor(), 1, "store: failed: .*no answer in 10s")
}

func TestTheDoctorAsksEachPeer(t *testing.T) {
	v, nas, phone := device(t, "laptop", "0"), device(t, "nas", "100M"), device(t, "phone", "0")
	v.admit(nas, phone)
	v.write("f", noise(1, mib))
	v.contract("f")
	diagnosed(t, v.doctor(), 0, "peer nas: ok", "peer phone: ok")
	phone.unmount()
	diagnosed(t, v.doctor(), 0, "peer nas: ok", "peer phone: warning: unreachable")
	nas.unmount()
	diagnosed(t, v.doctor(), 1, `peer nas: failed: unreachable.*holds 1\.\d MiB`)
	diagnosed(t, nas.doctor(), 0, "peers: warning: not checked")
}

func TestTheDoctorChecksTheMachine(t *testing.T) {
	v := usersVolume(t)
	asUser := []string{"setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "harmonium", "doctor"}
	scratchSystem(t)
	must(t, os.WriteFile("/etc/fuse.conf", nil, 0o644))
	diagnosed(t, asUser, 0, "fuse device: ok", "fuse helper: ok", "allow_other: ok", "passthrough: warning")
	shell(t, v.store, `echo 'allow_other = true' >>harmonium.toml; chown nobody harmonium.toml`)
	diagnosed(t, v.doctor(), 1, "allow_other: failed: .*user_allow_other")
	shell(t, "/", `chmod u-s /usr/bin/fusermount3`)
	diagnosed(t, asUser, 0, "fuse helper: warning: .*not set-user-ID")
	shell(t, "/", `rm /usr/bin/fusermount3`)
	closed := filepath.Join(tempDir(t), "fuse")
	must(t, os.WriteFile(closed, nil, 0o600))
	cover(t, "/dev/fuse", "--bind", closed)
	diagnosed(t, asUser, 1, "fuse helper: failed: .*; install the package fuse3", "fuse device: failed: .*; as root, run chmod")
}

func TestTheDoctorChecksTheDisk(t *testing.T) {
	memory := tempDir(t)
	cover(t, memory, "-t", "ramfs", "none")
	diagnosed(t, []string{"harmonium", "doctor", memory + "/v"}, 1, "file system: failed: .*lacks extended attributes")

	d := newLoopDisk(t, "64M")
	v := newVolume(t, d.dir)
	v.mount()
	diagnosed(t, v.doctor(), 0, "file system: ok: ext4", "free space: ok", "passthrough: ok: the kernel")
	v.unmount()
	shell(t, d.dir, `fallocate -l $(($(stat -f -c '%a * %S' .) - 3000000)) most`)
	diagnosed(t, v.doctor(), 0, "free space: warning: only 2")
	shell(t, d.dir, `fallocate -l 2500000 rest`)
	diagnosed(t, v.doctor(), 1, "free space: failed: the disk is full")
}
