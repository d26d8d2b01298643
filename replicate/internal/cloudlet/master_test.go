package cloudlet

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

func idOf(i int) ID { return fmt.Sprintf("%052d", i) }

func entryOf(i int) Entry {
	return Entry{Owner: idOf(0), Name: fmt.Sprintf("%012d-%032d.pack", 0, i), Size: 16 << 20}
}

type noShelf struct{ Shelf }

func (noShelf) Get(Entry, int64, []byte) error { return nil }

// newMaster returns member 1 of so many, of which 0 is an owner.
func newMaster(members int) *Node {
	all := make([]*Member, members)
	for i := range all {
		all[i] = &Member{ID: idOf(i)}
	}
	all[0].Cloudlet = &peerwire.Cloudlet{HeartbeatSeconds: 30}
	ranked, now := NewMembers(all), time.Now()
	return New(Options{
		Self: idOf(1), Now: func() time.Time { return now }, Members: func() *Members { return ranked }, Shelf: noShelf{}, Tick: time.Second,
		RepairLimit: func() float64 { return math.Inf(1) }, Cloud: func(context.Context, Entry, int64, []byte) error { return nil },
	})
}

// garble fills a value as decoding might: with any of its optional fields, and with the ends of each range.
func garble(random *rand.Rand, v reflect.Value) {
	switch v.Kind() {
	case reflect.Pointer:
		if random.IntN(3) > 0 {
			v.Set(reflect.New(v.Type().Elem()))
			garble(random, v.Elem())
		}
	case reflect.Struct:
		if e, ok := v.Addr().Interface().(*Entry); ok && random.IntN(8) > 0 {
			*e = entryOf(random.IntN(4))
			return
		}
		for _, field := range v.Fields() {
			garble(random, field)
		}
	case reflect.Slice:
		n := []int{0, 1, 1, 2, Groups}[random.IntN(5)]
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		for i := range n {
			for garble(random, v.Index(i)); v.Index(i).Kind() == reflect.Pointer && v.Index(i).IsNil(); {
				garble(random, v.Index(i))
			}
		}
	case reflect.Int32, reflect.Int64:
		bits := v.Type().Bits() - 1
		v.SetInt([]int64{0, 0, 1, -1, int64(GroupOf(entryOf(0))), int64(GroupOf(entryOf(0))), 1<<bits - 1, -1 << bits}[random.IntN(8)])
	case reflect.String:
		v.SetString(idOf(random.IntN(5)))
	case reflect.Bool:
		v.SetBool(random.IntN(2) == 0)
	default:
	}
}

func TestNoQuestionUpsetsAMaster(t *testing.T) {
	random, n, answered := rand.New(rand.NewPCG(1, 0)), newMaster(4), map[int]bool{}
	var acting [Groups][2]ID
	for g := range acting {
		acting[g][0] = n.Self
	}
	fields := reflect.TypeFor[peerwire.Question]().NumField()
	for range 30000 {
		q, field := new(peerwire.Question), random.IntN(fields)
		garble(random, reflect.ValueOf(q).Elem().Field(field))
		if _, err := n.Answer(t.Context(), idOf(random.IntN(5)), q); err == nil {
			answered[field] = true
		}
		n.masters.enter(n.Members(), n.now())
		n.masters.assume(acting)
		n.masters.plan(GroupOf(entryOf(0)))
		n.masters.mu.Unlock()
	}
	if len(answered) != fields {
		t.Fatalf("only %v were ever well formed", answered)
	}
}

func TestADossierCannotRepeatItselfIntoALargeOne(t *testing.T) {
	e := entryOf(0)
	for name, records := range map[string][2]int{"one long list": {1, 2}, "many lists": {mostInDossier + 1, 1}} {
		record := &peerwire.Record{Presence: &peerwire.Presence{}, Entries: make([]int32, records[1])}
		d := &peerwire.Dossier{Group: int32(GroupOf(e)), Entries: []*Entry{&e}, Records: slices.Repeat([]*peerwire.Record{record}, records[0])}
		if _, err := newMaster(3).Answer(t.Context(), idOf(2), &peerwire.Question{HandBack: d}); err == nil {
			t.Error(name)
		}
	}
}

