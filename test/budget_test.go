package test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

type shared struct {
	t              *testing.T
	socket, budget string
	daemon         *exec.Cmd
}

func startShared(t *testing.T, budget string) *shared {
	s := &shared{t: t, socket: filepath.Join(tempDir(t), "socket"), budget: budget}
	s.start()
	return s
}

func (s *shared) start() {
	var log strings.Builder
	daemon := exec.Command("harmonium", "runtime", "--socket", s.socket, "--budget", s.budget)
	daemon.Stderr, s.daemon = &log, daemon
	must(s.t, daemon.Start())
	s.t.Cleanup(func() {
		if _, _ = daemon.Process.Kill(), daemon.Wait(); strings.Contains(log.String(), "DATA RACE") || s.t.Failed() {
			s.t.Errorf("the shared runtime's log:\n%s", &log)
		}
	})
	eventually(s.t, "it listens", func() bool { _, code := run(s.t, "harmonium", "status", s.socket); return code == 0 })
}

func TestSpaceMovesToWhicheverIsBusy(t *testing.T) {
	const budget, files, length = 48 * mib, 280, 100 * kib // 27 MiB each
	s, dir := startShared(t, "48M"), filepath.Join(tempDir(t), "db")
	v, db := withFar(t, "--runtime", s.socket), openDatabase(t, dir, harmkv.Options{Runtime: s.socket})
	directorySite(t).add(&vol{dir: dir}, "far")
	v.fillNoise(files, length)
	fillDatabase(t, db, files, noise)
	useFiles, useValues := func() { v.readAll(0, files, length) }, func() { expectDatabase(t, db, files, noise) }
	for round, turn := range []struct {
		use        func()
		busy, idle string
	}{{useFiles, v.store, dir}, {useValues, dir, v.store}, {useFiles, v.store, dir}} {
		eventually(t, fmt.Sprint("the busy one has the room in round ", round), func() bool {
			turn.use()
			busy, idle := du(t, turn.busy), du(t, turn.idle)
			return busy > files*length && idle < 20*mib && busy+idle <= budget
		})
		harmonium(t, "quota", v.dir, "--wait")
		harmonium(t, "quota", dir, "--wait")
		t.Logf("round %d: %d and %d", round, du(t, turn.busy), du(t, turn.idle))
	}
	if got := v.status(); got.RuntimePID != s.daemon.Process.Pid || *got.Budget != budget || *got.Share < files*length {
		t.Errorf("%+v", got)
	}

	// The budget can be changed, and a minimum holds against the busy one.
	must(t, db.Configure("min_share", "16M"))
	harmonium(t, "quota", s.socket, "24M")
	eventually(t, "they are within the new budget", func() bool {
		useFiles()
		return *v.status().Share <= 8*mib && du(t, v.store)+du(t, dir) <= 24*mib
	})
	useValues()
}

func TestAVolumeOutlivesItsSharedRuntime(t *testing.T) {
	const files, length = 60, 300 * kib
	s := startShared(t, "12M")
	v := withFar(t, "--runtime", s.socket)
	v.fillNoise(files, length)
	keepsItsShare := func() {
		t.Helper()
		v.readAll(0, files, length)
		if harmonium(t, "quota", v.dir, "--wait"); du(t, v.store) > 12*mib {
			t.Fatalf("%+v", v.status())
		}
	}
	keepsItsShare()
	_, _ = s.daemon.Process.Kill(), s.daemon.Wait()
	keepsItsShare()
	v.unmount()
	refused(t, "harmonium runtime --socket", "mount", v.dir, "--runtime", s.socket)
	v.mount()
	keepsItsShare()
	if attention := strings.Join(v.status().Attention, ""); !strings.Contains(attention, "The last share stands") {
		t.Error(attention)
	}
	s.start()
	eventually(t, "it is back there", func() bool { return v.status().RuntimePID == s.daemon.Process.Pid })
	keepsItsShare()
	v.remount("--runtime", "none")
	if v.readAll(0, files, length); v.status().Share != nil || v.resident(0, files) != files {
		t.Errorf("%+v", v.status())
	}
}

func TestAHardVolumeIsRefusedOnlyWhatTheBudgetLacks(t *testing.T) {
	s := startShared(t, "40M")
	idle, hard := withFar(t, "--runtime", s.socket), mounted(t, "--runtime", s.socket, "--hard")
	idle.fillNoise(100, 300*kib)
	hard.fillNoise(20, mib)
	if err := os.WriteFile(hard.path("large"), noise(99, 30*mib), 0o644); !errors.Is(err, syscall.EDQUOT) {
		t.Errorf("%v: %+v", err, hard.status())
	}
	eventually(t, "they are within the budget", func() bool { return du(t, idle.store)+du(t, hard.store) <= 40*mib })
}

func TestUsersShareABudgetAndNothingElse(t *testing.T) {
	needRoot(t)
	s, home := startShared(t, "40M"), tempDir(t)
	own := withFar(t, "--runtime", s.socket)
	own.fillNoise(40, 300*kib)
	must(t, os.Chown(home, rig.Nobody, rig.Nobody))
	guest := func(script string) string {
		t.Helper()
		output, err := rig.AsNobody(exec.Command("timeout", "200", "bash", "-euc", `cd "$0"; `+script, home, s.socket, own.dir)).CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return string(output)
	}
	t.Cleanup(func() { guest(`harmonium unmount v`) })
	guest(`mkdir far; harmonium mount v --runtime "$1" --weight 1000 --min-share 1G; harmonium remote add v far "file://$PWD/far"
		for i in $(seq 50); do head -c 1M /dev/urandom >v/$i; done; harmonium derive v/who -- id -u; harmonium contract v/who`)
	if got := guest(`cat v/who; ! harmonium quota "$1" 1G; ! harmonium status "$2"; ! harmonium set "$2" weight=0.001`); !strings.HasPrefix(got, "65534\n") ||
		!strings.Contains(got, "only user 0") || strings.Count(got, "belongs to another user") != 2 {
		t.Error(got)
	}
	for listing, want := range map[string]string{guest(`harmonium status --json "$1"`): home, harmonium(t, "status", "--json", s.socket): own.store} {
		var seen struct{ Volumes []struct{ Store string } }
		if must(t, json.Unmarshal([]byte(listing), &seen)); len(seen.Volumes) != 1 || !strings.HasPrefix(seen.Volumes[0].Store, want) {
			t.Error(listing)
		}
	}
	eventually(t, "the busy owner has room whatever the other asks for", func() bool {
		own.readAll(0, 40, 300*kib)
		return own.resident(0, 40) == 40 && du(t, own.store)+du(t, home+"/.v.harmonium") <= 40*mib
	})
}

func TestAnOpenFileIsClaimedOnce(t *testing.T) {
	s := startShared(t, "100M")
	idle, writer := withFar(t, "--runtime", s.socket), withFar(t, "--runtime", s.socket)
	idle.fillNoise(70, mib)
	f, err := os.Create(writer.path("image"))
	must(t, err)
	defer f.Close()
	_, err = f.Write(noise(1, 35*mib))
	must(t, err)
	eventually(t, "the idle one has made room", func() bool { return *writer.status().Share > 40*mib && du(t, idle.store) < 60*mib })
	if share := *idle.status().Share; share < 30*mib {
		t.Errorf("the idle one is left %d", share)
	}
}
