package test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

type soakFault struct {
	name string
	// strike returns what mends the fault, or nil if it cannot happen just now.
	strike func(*soak, *station) (mend func())
	// lasts is set of those that stay until the round is over.
	lasts bool
}

var soakFaults = []soakFault{
	{name: "kill the runtime", strike: (*soak).killRuntime},
	{name: "kill the shim", strike: (*soak).killShim},
	{name: "cut the power", strike: (*soak).cutPower},
	{name: "cut a link", strike: (*soak).cutLink},
	{name: "kill the cloud", strike: (*soak).killCloud},
	{name: "fill the disk", strike: (*soak).fillDisk},
	{name: "corrupt an object", strike: (*soak).corrupt, lasts: true},
}

// killRuntime asks the kernel for the runtime, since a runtime that is starting answers nobody.
func (s *soak) killRuntime(st *station) func() {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", st.shimPID))
	for _, list := range lists {
		var pid int
		children, _ := os.ReadFile(list)
		if _, err := fmt.Sscan(string(children), &pid); err == nil && unix.Kill(pid, unix.SIGKILL) == nil {
			return func() {}
		}
	}
	return nil
}

func (st *station) fall(how, after func()) func() {
	if st.shimPID == 0 {
		return nil
	}
	st.dying.Store(true)
	how()
	st.crash()
	st.gate.Lock()
	after()
	return func() {
		st.mount()
		st.dying.Store(false)
		st.gate.Unlock()
	}
}

func (s *soak) killShim(st *station) func() { return st.fall(func() {}, func() {}) }

func (s *soak) cutPower(st *station) func() {
	return st.fall(func() {
		st.disk.cutPower()
		s.killRuntime(st)
	}, func() {
		must(s.t, unix.Unmount(st.dir, unix.MNT_DETACH))
		st.disk.restorePower()
	})
}

// cutLink cuts a device off from another, from the cloud, or from all.
func (s *soak) cutLink(st *station) func() {
	others := []*host{s.cloud}
	for _, other := range s.stations {
		if other != st {
			others = append(others, other.host)
		}
	}
	if i := s.random.IntN(len(others) + 2); i < len(others) {
		others = others[i : i+1]
	}
	change := func(by int) {
		for _, other := range others {
			if st.cuts[other] += by; st.cuts[other] == 0 {
				delete(st.cuts, other)
			}
		}
		st.cutOff(slices.Collect(maps.Keys(st.cuts))...)
	}
	change(1)
	return func() { change(-1) }
}

func (s *soak) killCloud(*station) func() {
	if !s.server.Running() {
		return nil
	}
	s.server.Close()
	return func() { s.startCloud(filepath.Dir(s.server.Data)) }
}

func (s *soak) fillDisk(st *station) func() {
	path := st.disk.fill(fmt.Sprint("filler-", s.random.Uint32()))
	return func() {
		_ = os.Remove(path) // a power cut may have taken it
		must(s.t, syncPath(st.disk.dir))
	}
}

// corrupt changes a byte of a pack in a store, on a shelf or in the cloud. As that may be the only copy, the byte is
// put back at the end, wherever the pack has gone: till then a read may fail, but nothing may be given up on its strength.
// A cloudlet's copy is never the only one, and stays as it is.
func (s *soak) corrupt(st *station) func() {
	cloud := site{data: s.server.Data}
	packs := [][]string{st.packs(), st.shelved("*/*.pack"), cloud.packs()}[s.random.IntN(3)]
	if len(packs) == 0 {
		return nil
	}
	slices.Sort(packs)
	path := packs[s.random.IntN(len(packs))]
	data, _ := os.ReadFile(path)
	if len(data) == 0 || s.spoilt[filepath.Base(path)] {
		return nil
	}
	at := s.random.IntN(len(data))
	if writeSynced(path, 0, []byte{^data[at]}, at, unix.Fsync) != nil {
		return nil
	}
	s.spoilt[filepath.Base(path)] = true
	return func() {
		if strings.Contains(path, "/cloudlet/") {
			return
		}
		all := cloud.packs()
		for _, st := range s.stations {
			all = slices.Concat(all, st.packs(), st.shelved("*/*.pack"))
		}
		for _, other := range all {
			if filepath.Base(other) == filepath.Base(path) {
				_ = writeSynced(other, 0, data[at:at+1], at, unix.Fsync) // it may have been reclaimed since
			}
		}
	}
}
