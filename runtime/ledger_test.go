package runtime

import (
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

type claimant struct {
	connection chan struct{}
	uid        int32
	wire.Claim
	share int64
}

func newClaimant(name string, uid int32) *claimant {
	return &claimant{connection: make(chan struct{}), uid: uid, Claim: wire.Claim{Store: []byte(name), Maximum: unlimited, Weight: 1}}
}

func (c *claimant) want(share int64, saves float64) {
	c.Gains = []*wire.Gain{{}, {Share: share, Saves: saves}}
}

func (c *claimant) renew(l *ledger) {
	c.Held = min(c.Footprint, c.share)
	c.share = *l.claim(c.connection, c.uid, new(c.Claim)).Bytes
}

func ledgerOf(budget int64) *ledger {
	l := newLedger()
	l.setBudget(&budget)
	return l
}

// Each fills its share at once, shrinks slowly, and now and then starts again.
func TestAShareGrowsOnlyByWhatIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, random := ledgerOf(1000), rand.New(rand.NewPCG(1, 1))
		all, moved := []*claimant{newClaimant("a", 0), newClaimant("b", 0), newClaimant("c", 1)}, int64(0)
		for range 5000 {
			time.Sleep(claimEvery / 3)
			c := all[random.IntN(len(all))]
			if random.IntN(20) == 0 {
				c.want(random.Int64N(1200), random.Float64())
			} else if random.IntN(100) == 0 {
				close(c.connection)
				c.connection = make(chan struct{})
			}
			c.renew(l)
			moved, c.Footprint = moved+max(0, c.share-c.Footprint), max(c.share, c.Footprint-30)
			if sum := all[0].Footprint + all[1].Footprint + all[2].Footprint; sum > 1000 {
				t.Fatalf("they take %d", sum)
			}
		}
		if moved < 10_000 {
			t.Errorf("only %d moved", moved)
		}
	})
}

func TestAnotherUserWhoKeepsTooMuchIsNotWaitedForForGood(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, honest, greedy := ledgerOf(1000), newClaimant("a", 1), newClaimant("b", 2)
		honest.want(400, 1e-6)
		greedy.want(1000, 1e6)
		greedy.Footprint, greedy.Minimum, greedy.Weight = 5000, 5000, 1000
		for began := time.Now(); time.Since(began) < 2*stalled; time.Sleep(claimEvery) {
			greedy.renew(l)
			if honest.renew(l); honest.share > 0 && time.Since(began) < stalled {
				t.Fatal("it did not wait")
			}
		}
		if own := l.membersOf(2).Own; honest.share != 400 || len(own) != 1 || string(own[0].Claim.Store) != "b" {
			t.Errorf("it has %d, and the other sees %v", honest.share, own)
		}
	})
}

func TestNobodyWaitsForAVolumeThatCannotShrink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, runaway, other := ledgerOf(1000), newClaimant("a", 0), newClaimant("b", 0)
		runaway.Footprint, runaway.Floor, other.Minimum, other.Floor = 1100, 1200, 300, 400
		time.Sleep(gathering)
		runaway.renew(l)
		if share := l.claim(other.connection, 0, &other.Claim); share.Growing || *share.Bytes != 300 {
			t.Error(share, *share.Bytes)
		}
	})
}