func TestAMastersCopyOfAListFollowsItByChanges(t *testing.T) {
	random, n, g := rand.New(rand.NewPCG(1, 0)), newMaster(3), GroupOf(entryOf(0))
	var entries []Entry
	for i := 0; len(entries) < 1000; i++ {
		if GroupOf(entryOf(i)) == g {
			entries = append(entries, entryOf(i))
		}
	}
	var own ownList
	for round := range 60 {
		changes := []int{2000, 1, 20}[round%3]
		for range changes {
			own.set(entries[random.IntN(len(entries))], random.IntN(3) > 0)
		}
		n.masters.enter(n.Members(), n.now())
		theirs := &n.masters.peer(idOf(2)).lists[g]
		report := own.report(g, theirs.digest)
		if theirs.digest != own.digest && (n.masters.takeReport(idOf(2), report) != nil || len(report.Entries) > changes) {
			t.Fatalf("%d entries are sent for %d changes", len(report.Entries), changes)
		}
		if n.masters.mu.Unlock(); !reflect.DeepEqual(*theirs, own.list) {
			t.Fatal("the lists differ")
		}
	}
}

func TestTheNewerListWinsInAnyOrderOfDossiers(t *testing.T) {
	e := entryOf(0)
	g := GroupOf(e)
	for _, gap := range []time.Duration{100 * time.Millisecond, 10 * time.Second, time.Hour} {
		dossier := func(age time.Duration, entries ...int32) *peerwire.Dossier {
			record := &peerwire.Record{Device: idOf(2), Presence: &peerwire.Presence{}, Confirmed: new(age.Milliseconds()), Entries: entries}
			return &peerwire.Dossier{Group: int32(g), Entries: []*Entry{&e}, Records: []*peerwire.Record{record}}
		}
		before, after := dossier(time.Second+gap), dossier(time.Second, 0)
		for _, order := range [][]*peerwire.Dossier{{before, after}, {after, before}} {
			n := newMaster(4)
			for _, d := range order {
				if _, err := n.Answer(t.Context(), idOf(3), &peerwire.Question{HandBack: d}); err != nil {
					t.Fatal(err)
				}
			}
			if !n.masters.peers[idOf(2)].lists[g].has(e) {
				t.Errorf("a copy that came %v after the older list is forgotten", gap)
			}
		}
	}
}

// BenchmarkAMaster has the figures of docs/amazingstore.md. Each member has 24 copies, of objects that have 6.
func BenchmarkAMaster(b *testing.B) {
	const members, each, copies = 10_000, 24, 6
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	n, lists, beats := newMaster(members), make([][Groups]ownList, members), make([][]byte, members)
	for i := range members * each / copies {
		e := entryOf(i)
		lists[0][GroupOf(e)].set(e, true)
		for c := range copies {
			lists[1+(i*copies+c)%(members-1)][GroupOf(e)].set(e, true)
		}
	}
	for i := range beats {
		h := &peerwire.Heartbeat{Presence: &peerwire.Presence{Lends: true, Room: 1 << 36, Appetite: 1 << 30, Up: 1 << 21, Observed: 1 << 23, Absences: make([]int32, classes)}}
		for g := range Groups {
			h.Digests = append(h.Digests, lists[i][g].digest)
		}
		beats[i] = wire.Encode("", &peerwire.Question{Heartbeat: h})
	}
	ask := func(i int, message []byte) {
		q := new(peerwire.Question)
		if err := wire.Decode(message, q); err != nil {
			b.Fatal(err)
		}
		reply, err := n.Answer(b.Context(), n.Members().all[i].ID, q)
		if err != nil {
			b.Fatal(err)
		}
		wire.Encode("", reply)
	}
	empty := heap()
	for i := range members {
		ask(i, beats[i])
	}
	heard := heap()
	for i := range members {
		for g := range Groups {
			ask(i, wire.Encode("", &peerwire.Question{Report: lists[i][g].report(g, 1)}))
		}
	}
	reported, began := heap(), time.Now()
	n.masters.enter(n.Members(), n.now())
	n.masters.count()
	for g, w := range n.masters.watches {
		for _, o := range w.objects {
			n.masters.judge(o, g)
		}
	}
	n.masters.mu.Unlock()
	survey, dossiers := time.Since(began), 0
	for g := range Groups {
		dossiers += len(wire.Encode("", n.Dossier(g)))
	}
	for i := 0; b.Loop(); i++ {
		ask(i%members, beats[i%members])
	}
	b.ReportMetric((heard-empty)/members, "B/member")
	b.ReportMetric((reported-heard)/(members*each), "B/copy")
	b.ReportMetric(float64(survey.Milliseconds()), "ms/survey")
	b.ReportMetric(float64(dossiers)/Groups/1e6, "MB/dossier")
	runtime.KeepAlive(lists)
}
