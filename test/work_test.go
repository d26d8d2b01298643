package test

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// A workload runs in a directory of its own in the volume, for about $seconds, and fails unless all that it wrote reads back.
type workload struct {
	name, script string
	// long is set of those that run only with -effort.
	long bool
}

// again succeeds once, and then until the time is up.
const again = `again() { ((++rounds == 1 ? end = SECONDS + seconds : SECONDS < end)); }; rounds=0; `

var workloads = []workload{
	{name: "git", script: `export GIT_CONFIG_GLOBAL=/dev/null; git() { command git -c user.name=t -c user.email=t@example.invalid -c gc.auto=0 "$@"; }
		git clone -q "file://$origin" .; git rm -rq runtime; sed -i s/a/b/ docs/*.md; git commit -qam other
		while again; do git checkout -q HEAD@{1}; git gc -q; done
		git checkout -q origin/HEAD; git fsck --full; diff -r -x .git . "$origin"`},
	{name: "sqlite", script: `sqlite3 db 'pragma journal_mode=wal; create table t(a integer, b)'; rows=0
		add() { sqlite3 -cmd '.timeout 60000' -cmd 'pragma mmap_size=100000000' db "insert into t select value, hex(randomblob(200)) from generate_series(1, 2000);
			update t set b = hex(randomblob(100)) where rowid % 97 = $1"; }
		while again; do add 1 & one=$!; add 2; wait $one; rows=$((rows + 4000)); sleep 0.2; done
		test "$(sqlite3 db 'pragma integrity_check; select count(*), sum(a) from t' | xargs)" = "ok $rows|$((rows * 2001 / 2))"`},
	{name: "fio", script: `while again; do for engine in psync mmap libaio; do
			job="--name=$engine --ioengine=$engine --rw=randwrite --bsrange=4k-64k --size=12m --nrfiles=6 --verify=crc32c --verify_fatal=1 --randseed=$SECONDS"
			fio $job --direct=$([ $engine = libaio ] && echo 1 || echo 0) --iodepth=8 >/dev/null; harmonium contract . >/dev/null || true; fio $job --verify_only >/dev/null
		done; done`},
	{name: "dbench", script: `dbench --directory=. --timelimit=$seconds --skip-cleanup 2 >log; test -z "$(grep -Ei 'error|failed' log)"; grep Throughput log`},
	{name: "stress-ng", script: `stress-ng --temp-path . --verify --timeout $seconds --hdd-bytes 8m --copy-file-bytes 128m --fallocate-bytes 8m --iomix-bytes 8m --readahead-bytes 8m \
		--seek-size 8m --sync-file-bytes 8m --dentries 200 --dir-dirs 200 \
		$(printf -- '--%s 1 ' access chdir chmod chown dentry dir dirmany fallocate fcntl filename flock fpunch hdd iomix link lockf lockofd mknod \
			readahead rename seek symlink sync-file touch utime xattr)`},
	{name: "loop", script: `truncate -s 64M image; mkfs.ext4 -q image; mkdir "$plain/disk"
		while again; do
			mount -o loop image "$plain/disk"; rm -rf "$plain/disk/docs"; cp -a "$origin/docs" "$plain/disk"; fstrim "$plain/disk"; umount "$plain/disk"
			until harmonium contract image; do sleep 0.1; done # the loop device lets go of it a moment later
			mount -o loop,ro image "$plain/disk"; diff -r "$origin/docs" "$plain/disk/docs"; umount "$plain/disk"; e2fsck -fn image
		done`},
	{name: "go", long: true, script: `git clone -q "file://$origin" src; export GOCACHE=$PWD/cache GOTMPDIR=$PWD GOPROXY=off CGO_ENABLED=0; cd src
		go build -o ../harmonium ./cmd/harmonium; ../harmonium --version; go test ./optimizer ./motifs/... ./internal/object ./internal/config ./harmkv/graph`},
}

func descriptors(t *testing.T, pid int) int {
	entries, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	must(t, err)
	return len(entries)
}

// goroutines ends a daemon of the volume, in order to count those that it had.
func (v *vol) goroutines(pid int) int {
	log := filepath.Join(v.store, "harmonium.log")
	before, err := os.ReadFile(log)
	must(v.t, err, unix.Kill(pid, unix.SIGQUIT))
	eventually(v.t, "it has ended", func() bool { _, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", pid)); return err != nil })
	after, err := os.ReadFile(log)
	must(v.t, err, os.WriteFile(log, before, 0o600))
	return len(regexp.MustCompile(`(?m)^goroutine [1-9]`).FindAll(after[min(len(before), len(after)):], -1))
}

func TestRealWorkAtATightQuota(t *testing.T) {
	needRoot(t)
	rig.NeedTools(t, "git", "sqlite3", "fio", "dbench", "stress-ng", "mkfs.ext4", "fstrim")
	origin := clone(t)
	for _, passthrough := range []string{"--no-passthrough=false", "--no-passthrough"} {
		t.Run(passthrough, func(t *testing.T) {
			v := directorySite(t).serve(mounted(t, "--quota", "8M", passthrough))
			for _, w := range workloads {
				if w.long && *effort == 1 {
					continue
				}
				t.Run(w.name, func(t *testing.T) {
					limit := hangAfter * time.Duration(*effort)
					v.watchdog.Reset(limit)
					must(t, os.Mkdir(v.path(w.name), 0o755))
					command := boundedCommand(t, limit, "bash", "-euo", "pipefail", "-c", again+w.script)
					command.Dir, command.Env = v.path(w.name), append(os.Environ(), "origin="+origin, "plain="+tempDir(t), fmt.Sprint("seconds=", *effort))
					if output, err := command.CombinedOutput(); err != nil {
						t.Fatalf("%v\n%s", err, output)
					}
					harmonium(t, "fsck", "--deep", v.dir)
					shell(t, v.dir, "chmod -R u+w .; rm -r "+w.name)
					t.Log("resident KiB of the shim and the runtime:", shell(t, "/proc", fmt.Sprintf("awk '/RssAnon/ { print $2 }' %d/status %d/status | xargs", v.shimPID, v.runtimePID)))
				})
			}
			harmonium(t, "quota", v.dir, "8M", "--wait")
			const most = 40
			eventually(t, "the daemons have closed what they opened", func() bool { return max(descriptors(t, v.shimPID), descriptors(t, v.runtimePID)) < most })
			if runtime, shim := v.goroutines(v.runtimePID), v.goroutines(v.shimPID); min(runtime, shim) == 0 || max(runtime, shim) > 2*most {
				t.Errorf("the runtime has %d goroutines, and the shim %d", runtime, shim)
			} else {
				t.Log("goroutines:", runtime, shim)
			}
			v.crash()
		})
	}
}
