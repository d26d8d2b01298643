package test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

func testTheDocumentedFstabLine(t *testing.T) {
	v := newVolume(t, tempDir(t))
	shell(t, "/", strings.NewReplacer("/mnt/v", v.dir, "/srv/store", v.store).Replace(documented(t, "/etc/fstab")))
	expectMatch(t, shell(t, v.store, `cat harmonium.toml; flock -n . echo ended`), `(?s)quota = .20G.*ended`)
}

// listed makes /etc/fstab the one line for a volume.
func listed(t *testing.T, v *vol, kind, options string) {
	must(t, os.WriteFile("/etc/fstab", []byte(strings.Join([]string{v.store, v.dir, kind, options, "0 0\n"}, " ")), 0o644))
}

func exits(t *testing.T, want int, pattern, name string, args ...string) {
	t.Helper()
	output, code := run(t, name, args...)
	if expectMatch(t, output, pattern); code != want {
		t.Fatalf("%s %q: exit status %d, want %d\n%s", name, args, code, want, output)
	}
}

func testFstab(t *testing.T) {
	for _, kind := range []string{"harmonium", "fuse.harmfs"} {
		t.Run(kind, func(t *testing.T) {
			v := newVolume(t, tempDir(t))
			v.store = filepath.Join(tempDir(t), "store")
			v.write("f", text(1, 90000))
			listed(t, v, kind, "defaults,adopt,quota=20G,hard,policy=s3fifo,noatime,nofail,_netdev,x-systemd.mount-timeout=60")
			exits(t, 0, "created a new volume", "env", "-i", "/bin/mount", "-a")
			first := v.status()
			succeed(t, "mount", "-a")
			succeed(t, "mount", v.dir)
			if s := v.status(); s.MountPID != first.MountPID || *s.Quota != 20<<30 || s.Policy != "s3fifo" {
				t.Errorf("after mounting again: %+v", s)
			}
			expectMatch(t, processFile(t, first.RuntimePID, "environ"), `HOME=/`)
			v.contract("f")

			busy, err := os.Open(v.path("f"))
			must(t, err)
			exits(t, 32, "is in use by", "umount", v.dir)
			must(t, busy.Close())

			// A runtime that is held up shows whether umount waits.
			must(t, unix.Kill(first.RuntimePID, unix.SIGSTOP))
			defer time.AfterFunc(2*time.Second, func() { _ = unix.Kill(first.RuntimePID, unix.SIGCONT) }).Stop()
			shell(t, v.store, `umount `+v.dir+`; flock -n . true; flock -n format true`)

			succeed(t, "mount", v.dir)
			must(t, unix.Kill(v.status().MountPID, unix.SIGKILL))
			eventually(t, "the mount is dead", func() bool { return unix.Statfs(v.dir, new(unix.Statfs_t)) != nil })
			succeed(t, "mount", v.dir)
			v.expect("f", text(1, 90000))
			succeed(t, "umount", "--lazy", v.dir)
			shell(t, v.store, `flock -w 60 . true`)

			must(t, os.Rename(v.store, v.store+".away"))
			exits(t, 32, "is not there now; attach its disk", "mount", v.dir)
		})
	}
	t.Run("options", func(t *testing.T) {
		v := newVolume(t, tempDir(t))
		must(t, os.Mkdir(v.dir, 0o755))
		for options, pattern := range map[string]string{
			"ro": "read-only; leave it out", "noexec": "write exec after user", "user": "write exec after user", "sync": "when a program syncs",
			"uid=5": "chown the store", "quota=lots": "option quota: ", "qouta=1G": "option qouta: ",
		} {
			listed(t, v, "harmonium", options)
			exits(t, 1, pattern, "mount", v.dir)
		}
		listed(t, v, "harmonium", "user,exec,unheard")
		exits(t, 0, "ignoring option unheard", "mount", "-sfn", v.dir)
		if _, err := os.Stat(v.store); !os.IsNotExist(err) {
			t.Fatalf("a refused or fake mount has made a store (%v)", err)
		}
		exits(t, 0, "done", "mount", "-sv", v.dir)
		listed(t, v, "harmonium", "defaults")
		exits(t, 1, "harmonium set", "mount", "-o", "remount", v.dir)
		succeed(t, "umount", v.dir)
	})
	t.Run("a user's store", func(t *testing.T) {
		v := usersVolume(t)
		fresh := newVolume(t, filepath.Join(filepath.Dir(v.dir), "new"))
		for _, v := range []*vol{v, fresh} {
			listed(t, v, "harmonium", "quota=1G")
			exits(t, 0, "running as nobody", "mount", v.dir)
			succeed(t, "mount", v.dir)
			output, err := rig.AsNobody(boundedCommand(t, hangAfter, "sh", "-c", `echo more >>"$0/f" && harmonium status "$0"`, v.dir)).CombinedOutput()
			expectMatch(t, string(output), `quota 1.0 GiB`)
			must(t, err)
			expectMatch(t, shell(t, v.store, `umount `+v.dir+`; flock -n . find . -user root`), `^$`)
		}
		must(t, os.Chown(v.store, 54321, 54321))
		refused(t, "belongs to user 54321, who is not in /etc/passwd", "mount", v.dir)
	})
}
