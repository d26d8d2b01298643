package test

import (
	"context"
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// installedPath has only what is installed, and not the binary that the other tests use.
const installedPath = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"

// buildFlags are those of scripts/build, so that every way of building shares one compilation.
const buildFlags = `export GOPROXY=off CGO_ENABLED=0 GOFLAGS='-trimpath -buildvcs=true' MAKEFLAGS=; unset PREFIX DESTDIR; `

// clone returns a clone, by a file URL, of a repository of the checkout as it stands.
func clone(t *testing.T) string {
	rig.NeedTools(t, "git", "make")
	parent := tempDir(t)
	shell(t, "..", `mkdir `+parent+`/origin; tar -c --anchored --exclude=./{.git,.tools,bin,dist} . | tar -x --no-same-owner -C `+parent+`/origin
		cd `+parent+`/origin; git init -q; git add .; git -c user.name=test -c user.email=test@example.org -c commit.gpgsign=false commit -qm test
		git clone -q "file://$PWD" ../clone`)
	return filepath.Join(parent, "clone")
}

// compile is shell for a script that may start with an empty build cache.
func compile(t *testing.T, dir, script string) string {
	t.Helper()
	command := boundedCommand(t, 20*time.Minute, "bash", "-euo", "pipefail", "-c", buildFlags+script)
	command.Dir = dir
	output, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// documented returns the commands of docs/install.md that have some text, for a test that needs no sudo.
func documented(t *testing.T, having string) string {
	t.Helper()
	return `sudo() { "$@"; }; ` + manualBlock(t, "install.md", having)
}

// cover mounts something over a path until the test ends.
func cover(t *testing.T, path string, args ...string) {
	t.Helper()
	needRoot(t)
	succeed(t, "mount", append(append([]string{"--no-mtab"}, args...), path)...)
	t.Cleanup(func() { must(t, unix.Unmount(path, unix.MNT_DETACH)) })
}

// scratchSystem makes what installing writes to vanish when the test ends.
func scratchSystem(t *testing.T) {
	layers := tempDir(t)
	cover(t, layers, "-t", "tmpfs", "none")
	cover(t, "/run", "-t", "tmpfs", "none")
	for _, dir := range []string{"/etc", "/usr/bin", "/usr/sbin", "/sbin", "/usr/lib/systemd", "/usr/share", "/usr/local", "/var/lib/dpkg", "/var/log", "/var/cache"} {
		if info, err := os.Lstat(dir); err == nil && info.IsDir() {
			upper, work := filepath.Join(layers, dir, "upper"), filepath.Join(layers, dir, "work")
			must(t, os.MkdirAll(upper, 0o755), os.MkdirAll(work, 0o755))
			cover(t, dir, "-t", "overlay", "-o", "lowerdir="+dir+",upperdir="+upper+",workdir="+work, "overlay")
		}
	}
}

// doMainJob uses the harmonium that is first on a PATH, and expects it to be in bin.
func doMainJob(t *testing.T, bin string) {
	t.Helper()
	v := newVolume(t, tempDir(t))
	source := tempDir(t)
	for i, name := range []string{"a", "b", "c", "d"} {
		must(t, os.WriteFile(filepath.Join(source, name), text(uint64(i), 8*mib), 0o644))
	}
	shell(t, filepath.Dir(v.dir), `PATH=`+bin+`:`+installedPath+`; test "$(command -v harmonium)" = `+bin+`/harmonium
		harmonium mount v; cp -a `+source+` v/files; harmonium quota v 28M --wait`)
	if s := v.status(); s.Contracted == 0 {
		t.Errorf("nothing is contracted: %+v", s)
	}
	// Contraction goes on below the ceiling, and the copy of a file is larger than the margin.
	eventually(t, "the store fits its quota", func() bool { return du(t, v.store) <= 28*mib })
	shell(t, filepath.Dir(v.dir), `diff -r `+source+` v/files; `+bin+`/harmonium unmount v; test -z "$(ls v)"`)
}

func expectMatch(t *testing.T, output, pattern string) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(output) {
		t.Errorf("want %q\n%s", pattern, output)
	}
}

func TestInstallingFromAClone(t *testing.T) {
	needRoot(t)
	checkout := clone(t)
	scratchSystem(t)
	const listing = `find /usr/local/{bin,sbin,lib,share} /sbin/ ! -type d | sort`
	before := shell(t, "/", listing)
	commit := strings.TrimSpace(shell(t, checkout, `git rev-parse --short HEAD`))
	expectMatch(t, compile(t, checkout, `PATH=/usr/local/bin:$PATH; `+documented(t, "make install")), `harmonium version 0\.0\.0\+1\.g`+commit+` \(go`)
	must(t, os.Rename(checkout, checkout+".away"))

	doMainJob(t, "/usr/local/bin")
	t.Run("manual", testTheManual)
	t.Run("completions", testCompletions)
	t.Run("units", testUnits)
	t.Run("fstab", testFstab)

	shell(t, checkout+".away", `make uninstall`)
	if after := shell(t, "/", listing); after != before {
		t.Errorf("before the installation:\n%s\nafter its removal:\n%s", before, after)
	}
}

func TestInstallingWithGoAndIntoAStage(t *testing.T) {
	checkout, bin, stage := clone(t), tempDir(t), tempDir(t)
	compile(t, checkout, `export GOBIN=`+bin+"; "+documented(t, "go install"))
	expectMatch(t, succeed(t, bin+"/harmonium", "--version"), `version 0\.0\.0-\d{14}-`+shell(t, checkout, `git rev-parse HEAD`)[:12])
	doMainJob(t, bin)

	compile(t, checkout, `git tag v1.2.0-rc1; make install DESTDIR=`+stage+` PREFIX=/opt/h`)
	expectMatch(t, shell(t, stage, `ls; opt/h/bin/harmonium --version; cat opt/h/share/systemd/user/harmonium@.service`), `(?s)^opt\nharmonium version 1\.2\.0~rc1 .*\nExecStart=/opt/h/bin/harmonium `)
	expectMatch(t, shell(t, checkout, `make -s uninstall DESTDIR=`+stage+` PREFIX=/opt/h; find `+stage+` ! -type d`), `^$`)
	expectMatch(t, shell(t, checkout, `echo >>README.md; scripts/version; rm -rf .git; scripts/version; ! VERSION=next scripts/version`),
		`^1\.2\.0~rc1\.dirty\n0\.0\.0\+unknown\n.*must start with a digit`)
}

func TestInstallingThePackages(t *testing.T) {
	needRoot(t)
	rig.NeedTools(t, "dpkg", "dpkg-deb")
	checkout, home := clone(t), tempDir(t)
	compile(t, checkout, `make dist ARCHS=`+runtime.GOARCH+` DIST=`+home+`/dist`)
	must(t, os.RemoveAll(checkout))
	expectMatch(t, shell(t, home+"/dist", `sha256sum -c SHA256SUMS`), `^harmonium-.*\.tar\.gz: OK\nharmonium_.*\.deb: OK\n$`)

	t.Run("deb", func(t *testing.T) {
		scratchSystem(t)
		shell(t, home, documented(t, "dpkg -i"))
		expectMatch(t, shell(t, "/", `dpkg-query -Wf '${Status}, ${Depends}\n' harmonium; dpkg -L harmonium`), `(?s)^install ok installed, fuse3\n.*/man1/harmonium-mount\.1\.gz`)
		shell(t, "/", `/usr/bin/harmonium --version | grep -F " $(dpkg-query -Wf '${Version}' harmonium) "`)
		doMainJob(t, "/usr/bin")
		testTheDocumentedFstabLine(t)
		shell(t, "/", `dpkg --purge harmonium; test ! -e /usr/bin/harmonium; test ! -L /sbin/mount.harmonium`)
	})
	t.Run("archive", func(t *testing.T) {
		scratchSystem(t)
		shell(t, home, documented(t, "tar -x"))
		expectStatic(t, "/usr/local/bin/harmonium")
		doMainJob(t, "/usr/local/bin")
		testTheDocumentedFstabLine(t)
	})
}

func expectStatic(t *testing.T, path string) {
	binary, err := elf.Open(path)
	must(t, err)
	defer binary.Close()
	if binary.Section(".interp") != nil {
		t.Errorf("%s needs a dynamic linker", path)
	}
}

// boundedCommand is killed after a while, or when the test ends.
func boundedCommand(t *testing.T, limit time.Duration, name string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	command := exec.CommandContext(ctx, name, args...)
	command.WaitDelay = time.Second
	return command
}
