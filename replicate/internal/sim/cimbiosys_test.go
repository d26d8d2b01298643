package sim

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

func TestTheFivePhasesEndConsistentAndSingular(t *testing.T) {
	t.Parallel()
	phases, err := FivePhases(1)
	must(t, err)
	for _, p := range phases {
		if t.Logf("%+v", p); p.Inconsistent != 0 || p.Fragments != 1 || p.PeakInconsistent == 0 {
			t.Error("that phase has not converged, or had nothing to do")
		}
	}
}

func collection(t *testing.T, seed uint64, filters ...string) *Collection {
	c, err := NewCollection(seed, filters...)
	must(t, err)
	return c
}

// settle has each replica sync with its parent, both ways, until nothing changes. With all, it syncs with every other.
func (c *Collection) settle(t *testing.T, all bool) {
	t.Helper()
	for round, before := 0, ""; round < 40; round++ {
		now := ""
		for _, r := range c.Replicas {
			for _, other := range c.Replicas {
				if r != other && (all || r.Partner(other.ID()) == nil || r.Partner(other.ID()).Filter != other.Filter().String() ||
					r.Unchecked(other.ID()) || r.Parent() == other.ID() || other.Parent() == r.ID()) {
					must(t, r.Pull(other))
				}
			}
			now += string(r.Disk["replica"])
		}
		if now == before {
			return
		}
		before = now
	}
	t.Fatal("the replicas do not come to rest")
}

func (c *Collection) expectConverged(t *testing.T, singular bool) {
	t.Helper()
	for _, r := range c.Replicas {
		if wrong := r.Inconsistencies(); len(wrong) > 0 || singular && r.Fragments() != 1 || len(r.PushOuts()) > 0 {
			t.Fatalf("%s (%s) has %d fragments, %d push-outs, and %q", r.Node.Name, r.Filter(), r.Fragments(), len(r.PushOuts()), wrong)
		}
	}
}

func (c *Collection) anyFilter() string {
	atom := func() string {
		n := c.Random.IntN(4)
		return []string{fmt.Sprint("a >= ", n), fmt.Sprint("a == ", n), fmt.Sprint("b < ", n), fmt.Sprint("b != ", n), fmt.Sprintf(`name < "%d"`, 2*n)}[c.Random.IntN(5)]
	}
	return []string{"", atom(), atom(), atom() + " && " + atom(), atom() + " || " + atom()}[c.Random.IntN(5)]
}

// stir has a random replica edit, tag, create or delete. It notes in unseen the bodies that nobody has overwritten.
func (c *Collection) stir(t *testing.T, unseen map[string]bool) {
	r, name, digit := c.Any(), strconv.Itoa(c.Random.IntN(8)), func() string { return strconv.Itoa(c.Random.IntN(4)) }
	if names := r.Names(); len(names) > 0 && c.Random.IntN(3) == 0 {
		name = names[c.Random.IntN(len(names))]
	}
	old, state := r.Shown(name), c.File("a", digit(), "b", digit())
	switch choice := c.Random.IntN(4); {
	case old == nil:
	case choice == 0:
		state = cim.State{Form: cim.Deleted}
	case choice == 1:
		state.Tags = old.Tags
	case choice == 2:
		state = old.State
		state.Tags = slices.Clone(old.Tags)
		state.Tags[c.Random.IntN(len(old.Tags))].Value = digit()
	}
	if old == nil || old.Body != state.Body {
		if unseen[state.Body] = true; old != nil {
			unseen[old.Body] = false
		}
	}
	must(t, r.Edit(name, state))
}

func TestReplicasConvergeWhateverHappens(t *testing.T) {
	t.Parallel()
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			c := collection(t, seed, make([]string, 2+seed%5)...)
			for _, r := range c.Replicas[1:] {
				must(t, r.Refilter(c.anyFilter()))
			}
			c.Page = 1 + c.Random.IntN(6)
			unseen, onTheWay := map[string]bool{}, map[*Replica]func() (bool, error){}
			for range 400 {
				var err error
				switch r, other, choice := c.Any(), c.Any(), c.Random.IntN(40); {
				case choice < 10:
					c.stir(t, unseen)
				case choice == 10 && r != c.Replicas[0]:
					err = r.Refilter(c.anyFilter())
				case choice == 11:
					delete(onTheWay, r)
					err = r.Restart()
				case choice == 12:
					r.ChooseParent(func(string) bool { return c.Random.IntN(2) == 0 })
				case choice < 16: // the answer is lost
					delete(onTheWay, r)
				case onTheWay[r] != nil:
					_, err = onTheWay[r]()
					delete(onTheWay, r)
				case r == other:
				case choice < 32:
					onTheWay[r], err = r.Ask(other)
				default:
					err = r.Pull(other)
				}
				must(t, err)
			}
			c.settle(t, seed%2 == 0)
			c.expectConverged(t, true)
			for v := range c.Replicas[0].All() {
				if delete(unseen, v.Body); !v.Alike(&c.Replicas[0].Shown(v.Name).State) {
					t.Fatalf("%s is still in conflict", v.Name)
				}
			}
			if delete(unseen, ""); slices.Contains(slices.Collect(maps.Values(unseen)), true) {
				t.Fatal("a body is lost that nobody has overwritten")
			}
		})
	}
}

