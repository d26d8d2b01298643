package test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/optimizer"
)

// withFar returns a volume whose contracted noise takes no room in the store.
func withFar(t *testing.T, flags ...string) *vol {
	v := mounted(t, flags...)
	directorySite(t).add(v, "far")
	return v
}

func (v *vol) fillNoise(count, length int) {
	for i := range count {
		v.write(fmt.Sprint(i), noise(uint64(i), length))
	}
}

func (v *vol) readAll(from, to, length int) {
	for i := from; i < to; i++ {
		v.expect(fmt.Sprint(i), noise(uint64(i), length))
	}
}

func (v *vol) resident(from, to int) (count int) {
	states := v.states()
	for i := from; i < to; i++ {
		if states[fmt.Sprint(i)] == "resident" {
			count++
		}
	}
	return count
}

func TestEveryPolicyKeepsTheQuotaOnALiveVolume(t *testing.T) {
	v := withFar(t, "--quota", "6M")
	for round, policy := range optimizer.Names() {
		harmonium(t, "set", v.dir, "policy="+policy)
		v.fillNoise(40, 200*kib+round)
		v.readAll(0, 40, 200*kib+round)
		harmonium(t, "quota", v.dir, "--wait")
		if s := v.status(); s.Policy != policy || s.Contracted == 0 || s.Contracted == 40 || du(t, v.store) > 6*mib {
			t.Fatalf("%s: %+v", policy, s)
		}
	}
}

// The hits are earned under another policy, and before a restart.
func TestABackupFlushesLRUButNotS3FIFO(t *testing.T) {
	const files, hot, length = 120, 8, 600 * kib
	for policy, want := range map[string]int{"lru": 0, "s3fifo": hot} {
		v := withFar(t)
		v.fillNoise(files, length)
		for range 3 {
			v.readAll(0, hot, length)
		}
		v.remount("--quota", "16M")
		harmonium(t, "set", v.dir, "policy="+policy)
		harmonium(t, "quota", v.dir, "--wait")
		for i := hot; i < files; i++ {
			if v.readAll(i, i+1, length); i%2 == 0 {
				v.status() // a report
			}
			eventually(t, "there is room for more", func() bool { return du(t, v.store) < 15*mib })
		}
		if got := v.resident(0, hot); got != want {
			t.Errorf("%s keeps %d hot files: %v", policy, got, v.states())
		}
	}
}

// Neither the cheap files nor their staged outputs may push the slow one out.
func TestGDSFKeepsWhatIsSlowToMake(t *testing.T) {
	for policy, want := range map[string]string{"lru": "contracted", "gdsf": "resident"} {
		v := mounted(t, "--policy", policy)
		shell(t, v.dir, `harmonium derive slow -- sh -c 'sleep 3; seq 20000'
			for i in $(seq 20); do harmonium derive $i -- seq $i 150000; done; harmonium contract .; cat slow >/dev/null`)
		v.remount("--quota", "12M")
		shell(t, v.dir, `cat $(seq 20) >/dev/null; harmonium quota . --wait`)
		if states := v.states(); states["slow"] != want {
			t.Errorf("%s: %v", policy, states)
		}
	}
}

func TestAdviceAgreesWithASimulationOfTheVolumesOwnTrace(t *testing.T) {
	const files, length, reads = 200, 100 * kib, 600
	v, trace := withFar(t, "--quota", "8M"), filepath.Join(tempDir(t), "trace.csv")
	harmonium(t, "set", v.dir, "trace="+trace)
	v.fillNoise(files, length)
	random := rand.New(rand.NewPCG(*seed, 1))
	for i := range reads {
		file := random.IntN(files)
		if v.readAll(file, file+1, length); i%10 == 0 {
			v.status() // it has the shim report
		}
	}
	v.remount() // the advice outlasts it
	advice := v.status().Advice
	if advice == nil || advice.Today.Quota != 8*mib || advice.Twice.Quota != 16*mib || !strings.Contains(harmonium(t, "status", v.dir), "at half the room") {
		t.Fatalf("%+v", advice)
	}
	for _, f := range []forecast{advice.Half, advice.Today, advice.Twice} {
		var simulated struct {
			Requests int
			Missed   float64 `json:"bytes_missed"`
		}
		// About 1.5 MiB of the store is not files, and a tenth is kept free.
		must(t, json.Unmarshal([]byte(harmonium(t, "simulate", trace, "--json", "--policy=lru", fmt.Sprint("--capacity=", f.Quota*9/10-3*mib/2))), &simulated))
		// A file that is read twice between two reports counts once.
		if ratio := f.BytesPerDay / 86400 * advice.Seconds / simulated.Missed; simulated.Requests != reads || ratio < 0.75 || ratio > 1.3 {
			t.Errorf("%+v is %.2f times %+v", f, ratio, simulated)
		}
	}
	harmonium(t, "set", v.dir, "trace=none")
	must(t, os.Remove(trace))
	v.readAll(0, 1, length)
	if v.unmount(); !os.IsNotExist(os.Remove(trace)) {
		t.Error("it is still recording")
	}
}
