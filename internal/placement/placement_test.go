package placement

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

var seeds = flag.Int("seeds", 40, "how many random problems are compared with CBC")

func randomProblem(seed uint64, items int) *Problem {
	r := rand.New(rand.NewPCG(seed, 9))
	p, places, total := &Problem{}, 3+r.IntN(5), int64(0)
	some := func(odds float64) (s Set) {
		for d := range places {
			if r.Float64() < odds {
				s |= One(d)
			}
		}
		return s
	}
	rules := 2 + r.IntN(5)
	kinds := make([]Set, 2+r.IntN(6))
	for i := range kinds {
		kinds[i] = Set(r.IntN(1<<rules)) | 1
	}
	for range items {
		it := Item{Size: 1 + int64(math.Exp(r.NormFloat64()+7)), Rules: kinds[r.IntN(len(kinds))], Have: some(0.2) | One(r.IntN(places))}
		it.Held = it.Have & some(0.5)
		p.Items, total = append(p.Items, it), total+it.Size
	}
	for range places {
		p.Places = append(p.Places, Place{Room: int64(float64(total) * (0.5 + 4.5*r.Float64()) / float64(places)), Price: float64(r.IntN(3)) / 1000})
	}
	p.Rules = []Rule{{Places: One(places) - 1, Least: 1 + r.IntN(2), Most: Most}}
	for len(p.Rules) < rules {
		p.Rules = append(p.Rules, []Rule{
			{Places: some(0.6), Least: 1, Most: Most}, {Places: some(0.7), Least: 1, Most: Most}, {Places: some(0.8), Least: 2, Most: Most},
			{Places: some(0.6), Least: 1, Most: 1}, {Places: some(0.5), Most: 1}, {Places: some(0.25)},
			{Places: some(0.4), Measure: Bytes, Limit: math.Round(float64(total) * r.Float64() / 2)},
			{Places: some(0.6), Measure: Cost, Limit: float64(total) * r.Float64() / 1000},
		}[r.IntN(8)])
	}
	return p
}

// check goes item by item, and shares nothing with the solver. It returns the rules that a plan exceeds or falls short
// of, and the places that it overfills.
func check(p *Problem, want []Set) (over, short, full Set) {
	for r, rule := range p.Rules {
		sum, used := 0.0, map[int]bool{}
		for i, it := range p.Items {
			copies := 0
			for d, place := range p.Places {
				if !want[i].Has(d) || !rule.Places.Has(d) {
					continue
				}
				if rule.Measure == Cost && !used[d] {
					sum, used[d] = sum+place.Fee, true
				}
				if it.Rules.Has(r) {
					copies++
					sum += float64(it.Size) * map[Measure]float64{Bytes: 1, Cost: place.Price}[rule.Measure]
				}
			}
			if rule.Measure == Copies && it.Rules.Has(r) && copies > rule.Most {
				over |= One(r)
			} else if rule.Measure == Copies && it.Rules.Has(r) && copies < rule.Least {
				short |= One(r)
			}
		}
		if sum > rule.Limit*(1+1e-9) {
			over |= One(r)
		}
	}
	for d, place := range p.Places {
		room := place.Room
		for i, it := range p.Items {
			if want[i].Has(d) {
				room -= it.Size
			}
		}
		if room < 0 {
			full |= One(d)
		}
	}
	return over, short, full
}

func moved(p *Problem, want []Set) (bytes float64) {
	for i, it := range p.Items {
		bytes += float64(it.Size) * float64((want[i] &^ it.Have).Len())
	}
	return bytes
}

func expectSound(t *testing.T, p *Problem, plan Plan) {
	t.Helper()
	over, short, full := check(p, plan.Want)
	if plan.Conflict != 0 { // it is to make nothing worse, and to drop nothing
		held := make([]Set, len(p.Items))
		for i, it := range p.Items {
			if held[i] = it.Held; it.Held&^plan.Want[i] != 0 {
				t.Fatalf("item %d is dropped", i)
			}
		}
		wasOver, _, wasFull := check(p, held)
		over, short, full = over&^wasOver, 0, full&^wasFull
	}
	if over|short|full != 0 {
		t.Fatalf("the plan exceeds rules %b, falls short of %b and overfills places %b", over, short, full)
	}
}

// integerProgramme has a variable for each item and place. Without weigh, any solution is as good as another.
func integerProgramme(p *Problem, rules Set, weigh bool) string {
	var objective, rows, variables strings.Builder
	row := func(relation string, limit float64, weight func(i, d int) float64) {
		rows.WriteString(" 0 zero")
		for i := range p.Items {
			for d := range p.Places {
				if w := weight(i, d); w != 0 {
					fmt.Fprintf(&rows, "\n + %g x%d_%d", w, i, d)
				}
			}
		}
		fmt.Fprintf(&rows, " %s %g\n", relation, limit)
	}
	when := func(is bool, value float64) float64 { return map[bool]float64{true: value}[is] }
	for d, place := range p.Places {
		row("<=", float64(place.Room), func(i, at int) float64 { return when(at == d, float64(p.Items[i].Size)) })
		for i, it := range p.Items {
			fmt.Fprintf(&objective, " + %g x%d_%d\n", when(weigh && !it.Have.Has(d), float64(it.Size)), i, d)
			fmt.Fprintf(&variables, " x%d_%d\n", i, d)
		}
	}
	for r := range rules.All {
		rule := p.Rules[r]
		if rule.Measure != Copies {
			row("<=", rule.Limit, func(i, d int) float64 {
				return when(p.Items[i].Rules.Has(r) && rule.Places.Has(d), float64(p.Items[i].Size)*map[Measure]float64{Bytes: 1, Cost: p.Places[d].Price}[rule.Measure])
			})
		}
		for n, it := range p.Items {
			if rule.Measure == Copies && it.Rules.Has(r) {
				terms := " 0 zero"
				for d := range rule.Places.All {
					terms += fmt.Sprintf(" + x%d_%d", n, d)
				}
				fmt.Fprintf(&rows, "%s >= %d\n%[1]s <= %[3]d\n", terms, rule.Least, rule.Most)
			}
		}
	}
	return fmt.Sprintf("Minimize\n 0 zero\n%sSubject To\n%sBinary\n%sEnd\n", &objective, &rows, &variables)
}

