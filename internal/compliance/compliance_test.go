package compliance

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rule"
)

// A world carries out steps in any order, and only some of them.
type world struct {
	places []Place
	files  []*rule.Subject
}

func (w *world) outlook(t *testing.T, text string) *Outlook {
	policies, err := config.ParsePolicies("p", text)
	if err != nil {
		t.Fatal(err)
	}
	o, err := Survey(policies, w.places, func(yield func(uint64, *rule.Subject) bool) {
		for i := 0; i < len(w.files) && yield(uint64(i), w.files[i]); i++ {
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	return o
}

func (w *world) act(r *rand.Rand, steps []Steps) {
	for d := range w.places {
		p := &w.places[d]
		chance := func(marks []uint64) []uint64 {
			return slices.DeleteFunc(slices.Clone(marks), func(uint64) bool { return p.Away || r.IntN(3) == 0 })
		}
		without := func(all, some []uint64) []uint64 {
			return slices.DeleteFunc(all, func(mark uint64) bool { return slices.Contains(some, mark) })
		}
		keep, release, evict := chance(steps[d].Keep), chance(steps[d].Release), chance(steps[d].Evict)
		p.Promised, p.Have = without(without(append(p.Promised, keep...), release), evict), without(append(p.Have, chance(keep)...), evict)
	}
}

func (w *world) copies(mark uint64, attribute string) (n int) {
	for _, p := range w.places {
		if slices.Contains(p.Have, mark) && slices.Contains(p.Promised, mark) && slices.Contains(p.Attributes, attribute) {
			n++
		}
	}
	return n
}

func TestAChangeOfPoliciesNeverLeavesTooFewCopies(t *testing.T) {
	const twice = "[[policy]]\ndevices = 'fixed'\ncopies = 2\n"
	for seed := range uint64(40) {
		r, w := rand.New(rand.NewPCG(seed, 3)), &world{}
		for d := range 5 {
			p := Place{Name: fmt.Sprint(d), Attributes: []string{"fixed=true", fmt.Sprint("side=", d%2), fmt.Sprint("cloud=", d == 4)}}
			p.Room = 1000
			w.places = append(w.places, p)
		}
		for i := range 30 {
			w.files = append(w.files, &rule.Subject{Path: fmt.Sprint(i), Size: 1 + r.Int64N(30), Tags: []rule.Pair{{Key: "private", Value: fmt.Sprint(i%3 == 0)}}})
			p := &w.places[r.IntN(5)]
			p.Have = append(p.Have, uint64(i))
		}
		for stage, text := range []string{
			twice + "[[policy]]\ndevices = 'cloud'\ncopies = 'any'\n",
			twice + "[[policy]]\nitems = 'private'\ndevices = 'cloud'\ncopies = 'none'\n",
			twice + "[[policy]]\ndevices = 'side == 0'\ncopies = 'none'\n",
		} {
			for round := 0; ; round++ {
				for d := range w.places {
					w.places[d].Away = round < 10 && r.IntN(4) == 0
				}
				o := w.outlook(t, text)
				if report := o.Report(); report.Settled {
					break
				} else if round == 60 {
					t.Fatalf("seed %d, stage %d: %+v", seed, stage, report)
				}
				w.act(r, o.Steps(true))
				for i := 0; stage > 0 && i < len(w.files); i++ {
					if w.copies(uint64(i), "fixed=true") < 2 {
						t.Fatalf("seed %d, stage %d: file %d has too few copies", seed, stage, i)
					}
				}
			}
		}
		for d := 0; d < 5; d += 2 {
			if len(w.places[d].Have) > 0 {
				t.Fatalf("seed %d: place %d has %v", seed, d, w.places[d].Have)
			}
		}
	}
}
