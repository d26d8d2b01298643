package test

import (
	"bytes"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestALostHomeServerIsMadeUpForInTheCloud(t *testing.T) {
	all, cloud := household(t, "office fixed", "home fixed", "laptop mobile"), s3Site(t)
	office, home, laptop := all[0], all[1], all[2]
	harmonium(t, "quota", laptop.dir, "0")
	cloud.offer(office)
	laptop.takePhotos(6)
	twice := policy("twice", `kind == "photo"`, "fixed", `copies = ">= 2"`)
	laptop.apply(twice, budget)
	laptop.settle("home:6 office:6")

	home.lose()
	office.remount()
	if laptop.settle("home:6 office:6"); len(cloud.buckets()) > 0 {
		t.Fatal("a device that is away has been made up for")
	}
	laptop.apply(twice)
	harmonium(t, "peer", "remove", laptop.dir, "home", "--lost")
	if r := laptop.report("status"); fmt.Sprint(r.Conflict) != "[twice]" || r.Vulnerable.Count != 6 || len(cloud.buckets()) > 0 {
		t.Fatalf("without a cost limit: %+v", r)
	}
	laptop.apply(twice, budget)
	if laptop.settle("office:6 spare:6"); len(cloud.buckets()) != 1 || du(t, cloud.buckets()[0]) < 6*300*kib {
		t.Fatal(cloud.buckets())
	}

	nas := moveIn(t, laptop, "nas fixed")
	if nas.settle("nas:6 office:6"); len(cloud.buckets()) > 0 {
		t.Fatal("the bucket has not been given back")
	}
	office.unmount()
	laptop.expectPhotos(6)
}

func TestALaptopFarAwayGetsNearCopies(t *testing.T) {
	office, laptop, cloud := household(t, "office fixed")[0], device(t, "laptop", "0", "--quota", "0"), s3Site(t)
	way := office.behindProxy()
	harmonium(t, "peer", "start", laptop.dir, "--advertise", "127.0.0.1:1") // so every connection is the laptop's
	office.admit(laptop)
	harmonium(t, "sync", "start", laptop.dir)
	cloud.offer(laptop)
	office.takePhotos(4)
	shell(t, office.dir, "touch -d '3 days ago' photos/3.jpg")
	laptop.apply(policy("kept", "*", "fixed && !cloud", `copies = "any"`), policy("near", `kind == "photo" && age_days < 1`, "fixed && latency_ms.laptop < 150", `copies = "any"`), budget)
	laptop.settle("office:4")

	way.Set(rig.Faults{Latency: 300 * time.Millisecond})
	laptop.settle("office:4 spare:3")
	before := way.Received.Load()
	if laptop.expectPhotos(3); way.Received.Load()-before > 200*kib {
		t.Fatal("the photos have come the long way")
	}

	way.Set(rig.Faults{})
	if laptop.settle("office:4"); len(cloud.buckets()) > 0 {
		t.Fatal("the bucket has not been given back")
	}
	laptop.expectPhotos(4)
}

func TestAPrivacyPolicyEmptiesTheCloudOfPrivatePhotos(t *testing.T) {
	all, cloud := household(t, "office fixed", "home"), s3Site(t)
	office, home := all[0], all[1]
	harmonium(t, "quota", home.dir, "0")
	cloud.add(office, "cloud", "--attr", "fixed=true", "--no-encryption", "--policy-only")
	office.takePhotos(8)
	harmonium(t, "tag", office.path("photos/1.jpg"), office.path("photos/6.jpg"), "private=true")
	twice := policy("private twice", "private", "fixed", `copies = ">= 2"`)
	office.apply(twice, policy("photos in the cloud", `kind == "photo"`, "cloud", `copies = "any"`))
	office.settle("cloud:8 office:2")

	harmonium(t, "peer", "start", home.dir, "--attr", "fixed=true")
	harmonium(t, "quota", home.dir, "50M")
	file := policyFile(t, twice, policy("nothing private in the cloud", "private", "cloud", `copies = "none"`), policy("public photos", `kind == "photo" && !private`, "cloud", `copies = "any"`))
	if r := home.report("plan", file); r.Drops != 2 || r.Copies+r.Holds != 2 || holdings(office.report("status")) != "cloud:8 office:2" {
		t.Fatalf("%+v", r)
	}
	// Until the copy that replaces it is there, the one in the cloud stays.
	harmonium(t, "contract", home.dir)
	home.unmount()
	harmonium(t, "policy", "apply", office.dir, file)
	time.Sleep(3 * time.Second)
	home.mount()
	for _, i := range []int{1, 6} {
		name, data := photo(i)
		eventually(t, name+" has left the cloud", func() bool { return !hasBytes(cloud.data, data) })
		if !hasBytes(home.store, data) || !hasBytes(office.store, data) {
			t.Fatal(name, "has had too few copies")
		}
	}
	home.settle("cloud:6 home:2 office:2")
	if _, data := photo(0); !hasBytes(cloud.data, data) {
		t.Fatal("a public photo has left too")
	}
	home.expectPhotos(8)
}

func TestKillingTheCoordinatorAmidAPlanLosesNothing(t *testing.T) {
	all, disk := household(t, "a", "b", "c"), directorySite(t)
	byName := map[string]*vol{"a": all[0], "b": all[1], "c": all[2]}
	coordinator := byName[all[0].report("status").Coordinator]
	others := slices.DeleteFunc(slices.Clone(all), func(v *vol) bool { return v == coordinator })
	disk.add(others[0], "usb", "--policy-only", "--upload-limit", "1M")
	for i := range 40 {
		others[1].write(fmt.Sprint(i), noise(uint64(i), mib))
	}
	harmonium(t, "policy", "apply", others[1].dir, policyFile(t, policy("on the disk", "*", "remote", `copies = "any"`)))
	eventually(t, "the plan is under way", func() bool { return disk.bytes() > mib })
	must(t, unix.Kill(coordinator.status().RuntimePID, unix.SIGKILL))
	if coordinator.crash(); disk.bytes() > 39*mib {
		t.Fatal("the plan had ended")
	}
	harmonium(t, "remote", "limit", others[0].dir, "usb", "--upload-limit", "none")
	others[1].settle("usb:40")
	coordinator.mount()
	coordinator.settle("usb:40")
	for _, v := range all {
		harmonium(t, "quota", v.dir, "0")
	}
	for _, v := range all {
		run(t, "harmonium", "contract", v.dir)
	}
	for i := range 40 {
		coordinator.expect(fmt.Sprint(i), noise(uint64(i), mib))
	}
	if disk.bytes() > 42*mib {
		t.Fatal("copies have been made twice:", disk.bytes())
	}
}

func TestANonePolicyBindsContractionAndBackups(t *testing.T) {
	a, cloud := household(t, "a")[0], directorySite(t)
	vm := device(t, "vm", "100M")
	harmonium(t, "peer", "start", vm.dir, "--attr", "cloud=true")
	a.admit(vm)
	cloud.add(a, "far", "--attr", "cloud=true", "--no-encryption")
	harmonium(t, "sync", "start", a.dir, "--ignore", "*.local")
	files := map[string][]byte{}
	write := func(names ...string) {
		for _, name := range names {
			files[name] = noise(uint64(len(files)), 600*kib)
			a.write(name, files[name])
		}
	}
	write("secret/early", "secret/early.local", "open")
	a.contract("secret/early", "secret/early.local")
	a.backUp("--delay", "1h") // a veto does not wait for that
	a.apply(policy("not in the cloud", `path startsWith "secret/" || tag.private || kind == "video"`, "cloud", `copies = "none"`))
	write("secret/late", "tagged", "film.mp4", "other")
	harmonium(t, "tag", a.path("tagged"), "private=yes")
	run(t, "harmonium", "contract", a.dir)
	harmonium(t, "backup", "now", a.dir)
	for name, data := range files {
		if name == "tagged" { // a backup may have come before its tag
			a.settle(".*")
		}
		if want := name == "open" || name == "other"; hasBytes(cloud.data, data) != want {
			t.Error(name, "at the remote:", !want)
		}
		a.expect(name, data)
	}
	eventually(t, "the lender has only the other two", func() bool { return vm.lent() < 3*600*kib })
}

func TestAClassIsSplitAndAConflictDropsNothing(t *testing.T) {
	a, disk := household(t, "a")[0], directorySite(t)
	nas := device(t, "nas", "3M")
	harmonium(t, "peer", "join", nas.dir, a.invite("--storage-only"))
	disk.add(a, "usb", "--policy-only", "--attr", "capacity=3M")
	for i := range 8 {
		a.write(fmt.Sprint(i), noise(uint64(i), 600*kib))
	}
	away := policy("elsewhere", "*", `name != "a"`, `copies = "any"`)
	a.apply(away)
	a.settle("nas:[345] usb:[345]")
	if hasBytes(nas.store, noise(0, kib)) || nas.lent() < 3*600*kib {
		t.Fatal("the lender has plain text, or nothing")
	}
	refused(t, "policies keep copies on it", "peer", "leave", nas.dir)

	before := holdings(a.report("status"))
	refused(t, `"elsewhere" and "little on remotes" cannot be met together`, "policy", "apply", a.dir, "--wait",
		policyFile(t, policy("harmless", "*", "phone", `copies = "none"`), away, policy("little on remotes", "*", "remote", `max_size = "1M"`)))
	if now := holdings(a.report("status")); now != before {
		t.Fatal(before, now)
	}

	a.apply(away)
	a.contract("0", "7")
	disk.add(a, "usb", "--attr", "capacity=1G")
	harmonium(t, "peer", "start", nas.dir, "--lend", "0")
	a.settle("usb:8")
	harmonium(t, "peer", "leave", nas.dir)
	harmonium(t, "sync", "stop", a.dir)
	for i := range 8 {
		a.expect(fmt.Sprint(i), noise(uint64(i), 600*kib))
	}
}

func TestACommandStartsADeviceAndAnotherStopsIt(t *testing.T) {
	a, rented := household(t, "a")[0], newVolume(t, tempDir(t))
	a.takePhotos(3)
	policies := []string{policy("in the cloud", "*", "cloud", `copies = "any"`), budget}
	harmonium(t, "offer", "add", a.dir, "vm", "--fee", "5", "--start", "echo out of stock; exit 3", "--stop", "true")
	run(t, "harmonium", "policy", "apply", a.dir, policyFile(t, policies...))
	eventually(t, "status tells of the failure", func() bool { return a.needs("out of stock") })

	harmonium(t, "offer", "add", a.dir, "vm", "--fee", "5", "--capacity", "50M", "--stop", "harmonium unmount "+rented.dir, "--start", fmt.Sprintf(
		`harmonium mount %s && harmonium peer start %[1]s --name "$HARMONIUM_NAME" --listen %[2]s --lend "$HARMONIUM_LEND" && harmonium peer join %[1]s "$HARMONIUM_TOKEN"`, rented.dir, anyPort))
	a.settle("vm:3")
	if r := a.report("status"); r.Cost != 5 || rented.lent() < 3*300*kib || !slices.ContainsFunc(slices.Collect(maps.Values(a.peers())), func(p peer) bool { return p.StorageOnly }) {
		t.Fatalf("%+v", r)
	}
	a.contract("photos/0.jpg")
	a.apply(budget)
	if mounts, _ := os.ReadFile("/proc/self/mounts"); len(a.peers()) != 2 || bytes.Contains(mounts, []byte(rented.dir)) {
		t.Fatal("the device has not been given back:", a.peers())
	}
	a.expectPhotos(3)
}

func TestWhatALostReplicaHasPlacedIsSalvaged(t *testing.T) {
	all, cloud := household(t, "desk", "laptop"), s3Site(t)
	desk, laptop := all[0], all[1]
	harmonium(t, "quota", laptop.dir, "0")
	cloud.add(desk, "theirs", "--policy-only")
	desk.takePhotos(3)
	desk.apply(policy("in the cloud", "*", "cloud", `copies = "any"`))
	eventually(t, "the laptop knows of the remote", func() bool {
		surveys, _ := filepath.Glob(filepath.Join(laptop.store, "sync", "surveys", "*.json"))
		return len(surveys) > 0 && strings.Contains(laptop.names(), "2.jpg")
	})
	desk.lose()
	harmonium(t, "peer", "remove", laptop.dir, "desk", "--lost")
	eventually(t, "status says what to do", func() bool { return laptop.needs("run harmonium remote add") })
	cloud.add(laptop, "mine", "--policy-only")
	laptop.settle("mine:3")
	laptop.expectPhotos(3)
}

func TestAForbiddenReplicaSeesNamesAndKeepsNoContent(t *testing.T) {
	all := household(t, "home", "vm cloud")
	home, vm := all[0], all[1]
	harmonium(t, "quota", home.dir, "20M")
	home.write("secret/early", noise(1, mib))
	level(vm)
	home.apply(policy("not in the cloud", `path startsWith "secret/"`, "cloud", `copies = "none"`))
	home.write("secret/late", noise(2, mib))
	home.write("open", noise(3, mib))
	vm.write("secret/theirs", noise(4, mib))
	level(vm)
	vm.settle(".*")
	for seed, want := range map[uint64]bool{1: false, 2: false, 3: true, 4: false} {
		if hasBytes(vm.store, noise(seed, kib)) != want {
			t.Error(seed, vm.states())
		}
	}
	vm.expectNames("open secret secret/early secret/late secret/theirs")
	vm.unmount()
	home.expect("secret/theirs", noise(4, mib))
}

func TestAConflictElsewhereLiftsNoLimitAndNoVeto(t *testing.T) {
	a, disk, cloud := household(t, "a")[0], directorySite(t), directorySite(t)
	disk.add(a, "usb", "--policy-only")
	cloud.add(a, "far", "--attr", "cloud=true", "--no-encryption")
	harmonium(t, "sync", "start", a.dir, "--ignore", "*.local")
	a.write("secret/contracted", noise(1, 300*kib))
	a.contract("secret/contracted")
	a.write("secret/resident.local", noise(2, 100*kib))
	a.write("open", noise(3, 3*mib))
	a.write("f.txt", noise(4, mib))
	a.backUp("--delay", "1s")
	refused(t, "cannot all be met", "policy", "apply", a.dir, policyFile(t,
		policy("impossible", `ext == "txt"`, "phone", `copies = "any"`), policy("on the disk", `ext == "txt"`, `name == "usb"`, `copies = "any"`),
		policy("not in the cloud", `path startsWith "secret/"`, "cloud", `copies = "none"`)))
	for i := range uint64(3) {
		a.write("f.txt", noise(10+i, mib))
		eventually(t, "the disk has only the last version", func() bool { return a.report("status").Work == compliance.Work{} && disk.bytes()/mib == 1 })
	}
	eventually(t, "the secrets have left", func() bool { return !hasBytes(cloud.data, noise(1, kib)) && !hasBytes(cloud.data, noise(2, kib)) })
	if a.expect("secret/contracted", noise(1, 300*kib)); !hasBytes(cloud.data, noise(3, kib)) {
		t.Fatal("the backup has gone too")
	}
}