var cbcVerdict = regexp.MustCompile(`^(Optimal|Infeasible|Integer infeasible|Stopped).* objective value (\S+)`)

// cbc returns the fewest bytes that it finds. It is not sure if it gives up before it has found a plan or a proof.
func cbc(t *testing.T, p *Problem, rules Set, weigh bool) (bytes float64, feasible, sure bool) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/in.lp", []byte(integerProgramme(p, rules, weigh)), 0o600); err != nil {
		t.Fatal(err)
	}
	// CBC may search a whole subtree and count it as one node, so a short run gives it few.
	nodes := strconv.Itoa(min(5**seeds, 2000))
	log, err := exec.CommandContext(t.Context(), "cbc", dir+"/in.lp", "ratio", "0.0005", "maxNodes", nodes, "solve", "solution", dir+"/out").CombinedOutput()
	out, _ := os.ReadFile(dir + "/out")
	verdict := cbcVerdict.FindStringSubmatch(string(out))
	if verdict == nil {
		t.Fatalf("%v\n%.200s\n%s", err, out, log)
	}
	bytes, _ = strconv.ParseFloat(verdict[2], 64)
	sure = !strings.Contains(verdict[0], "no integer solution")
	return bytes, sure && !strings.Contains(strings.ToLower(verdict[1]), "infeasible"), sure
}

func TestPlansAreAsGoodAsCBCs(t *testing.T) {
	rig.NeedTools(t, "cbc")
	var plans, conflicts, unsure int
	worst := 0.0
	for seed := range uint64(*seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p := randomProblem(seed, []int{8, 20, 50, 120}[seed%4])
			plan, every := Solve(p), One(len(p.Rules))-1
			expectSound(t, p, plan)
			switch least, feasible, sure := cbc(t, p, every, true); {
			case !sure:
				unsure++
			case feasible != (plan.Conflict == 0):
				t.Fatalf("CBC says %v, and the conflict is %b", feasible, plan.Conflict)
			case feasible:
				gap := moved(p, plan.Want)/max(least, 1) - 1
				if plans, worst = plans+1, max(worst, gap); gap > 0.02 {
					t.Fatalf("it moves %.0f bytes, and CBC %.0f", moved(p, plan.Want), least)
				}
			default:
				conflicts++
				for rules := Set(1); rules <= every; rules++ {
					if rules != plan.Conflict && rules.Len() != plan.Conflict.Len()-1 {
						continue
					} else if _, feasible, sure := cbc(t, p, rules, false); sure && feasible == (rules == plan.Conflict) {
						t.Fatalf("the conflict is %b, and CBC says %v of %b", plan.Conflict, feasible, rules)
					}
				}
			}
		})
	}
	t.Logf("%d plans, at worst %.2f%% over CBC's; %d conflicts; %d that CBC gave up on", plans, 100*worst, conflicts, unsure)
	if min(plans, conflicts) < *seeds/5 {
		t.Error("the problems are too much alike")
	}
}

func TestAPlanThatHasBeenCarriedOutStays(t *testing.T) {
	for seed := range uint64(12) {
		p := randomProblem(seed, 3000)
		for round := 0; ; round++ {
			plan, same := Solve(p), true
			expectSound(t, p, plan)
			if round > 0 && moved(p, plan.Want) > 0 || round > 3 {
				t.Fatalf("seed %d: round %d moves %.0f bytes", seed, round, moved(p, plan.Want))
			}
			for i, want := range plan.Want {
				it := &p.Items[i]
				same, it.Have, it.Held = same && it.Held == want, it.Have|want, want
			}
			if same {
				break
			}
		}
	}
}

func TestOffersAreALastResortWithinACostLimit(t *testing.T) {
	twice, limit := Rule{Places: 0b1111, Least: 2, Most: Most}, Rule{Places: 0b1100, Measure: Cost, Limit: 10}
	for name, c := range map[string]struct {
		second   Place
		rules    []Rule
		want     string
		conflict Set
	}{
		"there is room":        {Place{Room: 20}, []Rule{twice, limit}, "[11 11]", 0},
		"a device is away":     {Place{Room: 20, Away: true}, []Rule{twice, limit}, "[11 11]", 0},
		"one item has no room": {Place{Room: 8}, []Rule{twice, limit}, "[11 1001]", 0},
		"no cost is limited":   {Place{Room: 8}, []Rule{twice}, "[1 11]", 0b1},
		"the limit is too low": {Place{}, []Rule{twice, {Places: 0b1100, Measure: Cost, Limit: 2.5}}, "[1 1001]", 0b11},
	} {
		p := &Problem{Rules: c.rules, Places: []Place{{Room: 20}, c.second, {Room: 99, Offer: true, Fee: 5}, {Room: 99, Offer: true, Fee: 1, Price: 0.25}}}
		for _, size := range []int64{8, 4} {
			p.Items = append(p.Items, Item{Size: size, Rules: One(len(c.rules)) - 1, Have: 1, Held: 1})
		}
		plan := Solve(p)
		if expectSound(t, p, plan); fmt.Sprintf("%b", plan.Want) != c.want || plan.Conflict != c.conflict {
			t.Errorf("%s: %b, conflict %b", name, plan.Want, plan.Conflict)
		}
	}
}