func TestConflictsLoseNothing(t *testing.T) {
	c := collection(t, 1, "", "", `a == 1`)
	a, b := c.Replicas[0], c.Replicas[1]
	for _, name := range []string{"both.txt", "deleted", "merged", "disputed"} {
		must(t, a.Edit(name, c.File("a", "1", "gone", "soon")))
	}
	c.settle(t, true)
	retag := func(r *Replica, name string, tags ...rule.Pair) error {
		state := r.Shown(name).State
		state.Tags = tags
		return r.Edit(name, state)
	}
	first, second, edit, same := c.File("a", "1"), c.File("a", "2"), c.File("a", "1", "gone", "soon"), c.File("a", "1")
	must(t, a.Edit("both.txt", first), b.Edit("both.txt", second), a.Edit("deleted", edit), b.Edit("deleted", cim.State{Form: cim.Deleted}),
		a.Edit("merged", edit), retag(b, "merged", rule.Pair{Key: "a", Value: "1"}, rule.Pair{Key: "new", Value: "x"}), a.Edit("same", same), b.Edit("same", same),
		retag(a, "disputed", rule.Pair{Key: "a", Value: "3"}), retag(b, "disputed", rule.Pair{Key: "a", Value: "4"}))
	c.settle(t, true)
	c.expectConverged(t, true)
	names, merged := a.Names(), a.Shown("merged")
	if len(names) != 7 || !slices.Equal(names, b.Names()) || !cim.IsConflict(names[0]) || a.Shown(names[0]).Body != first.Body || a.Shown("both.txt").Body != second.Body ||
		a.Shown("deleted").Body != edit.Body || merged.Body != edit.Body || fmt.Sprint(merged.Tags) != "[{a 1} {new x}]" {
		t.Fatal(names, merged.Tags)
	}
	if partial := c.Replicas[2].Names(); !slices.Equal(partial, []string{names[0], "deleted", "merged", "same"}) {
		t.Fatal(partial)
	}
}

func TestARolledBackReplicaDeletesNothingAndReusesNoNumber(t *testing.T) {
	for _, clockToo := range []bool{false, true} {
		for seed := range uint64(10) {
			c := collection(t, seed, "", "", "a == 1")
			rolled, knowing, ignorant := c.Replicas[seed%3], c.Replicas[(seed+1)%3], c.Replicas[(seed+2)%3]
			must(t, c.Replicas[seed/2%3].Edit("old", c.File("a", "1"))) // so the snapshot may be of one that has never written
			c.settle(t, true)
			snapshot, then := maps.Clone(rolled.Disk), c.Now
			for i := range 3 {
				c.Now = c.Now.Add(time.Hour)
				must(t, rolled.Edit(fmt.Sprint("lost", i), c.File("a", "1")), knowing.Pull(rolled), rolled.Restart())
				if clockToo {
					c.settle(t, true)
				}
			}
			if rolled.Disk = snapshot; clockToo {
				rolled.Node.Skew = then.Sub(c.Now)
			}
			before := slices.SortedFunc(maps.Keys(c.Written), dots.Dot.Compare)
			must(t, rolled.Restart(), rolled.Edit("new", c.File("a", "1")))
			if slices.Contains(before, rolled.Shown("new").Dot) {
				t.Fatal("a number is used again")
			}
			must(t, ignorant.Pull(rolled), rolled.Pull(ignorant))
			c.settle(t, true)
			for _, r := range c.Replicas {
				if names := r.Names(); fmt.Sprint(names) != "[lost0 lost1 lost2 new old]" {
					t.Fatal(clockToo, seed, r.Node.Name, names)
				}
			}
		}
	}
}

func TestOnlyVersionsThatAFullMemberHasSignedCount(t *testing.T) {
	c := collection(t, 1, "", "")
	writer, target := c.Replicas[0], c.Replicas[1]
	reader, err := c.Add(&Node{Role: group.Role{ReadOnly: true}})
	must(t, err, writer.Edit("sound", c.File()))
	answerOf := func(source *cim.Replica) *peerwire.Answer {
		answer, err := source.Answer(target.ID(), target.Request(""), cim.PageVersions)
		must(t, err)
		return answer
	}
	forged := answerOf(writer.Replica)
	forged.Versions = []*peerwire.Signed{{Signature: forged.Versions[0].Signature, Statement: bytes.Replace(forged.Versions[0].Statement, []byte("sound"), []byte("wrong"), 1)}}
	readOnly, stranger := &Replica{Node: reader, Disk: Journal{}, collection: c}, collection(t, 2, "").Replicas[0]
	if must(t, readOnly.Restart()); !errors.Is(readOnly.Edit("own", c.File()), cim.ErrReadOnly) {
		t.Fatal("a read-only member has written")
	}
	own := roster.Empty(readOnly.ID()) // it pretends to have founded a group
	own = own.Merge([]*peerwire.Signed{roster.Sign(readOnly.Key, own.Next(peerwire.Kind_ADMISSION, readOnly.ID()))}, true)
	readOnly.Roster = func() *roster.Roster { return own }
	must(t, readOnly.Edit("own", c.File()), stranger.Edit("strange", c.File()))
	for _, bad := range []struct {
		answer *peerwire.Answer
		want   string
	}{{forged, "wrong signature"}, {answerOf(readOnly.Replica), "d2, which may not write"}, {answerOf(stranger.Replica), "may not write"}} {
		for _, source := range []roster.ID{writer.ID(), readOnly.ID()} {
			delivery, err := cim.Check(target.Node.Group.Roster(), source, bad.answer, inTurn)
			if must(t, err); delivery.Rejected == nil || !strings.Contains(delivery.Rejected.Error(), bad.want) {
				t.Fatal(bad.want, delivery.Rejected)
			}
			target.Absorb(delivery)
		}
	}
	if must(t, target.Pull(writer)); fmt.Sprint(target.Names()) != "[sound]" {
		t.Fatal(target.Names())
	}
}
