package cloudlet

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func TestThePapersFiguresGiveItsCopies(t *testing.T) {
	var s Sizer
	if exact := s.Size(0.99, 1); math.Abs(exact-6.08) > 0.005 || s.Wanted != 7 {
		t.Fatal(exact, s.Wanted)
	}
}

func TestTheWantedCopiesAreTheFewestThatReachTheTarget(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		s, target := Sizer{Peers: 0.01 + 0.98*random.Float64()}, 1-math.Pow(10, -6*random.Float64())
		s.Cloud.Add(time.Duration(random.IntN(400))*day, random.Float64())
		s.Size(target, 1)
		cloud, peers := s.Figures()
		if s.Wanted < MostCopies && Availability(cloud, peers, s.Wanted) < target || s.Wanted > 1 && Availability(cloud, peers, s.Wanted-1) >= target {
			t.Fatalf("%+v for %v", s, target)
		}
	}
}

func TestAFigureThatWaversDoesNotMoveTheCopies(t *testing.T) {
	var s Sizer
	for i := range 10 {
		if s.Peers = 0.27 + 0.01*float64(i%2); s.Size(0.99, 1) > 6 == (i%2 == 1) || s.Wanted != 7 {
			t.Fatalf("%+v", s)
		}
	}
	s.Cloud.Add(365*day, 1)
	if exact := s.Size(0.99, 2); exact != 0 || s.Wanted != 2 {
		t.Fatal(exact, s.Wanted)
	}
}

func TestTheEstimateIsTheLikeliestOfEquation3(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		absent, mean := 1+random.IntN(20), random.Float64()
		best, most, ways := 0, 0.0, 1.0
		for k := 0; k <= absent; k++ {
			if p := ways * math.Pow(mean, float64(absent-k)) * math.Pow(1-mean, float64(k)); p > most {
				best, most = k, p
			}
			ways *= float64(absent-k) / float64(k+1)
		}
		if got := likeliest(absent, mean*float64(absent)); got != best {
			t.Fatalf("%d absent with F = %v: %d, where %d is likeliest", absent, mean, got, best)
		}
	}
}

// Each member is away for an exponential time, or with some probability for good.
func TestTheEstimatorLearnsWhatAnAbsenceMeans(t *testing.T) {
	for _, c := range []struct {
		mean      time.Duration
		permanent float64
	}{{10 * time.Hour, 0.01}, {3 * day, 0.05}} {
		random, e := rand.New(rand.NewPCG(1, 0)), estimator{}
		for range 3000 {
			h, end := History{Seen: day}, 400*day
			for h.Seen < end && random.Float64() > c.permanent {
				h.see(h.Seen+time.Duration(random.ExpFloat64()*float64(c.mean)), time.Minute)
				h.see(h.Seen+5*time.Hour, day)
			}
			e.add(h.Absences, max(0, end-h.Seen))
		}
		e.learn()
		for _, absence := range []time.Duration{2 * time.Hour, day, 2 * day, 4 * day, 8 * day, 16 * day, 40 * day} {
			want := c.permanent / (c.permanent + (1-c.permanent)*math.Exp(-float64(absence)/float64(c.mean)))
			if got := e.gone(absence); math.Abs(got-want) > 0.06 {
				t.Errorf("%+v: F(%v) is %.3f, and was learnt as %.3f", c, absence, want, got)
			}
		}
	}
}

func TestAMemberIsAlwaysOnByItsRecord(t *testing.T) {
	h := History{Seen: day}
	for _, step := range []struct {
		span     time.Duration
		up, want bool
	}{{2 * day, true, false}, {2 * day, true, true}, {8 * time.Hour, false, true}, {8 * time.Hour, false, false}, {4 * day, true, false}, {9 * day, true, true}} {
		patience := time.Minute
		if step.up {
			patience = step.span
		}
		if h.see(h.Seen+step.span, patience); h.AlwaysOn != step.want {
			t.Fatalf("after %+v: %+v", step, h)
		}
	}
}
