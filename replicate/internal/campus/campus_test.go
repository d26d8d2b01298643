package campus

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const wanted = 3

// A lab has an owner, two servers, and peers with their copies.
type lab struct {
	*Campus
	t                *testing.T
	owner            *Peer
	servers, lenders []*Peer
}

func newLab(t *testing.T, seed uint64, heartbeat time.Duration, lenders, objects int) *lab {
	l := &lab{Campus: New(seed, heartbeat), t: t}
	l.owner, l.servers = l.AddOwner(), []*Peer{l.Add(cloudlet.Member{AlwaysOn: true}, false), l.Add(cloudlet.Member{AlwaysOn: true}, false)}
	for range lenders {
		l.lenders = append(l.lenders, l.Add(cloudlet.Member{}, true))
	}
	l.Enrol()
	l.owner.Own(cloudlet.Ownership{Copies: wanted, Cloud: true, Sure: true})
	l.steps(2)
	for range objects {
		l.owner.Write(t.Context())
	}
	l.steps(3)
	return l
}

func (l *lab) steps(n int) {
	for range n {
		if err := l.Step(l.t.Context()); err != nil {
			l.t.Fatal(err)
		}
	}
}

func (l *lab) live(span time.Duration) { l.steps(int(span / l.Heartbeat)) }

func (l *lab) repaired() (copies int) {
	for _, p := range l.Peers {
		copies += int(p.Repaired()) / ObjectBytes
	}
	return copies
}

func (l *lab) expectOnline(copies int) {
	l.t.Helper()
	for _, o := range l.Objects {
		if o.Online != copies {
			l.t.Fatalf("an object has %d copies online", o.Online)
		}
	}
}

func turn(on bool, peers ...*Peer) {
	for _, p := range peers {
		p.Switch(on)
	}
}

func TestAHeartbeatDoesNotGrowWithTheObjects(t *testing.T) {
	traffic := func(objects int) (bytes int) {
		l := newLab(t, 1, time.Minute, 4, objects)
		l.Overhear = func(_, _ *Peer, q *peerwire.Question, reply *peerwire.Reply) {
			bytes += len(wire.Encode("", q)) + len(wire.Encode("", reply))
		}
		l.steps(5)
		return bytes
	}
	if few, many := traffic(200), traffic(4000); math.Abs(float64(many)/float64(few)-1) > 0.05 { // an empty list has a shorter digest
		t.Fatalf("%d bytes for 200 objects, and %d for 4,000", few, many)
	}
}

func TestTheNextClosestTakesOverInOneHeartbeatAndHandsBack(t *testing.T) {
	for seed := range uint64(5) {
		l := newLab(t, seed, time.Minute, 20, 100)
		away := l.lenders[:8]
		turn(false, slices.Concat(l.servers, away)...)
		l.CloudUp = false
		l.steps(1)
		for _, o := range l.Objects {
			if source, err := l.owner.Fetch(t.Context(), o); o.Online > 0 && (err != nil || source != cloudlet.Located) {
				t.Fatalf("seed %d: a read has come from %d: %v", seed, source, err)
			}
		}
		for _, p := range l.On() {
			if p.Acting() != l.owner.Acting() {
				t.Fatalf("seed %d: two members have different masters", seed)
			}
		}
		for range 20 {
			l.owner.Write(t.Context())
		}
		l.live(6 * time.Hour)
		turn(false, l.lenders[8]) // only those who stood in know of its new copies
		turn(true, l.servers...)
		l.steps(1)
		for _, pair := range l.owner.Acting() {
			if !l.Peer(pair[0]).Member.AlwaysOn || !l.Peer(pair[1]).Member.AlwaysOn {
				t.Fatalf("seed %d: a role has not been handed back", seed)
			}
		}
		if l.live(time.Hour); l.repaired() > 0 {
			t.Fatalf("seed %d: %d copies that were only away have been replaced", seed, l.repaired())
		}
		for g := range cloudlet.Groups {
			if slices.ContainsFunc(l.lenders[9:], func(p *Peer) bool { return p.Dossier(g) != nil }) {
				t.Fatalf("seed %d: a stand-in still has its dossier", seed)
			}
		}
	}
}

func TestAReadFindsAnOnlineCopyBeforeAnyTakeover(t *testing.T) {
	l := newLab(t, 1, time.Minute, 20, 50)
	turn(false, slices.Concat(l.servers, l.lenders[:12])...)
	l.CloudUp = false
	for _, o := range l.Objects {
		if _, err := l.lenders[19].Fetch(t.Context(), o); (err == nil) != (o.Online > 0) {
			t.Fatalf("with %d copies online: %v", o.Online, err)
		}
	}
}

