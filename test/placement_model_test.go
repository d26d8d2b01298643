package test

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// Every device is short of room, so that most files have no copy but those that the policies move about.
func TestChangingPoliciesAmidCrashesLosesNothing(t *testing.T) {
	all, usb, cloud := household(t, "a fixed", "b fixed", "c mobile"), directorySite(t), directorySite(t)
	lender := device(t, "lender", "100M")
	harmonium(t, "peer", "start", lender.dir, "--attr", "fixed=true")
	all[0].admit(lender)
	usb.add(all[0], "usb", "--policy-only", "--attr", "fixed=true")
	cloud.add(all[1], "cloud", "--attr", "cloud=true", "--no-encryption")
	for _, v := range all {
		harmonium(t, "quota", v.dir, "5M")
	}
	r, files := rand.New(rand.NewPCG(*seed, 9)), map[string][]byte{}
	pick := func(some ...string) string { return some[r.IntN(len(some))] }
	for round := range 12 * *effort {
		for range 4 {
			n := r.IntN(len(all)) // each has names of its own, so there are no conflicts
			name := fmt.Sprint(n, "-", r.IntN(4), pick(".jpg", ".key"))
			files[name] = noise(r.Uint64(), 1+r.IntN(700*kib))
			must(t, writeSynced(all[n].path(name), os.O_CREATE|os.O_TRUNC, files[name], 0, unix.Fsync))
		}
		run(t, "harmonium", "policy", "apply", all[r.IntN(len(all))].dir, policyFile(t,
			policy("kept", pick("*", `ext == "jpg"`), pick("fixed", "remote", `name == "lender"`, "!mobile"), pick(`copies = "any"`, `copies = "all"`, `copies = "== 1"`)),
			policy("barred", `ext == "key"`, pick("cloud", "mobile", `name == "b" || name == "usb"`, `name == "lender"`), `copies = "none"`)))
		time.Sleep(time.Duration(r.IntN(1500)) * time.Millisecond)
		switch v := append(all, lender)[r.IntN(len(all)+1)]; round % 3 {
		case 0:
			_ = unix.Kill(v.status().RuntimePID, unix.SIGKILL)
		case 1:
			v.crash()
			v.mount()
		case 2:
			run(t, "harmonium", "contract", v.dir)
		}
	}
	eventually(t, "they are level", func() bool {
		return !slices.ContainsFunc(all, func(v *vol) bool {
			_, code := run(t, "harmonium", "sync", "now", v.dir)
			return code != 0
		})
	})
	all[2].apply(policy("kept", "*", `name == "usb"`, `copies = "any"`), policy("barred", `ext == "key"`, "cloud", `copies = "none"`))
	all[2].settle(fmt.Sprint("usb:", len(files)))
	for name, data := range files {
		if strings.HasSuffix(name, ".key") && len(data) > 64 && hasBytes(cloud.data, data) {
			t.Error(name, "is in the cloud")
		}
		for _, v := range all {
			v.expect(name, data)
		}
	}
	for _, v := range all {
		harmonium(t, "fsck", "--deep", v.dir)
	}
}

func TestCopiesThatARemoteLosesAreMadeAnew(t *testing.T) {
	a, disk := household(t, "a")[0], directorySite(t)
	disk.add(a, "usb", "--policy-only")
	a.takePhotos(3)
	a.apply(policy("everywhere", "*", "*", `copies = "all"`))
	for _, pack := range disk.packs() {
		must(t, os.Remove(pack))
	}
	eventually(t, "they are back", func() bool { return a.report("status").Settled && disk.bytes() > 3*300*kib })
	if out := harmonium(t, "contract", a.dir); !strings.Contains(out, "placement policy") || !strings.Contains(harmonium(t, "explain", a.path("photos/0.jpg")), "a placement policy holds it") {
		t.Fatal(out)
	}
}
