package test

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"
)

const sequential = "[[consistency]]\nitems = 'ext == \"seq\"'\nlevel = 'sequential'\n\n"

func TestAnOpenSeesTheLatestClosedWrite(t *testing.T) {
	inEveryMode(t, func(t *testing.T, flags ...string) {
		all := replicas(t, flags, "*", "*", "*")
		a, b, c := all[0], all[1], all[2]
		a.apply(sequential)
		for i, step := range []struct{ script, check, want string }{
			{"mkdir d; echo one > d/f.seq", "cat d/f.seq", "one\n"},
			{"echo two >> d/f.seq", "cat d/f.seq", "one\ntwo\n"},
			{"echo three > t; mv t d/f.seq", "cat d/f.seq", "three\n"},
			{"chmod 600 d/f.seq", "stat -L -c %a /dev/stdin < d/f.seq", "600\n"},
			{`python3 -c 'import mmap; f = open("d/f.seq", "r+b"); m = mmap.mmap(f.fileno(), 0); m[:2] = b"TH"; m.close(); f.close()'`, "cat d/f.seq", "THree\n"},
			{"mv d/f.seq d/g.seq", "cat d/g.seq; cat d/f.seq 2>/dev/null || echo gone", "THree\ngone\n"},
			{": > d/g.seq", "wc -c < d/g.seq", "0\n"},
			{"rm d/g.seq", "cat d/g.seq 2>/dev/null || echo gone", "gone\n"},
			{"head -c 3000000 /dev/zero | tr '\\0' x > d/g.seq", "wc -c < d/g.seq; tail -c 1 d/g.seq", "3000000\nx"},
		} {
			shell(t, all[i%3].dir, step.script)
			for _, v := range []*vol{all[(i+1)%3], all[(i+2)%3]} {
				if got := shell(t, v.dir, step.check); got != step.want {
					t.Fatalf("after %s: %q", step.script, got)
				}
			}
		}
		// Of two writers, the one that closes last wins, and its write outlasts it.
		slow, err := os.OpenFile(a.path("d/g.seq"), os.O_WRONLY|os.O_TRUNC, 0)
		must(t, err)
		b.write("d/g.seq", []byte("quick"))
		_, err = slow.WriteString("slow")
		must(t, err, slow.Close())
		a.crash()
		eventually(t, "the other two have a leader", func() bool { return line(c.path("d/g.seq")) != "" })
		c.expect("d/g.seq", []byte("slow"))
		b.expect("d/g.seq", []byte("slow"))
		a.mount()
		level(a)
		a.expectNames("d d/g.seq")
	})
}

func TestWithoutAQuorumOnlyOrderedFilesRefuse(t *testing.T) {
	all := replicas(t, nil, "*", "*", "*")
	a, b := all[0], all[1]
	file := policyFile(t, sequential, "[[consistency]]\nitems = 'ext == \"log\"'\nlevel = 'bounded'\nconit = 2\nsend = 0\n")
	harmonium(t, "policy", "apply", a.dir, file)
	a.write("f.seq", []byte("1"))
	for i := range 3 { // the third commits the first two
		a.write("f.log", fmt.Append(nil, i))
		b.expect("f.log", fmt.Append(nil, i))
	}
	b.unmount()
	all[2].lose()
	a.write("f.log", []byte("second outstanding"))
	a.write("plain", []byte("works"))
	a.expect("f.log", []byte("second outstanding"))
	_, reading := os.ReadFile(a.path("f.seq"))
	for _, err := range []error{reading, os.WriteFile(a.path("f.log"), nil, 0), os.WriteFile(a.path("new.seq"), nil, 0o644), os.Remove(a.path("f.seq"))} {
		if !errors.Is(err, unix.ENETUNREACH) || !a.needs("there is no quorum") {
			t.Fatal(err, a.status().Attention)
		}
	}
	b.mount()
	eventually(t, "there is a quorum again", func() bool { return os.WriteFile(a.path("f.log"), []byte("more"), 0) == nil })
	b.expect("f.seq", []byte("1"))

	b.lose()
	harmonium(t, "policy", "apply", a.dir, file, "--new-quorum")
	eventually(t, "it works alone", func() bool { return os.WriteFile(a.path("f.seq"), []byte("2"), 0) == nil })
	// A device that joins becomes a voter.
	d := moveIn(t, a, "d")
	eventually(t, "the newcomer reads", func() bool { return line(d.path("f.seq")) == "2" })
	d.write("f.seq", []byte("3"))
	a.expect("f.seq", []byte("3"))
}

// A registerOperation writes a value, or reads if that is empty.
type registerOperation struct{ name, value string }

