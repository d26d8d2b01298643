package sim

import (
	"slices"
	"testing"
	"time"
)

// live lets the nodes that are on work for a while.
func (w *World) live(t *testing.T, span time.Duration) {
	for end := w.Now.Add(span); w.Now.Before(end); w.Now = w.Now.Add(10 * time.Second) {
		for _, n := range w.Nodes {
			if n.Device != nil {
				_, _ = n.Step(t.Context())
			}
		}
	}
}

func (w *World) holders(owner *Node, name string) (nodes []*Node) {
	return slices.DeleteFunc(slices.Clone(w.Nodes), func(n *Node) bool { return n.Shelves[owner.Group.Self][name+".lease"] == nil })
}

func TestCopiesComeLazilyAndCostAWeakOwnerNothing(t *testing.T) {
	w := world(t, 0, 5)
	a := w.Nodes[0]
	a.Budget, a.Settings.Sociable, a.Settings.Neighbours = 1<<20, false, 3
	must(t, a.Pool.Put(t.Context(), "x", make([]byte, 200<<10), nil))
	a.Pool.Want(map[string]int{"x": 3})
	for _, step := range []struct {
		span   time.Duration
		copies int
	}{{2 * time.Minute, 1}, {time.Minute, 2}, {3 * time.Minute, 2}, {time.Minute, 3}, {10 * time.Minute, 3}} {
		if w.live(t, step.span); len(w.holders(a, "x")) != step.copies {
			t.Fatalf("%d copies, want %d", len(w.holders(a, "x")), step.copies)
		}
	}
	if spent := a.Budget - a.Meter.Left(); spent < 200<<10 || spent > 250<<10 {
		t.Fatalf("it has spent %d", spent)
	}
}

func TestALeaseIsRenewedOutlastsAnAbsenceAndIsReplacedOnceExpired(t *testing.T) {
	w := world(t, 0, 3)
	a := w.Nodes[0]
	must(t, a.Pool.Put(t.Context(), "x", bytesOf("x"), nil))
	a.Pool.Want(map[string]int{"x": 2})
	w.live(t, 3*time.Hour)
	first := w.holders(a, "x")[0]
	if left := first.Lender.Term(a.Group.Self); left < 28*time.Minute {
		t.Fatalf("the lease has %v left", left)
	}
	third, err := w.Add(&Node{Lends: 1 << 20, Terms: a.Terms, Settings: a.Settings})
	must(t, err)
	first.Island = 1
	if w.live(t, 25*time.Minute); slices.Contains(w.holders(a, "x"), third) {
		t.Fatal("an inactive lease was replaced")
	}
	if w.live(t, 45*time.Minute); !slices.Contains(w.holders(a, "x"), third) {
		t.Fatal("an expired lease was not replaced")
	}
	first.Island = 0
	if w.live(t, 5*time.Minute); len(w.holders(a, "x")) != 2 {
		t.Fatalf("%d copies once it is back", len(w.holders(a, "x")))
	}
}

func TestTheUtilitiesChooseDifferently(t *testing.T) {
	w := world(t, 0, 3)
	a, roomy, strong := w.Nodes[0], w.Nodes[1], w.Nodes[2]
	roomy.Lends, roomy.Budget, strong.Budget = 8<<20, 1<<30, 2<<30
	a.Pool.MeetAll(t.Context())
	for utility, want := range map[string]int{"balanced": 0, "power": 100} {
		a.Settings.Utility = utility
		if got := firsts(a, strong); got != want {
			t.Errorf("%s puts the stronger first %d times in 100", utility, got)
		}
	}
	if a.Settings.Utility = "random"; firsts(a, strong) < 30 || firsts(a, roomy) < 30 {
		t.Error("random has a favourite")
	}
}

func firsts(n, other *Node) (count int) {
	for range 100 {
		if n.Planner.Rank()[0] == other.Group.Self {
			count++
		}
	}
	return count
}

func TestAnExperimentIsRepeatable(t *testing.T) {
	e := Experiment{Seed: 1, Utility: "balanced", Copies: 4, KeepAlive: time.Minute, Mobile: 15, Up: 4 * time.Hour, Down: 8 * time.Hour}
	first, err := e.Run(t.Context())
	must(t, err)
	if again, _ := e.Run(t.Context()); again != first || first.Recall <= 0 || first.Recall >= 1 {
		t.Fatalf("%+v, then %+v", first, again)
	}
}
