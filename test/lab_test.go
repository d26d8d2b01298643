package test

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

type cloudletStatus struct {
	Running         bool
	CloudReachable  bool     `json:"cloud_reachable"`
	Measured        *float64 `json:"measured_availability"`
	TargetReachable bool     `json:"target_reachable"`
	Attainable      float64  `json:"attainable_availability"`
	Cloud           float64  `json:"cloud_availability"`
	Exact           float64  `json:"exact_copies"`
	Wanted          int      `json:"wanted_copies"`
	Lenders         int
	Objects         int
	Copies          float64  `json:"copies_per_object"`
	Online          float64  `json:"online_copies_per_object"`
	Lost            int      `json:"lost_objects"`
	Waiting         bool     `json:"changes_waiting"`
	PeerBytes       int64    `json:"peer_bytes"`
	CloudBytes      int64    `json:"cloud_bytes"`
	PeerShare       *float64 `json:"peer_share"`
	Saved           int64    `json:"egress_saved_bytes"`
	Repaired        int64    `json:"repaired_bytes"`
	Groups          []struct{ Master, Backup string }
	Problems        []string
}

func (v *vol) cloudlet() (s cloudletStatus) {
	v.t.Helper()
	must(v.t, json.Unmarshal([]byte(harmonium(v.t, "cloudlet", "status", "--json", v.dir)), &s))
	return s
}

// stewards names the members that are some group's master or backup.
func (s cloudletStatus) stewards() (names []string) {
	for _, g := range s.Groups {
		names = append(names, g.Master, g.Backup)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// copies names those that the device has for cloudlets.
func (v *vol) copies() (names []string) {
	for _, path := range v.shelved("cloudlet/*.pack") {
		names = append(names, filepath.Base(path))
	}
	return names
}

// A lab is an owner with a bucket, and storage-only members that lend.
type lab struct {
	*vol
	site    *site
	lenders []*vol
	files   map[string][]byte
}

// twoCopies is the availability for which the priors ask that many.
const twoCopies = "0.96"

func newLab(t *testing.T, lenders int) *lab {
	l := &lab{vol: device(t, "owner", "0"), site: s3Site(t), files: map[string][]byte{}}
	l.site.add(l.vol, "cloud")
	for range lenders {
		l.addLender()
	}
	return l
}

func (l *lab) addStorage(name, lend string, flags ...string) *vol {
	v := device(l.t, name, lend)
	if len(flags) > 0 {
		harmonium(l.t, append([]string{"peer", "start", v.dir}, flags...)...)
	}
	harmonium(l.t, "peer", "join", v.dir, l.invite("--storage-only"))
	return v
}

func (l *lab) addLender(flags ...string) *vol {
	l.lenders = append(l.lenders, l.addStorage(fmt.Sprint("p", len(l.lenders)), "1G", flags...))
	return l.lenders[len(l.lenders)-1]
}

func (l *lab) start(flags ...string) string {
	l.t.Helper()
	return harmonium(l.t, append([]string{"cloudlet", "start", l.dir, "--remote", "cloud", "--availability", twoCopies, "--heartbeat", "1s", "--delay", "1s"}, flags...)...)
}

// fill contracts new files, each into a pack of its own.
func (l *lab) fill(files, bytes int) {
	l.t.Helper()
	for range files {
		name := fmt.Sprint("f", len(l.files))
		l.files[name] = noise(uint64(len(l.files)), bytes)
		l.write(name, l.files[name])
		l.contract(name)
	}
}

// expectCold reads every file, with nothing of it in the store or in memory.
func (l *lab) expectCold() {
	l.t.Helper()
	l.remount("--quota", "0")
	for name, data := range l.files {
		if state := l.states()[name]; state != "contracted" {
			l.t.Fatalf("%s is %s", name, state)
		}
		l.expect(name, data)
	}
}

// isSpread reports whether some lenders have just the cloud's packs, each so many times.
func (l *lab) isSpread(copies int, lenders ...*vol) bool {
	var have, want []string
	for _, v := range lenders {
		have = append(have, v.copies()...)
	}
	for _, path := range l.site.packs() {
		want = append(want, slices.Repeat([]string{filepath.Base(path)}, copies)...)
	}
	slices.Sort(have)
	slices.Sort(want)
	return len(want) > 0 && slices.Equal(have, want)
}

// eachHas reports whether so many lenders have each of some packs.
func (l *lab) eachHas(copies int, packs []string) bool {
	return !slices.ContainsFunc(packs, func(path string) bool {
		return copies != len(slices.DeleteFunc(slices.Clone(l.lenders), func(v *vol) bool { return !slices.Contains(v.copies(), filepath.Base(path)) }))
	})
}

// largest returns the paths of so many packs.
func (s *site) largest(n int) []string {
	sizes := s.objects()
	return slices.SortedFunc(slices.Values(s.packs()), func(a, b string) int { return cmp.Compare(sizes[b], sizes[a]) })[:n]
}

// copyOf returns the path of the device's copy of a pack, or none.
func (v *vol) copyOf(pack string) []string { return v.shelved("cloudlet/" + filepath.Base(pack)) }

// contents has the bytes of each pack in the cloud.
func (s *site) contents() map[string]string {
	all := map[string]string{}
	for _, path := range s.packs() {
		data, _ := os.ReadFile(path)
		all[path] = string(data)
	}
	return all
}

func spoil(t testing.TB, path string) { spoilAt(t, path, 0.5) }

func spoilAt(t testing.TB, path string, share float64) {
	data, err := os.ReadFile(path)
	must(t, err)
	data[int(share*float64(len(data)))] ^= 1
	must(t, os.WriteFile(path, data, 0o600))
}