func TestSequentialFilesAreLinearizableUnderPartitions(t *testing.T) {
	l := newLAN(t)
	hosts := []*host{l.device("a"), l.device("b"), l.device("c")}
	hosts[0].admit(hosts[1].vol, hosts[2].vol)
	for _, h := range hosts {
		harmonium(t, "sync", "start", h.dir)
	}
	hosts[0].apply(sequential)
	hosts[0].write("x.seq", []byte("start"))
	hosts[0].write("y.seq", []byte("start"))
	var mu sync.Mutex
	var history []porcupine.Operation
	var done atomic.Bool
	var refusals atomic.Int64
	var clients sync.WaitGroup
	succeeded, began := make([]atomic.Int64, len(hosts)), time.Now()
	for id, h := range hosts {
		clients.Go(func() {
			for r, n := rand.New(rand.NewPCG(*seed, uint64(id))), 0; !done.Load(); n++ {
				in := registerOperation{name: []string{"x.seq", "y.seq"}[r.IntN(2)]}
				op := porcupine.Operation{ClientId: id, Call: int64(time.Since(began))}
				var err error
				var file *os.File
				if r.IntN(2) == 0 {
					var data []byte
					data, err = os.ReadFile(h.path(in.name))
					op.Output = string(data)
				} else if file, err = os.OpenFile(h.path(in.name), os.O_WRONLY|os.O_TRUNC, 0); err == nil {
					in.value = fmt.Sprint(id, "-", n)
					_, err = file.WriteString(in.value)
					err = errors.Join(err, file.Close())
				}
				if op.Input, op.Return = in, int64(time.Since(began)); err == nil {
					succeeded[id].Add(1)
				} else if op.Return = math.MaxInt64; errors.Is(err, unix.ENETUNREACH) { // a refused write may count at any later time
					refusals.Add(1)
				} else if !errors.Is(err, unix.ESTALE) {
					t.Error(err)
				}
				if mu.Lock(); err == nil || in.value != "" {
					history = append(history, op)
				}
				mu.Unlock()
				time.Sleep(time.Duration(r.IntN(30)) * time.Millisecond)
			}
		})
	}
	stop := sync.OnceFunc(func() {
		done.Store(true)
		clients.Wait()
	})
	defer stop()
	progress := func(ids ...int) {
		for _, id := range ids {
			before := succeeded[id].Load()
			eventually(t, fmt.Sprint("client ", id, " gets on"), func() bool { return succeeded[id].Load() > before+8 })
		}
	}
	for round := range 3 * *effort { // so the leader is cut off too
		progress(0, 1, 2)
		alone, x, y, before := hosts[round%3], (round+1)%3, (round+2)%3, refusals.Load()
		alone.cutOff(hosts[x], hosts[y])
		hosts[x].cutOff(alone)
		hosts[y].cutOff(alone)
		progress(x, y)
		eventually(t, "the one that is alone refuses", func() bool { return refusals.Load() > before })
		for _, h := range hosts {
			h.cutOff()
		}
	}
	progress(0, 1, 2)
	stop()
	register := porcupine.Model{
		Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
			byName := map[string][]porcupine.Operation{}
			for _, op := range all {
				byName[op.Input.(registerOperation).name] = append(byName[op.Input.(registerOperation).name], op)
			}
			return slices.Collect(maps.Values(byName))
		},
		Init: func() any { return "start" },
		Step: func(state, input, output any) (bool, any) {
			if value := input.(registerOperation).value; value != "" {
				return true, value
			}
			return output == state, state
		},
	}
	if t.Logf("%d operations, %d refusals", len(history), refusals.Load()); !porcupine.CheckOperations(register, history) {
		t.Fatalf("the history is not linearizable: %v", history)
	}
}

func TestAStoreThroughAMappingIsAWrite(t *testing.T) {
	all := replicas(t, nil, "*", "*")
	a, b := all[0], all[1]
	a.apply(sequential)
	a.write("f.seq", []byte("one"))
	file, err := os.OpenFile(a.path("f.seq"), os.O_RDWR, 0)
	must(t, err)
	mapped, err := unix.Mmap(int(file.Fd()), 0, 3, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	copy(mapped, "two")
	time.Sleep(1500 * time.Millisecond) // the writer seems idle
	b.write("f.seq", []byte("three"))
	time.Sleep(1500 * time.Millisecond) // for it to arrive; a command's exec would flush the mapping
	must(t, unix.Munmap(mapped), file.Close())
	level(a, b)
	b.expect("f.seq", []byte("two"))
}

func TestAnIdleWriterHoldsNothingUp(t *testing.T) {
	all := replicas(t, nil, "*", "*", `ext == "jpg"`)
	a, b := all[0], all[1]
	a.apply(sequential)
	a.write("f.seq", []byte("one"))
	idle, err := os.OpenFile(a.path("f.seq"), os.O_RDWR, 0)
	must(t, err)
	defer idle.Close()
	a.write("f.seq", []byte("two"))
	b.expect("f.seq", []byte("two"))
	b.write("f.seq", []byte("three"))
	a.expect("f.seq", []byte("three"))
	if _, err := idle.WriteString("late"); !errors.Is(err, unix.ESTALE) {
		t.Fatal(err)
	}
	must(t, idle.Close())

	// A replica that does not keep the file is no part of a majority, and a voter that stops leaves a quorum behind.
	b.unmount()
	if err := os.WriteFile(a.path("f.seq"), nil, 0); !errors.Is(err, unix.ENETUNREACH) {
		t.Fatal(err)
	}
	b.mount()
	harmonium(t, "sync", "stop", b.dir)
	b.unmount()
	eventually(t, "it works alone", func() bool { return os.WriteFile(a.path("f.seq"), []byte("four"), 0) == nil })
}