func TestAnAbsenceIsRepairedOnlyOnceItIsLikelyForGood(t *testing.T) {
	l := newLab(t, 1, time.Hour, 10, 60)
	p := l.lenders[0]
	had := len(p.Copies())
	p.Switch(false)
	if l.live(3 * day); l.repaired() > 0 {
		t.Fatal("a long weekend has been repaired")
	}
	if l.live(7 * day); l.repaired() != had || l.CloudBytes > 0 {
		t.Fatalf("%d of %d copies are replaced, with %d bytes from the cloud", l.repaired(), had, l.CloudBytes)
	}
	l.expectOnline(wanted)

	// Its copies count again, so those of a member that departs at that moment need not all be replaced.
	var spared int
	for _, o := range l.Objects {
		if p.copies[o.Entry] != nil && l.lenders[1].Has(o) {
			spared++
		}
	}
	lost := len(l.lenders[1].Copies())
	l.lenders[1].Depart()
	l.steps(3)
	p.Switch(true)
	if l.live(31 * day); spared == 0 || l.repaired() != had+lost-spared {
		t.Fatalf("%d repairs for %d and %d copies, of which %d were spare", l.repaired(), had, lost, spared)
	}
	l.expectOnline(wanted)
}

func TestNoPeerRepairsFasterThanItsLimit(t *testing.T) {
	l := newLab(t, 1, time.Minute, 6, 100)
	l.RepairLimit = 10
	moved := map[*Peer]int{}
	l.Overhear = func(from, to *Peer, q *peerwire.Question, reply *peerwire.Reply) {
		if q.Piece != nil && reply != nil {
			moved[from] += len(reply.Data)
			moved[to] += len(reply.Data)
		}
	}
	l.owner.Own(cloudlet.Ownership{Copies: wanted + 1, Cloud: true, Sure: true})
	for range 200 {
		clear(moved)
		l.steps(1)
		for _, bytes := range moved {
			if bytes > 600 {
				t.Fatalf("%d bytes in a minute", bytes)
			}
		}
	}
	l.expectOnline(wanted + 1)
}

func TestUnlistedObjectsGoOnlyWhenTheirOwnerIsSure(t *testing.T) {
	l := newLab(t, 1, time.Minute, 5, 20)
	l.owner.Own(cloudlet.Ownership{Copies: wanted})
	l.owner.SetObjects(nil)
	l.live(2 * time.Hour)
	l.expectOnline(wanted)
	l.lenders[0].Switch(false)
	l.owner.Own(cloudlet.Ownership{Copies: wanted, Sure: true})
	l.steps(6)
	l.lenders[0].Switch(true)
	l.live(2 * time.Hour)
	l.expectOnline(0)
}

func TestAnyChurnAndPartitionsEndWithJustTheWantedCopies(t *testing.T) {
	for seed := range uint64(10) {
		l, random := newLab(t, seed, 10*time.Minute, 12, 40), rand.New(rand.NewPCG(seed, 9))
		for range 150 {
			switch p := l.Peers[random.IntN(len(l.Peers))]; random.IntN(8) {
			case 0:
				p.Island = random.IntN(2)
			case 1:
				if copies := p.Copies(); len(copies) > 0 && p.on {
					_ = shelf{p}.Drop(copies[0]) // behind its back
				}
			case 2:
				if l.owner.on {
					l.owner.Write(t.Context())
				}
			default:
				p.Switch(!p.on)
			}
			l.steps(random.IntN(4))
		}
		for _, p := range l.Peers {
			p.Island = 0
			p.Switch(true)
		}
		l.live(day)
		l.expectOnline(wanted)
	}
}

func TestASmallDeploymentIsRepeatableAndKeepsItsCopies(t *testing.T) {
	e := Experiment{Seed: 1, Peers: 40, Days: 8, Copies: 4}
	first, err := e.Run(t.Context())
	if again, _ := e.Run(t.Context()); err != nil || first != again {
		t.Fatalf("%+v\n%+v\n%v", first, again, err)
	}
	if first.Missed > 0 || first.TakenOver < 0.99 || math.Abs(first.Copies-4) > 0.5 || math.Abs(first.CloudUp-CloudUp) > 0.002 || first.Available <= first.CloudUp {
		t.Fatalf("%+v", first)
	}
}

func TestAClockThatIsSetBackUpsetsNoMaster(t *testing.T) {
	for _, back := range []time.Duration{time.Hour, 2 * time.Hour, 400 * day} {
		l := newLab(t, 1, time.Minute, 5, 20)
		l.owner.Own(cloudlet.Ownership{Copies: 5, Cloud: true, Sure: true})
		l.live(25 * time.Hour)
		turn(false, l.lenders[2:]...)
		l.owner.Own(cloudlet.Ownership{Copies: wanted, Cloud: true, Sure: true})
		l.steps(1)
		l.Now = l.Now.Add(-back)
		l.steps(3)
		turn(true, l.lenders...)
		l.live(3 * time.Hour)
		l.expectOnline(wanted)
	}
}
