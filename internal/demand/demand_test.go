package demand

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/harmonium-fs/harmonium/optimizer"
)

func TestACurveTellsWhatLRUMisses(t *testing.T) {
	const items = 5000
	random := rand.New(rand.NewPCG(1, 1))
	zipf := rand.NewZipf(random, 1.1, 20, items-1)
	for name, pick := range map[string]func(i int) uint32{
		"skewed": func(int) uint32 { return uint32(zipf.Uint64()) },
		"even":   func(int) uint32 { return random.Uint32N(items) },
		"loop":   func(i int) uint32 { return uint32(i % 1500) },
	} {
		var stack Stack
		var curve Curve
		var trace []optimizer.Request
		var usedAt, sizes [items]int64
		var total int64
		for i := range 100_000 {
			item, uses := uint32(i), uint32(0)
			if i < items {
				sizes[i] = 1 + int64(1000*math.Exp(1.5*random.NormFloat64()))
				total += sizes[i]
			} else {
				item, uses = pick(i), 1
				curve.Add(stack.Depth(usedAt[item], sizes[item]), Loss{Bytes: float64(sizes[item])})
				stack.Add(usedAt[item], -sizes[item])
			}
			usedAt[item], trace = int64(i), append(trace, optimizer.Request{Item: item, Bytes: sizes[item], Uses: uses})
			stack.Add(usedAt[item], sizes[item])
		}
		var restored Curve
		restored.Decode(curve.Encode())
		for _, percent := range []int64{5, 20, 40, 80} {
			want, _ := optimizer.Simulate(trace, "lru", total*percent/100)
			if got := restored.Missed(total * percent / 100).Bytes; math.Abs(got-want.MissedBytes) > 0.02*want.Bytes {
				t.Errorf("%s at %d%%: %.3f in place of %.3f", name, percent, got/want.Bytes, want.MissedBytes/want.Bytes)
			}
		}
		if len(stack.buckets) > 400 || stack.Since(-1) != total {
			t.Errorf("%s: %d buckets with %d bytes of %d", name, len(stack.buckets), stack.Since(-1), total)
		}
	}
}

func TestASteadyRateOutlastsAging(t *testing.T) {
	var c Curve
	for second := range 1000 {
		c.Add(1<<20, Loss{Bytes: 500})
		c.Age(time.Second, 100*time.Second)
		if rate := c.Missed(0).Bytes / c.Seconds; math.Abs(rate-500) > 5 || c.Missed(2<<20).Bytes != 0 {
			t.Fatalf("after %d s the rate is %v", second, rate)
		}
	}
}

// wanting saves so much, and only once it has a share.
func wanting(share int64, saves float64) Claim {
	return Claim{Maximum: 1 << 40, Weight: 1, Gains: []Gain{{0, 0}, {share - 1, 0}, {share, saves}}}
}

func with(c Claim, change func(*Claim)) Claim {
	change(&c)
	return c
}

func TestDivide(t *testing.T) {
	idle := Claim{Maximum: 1 << 40, Weight: 1, Held: 1000}
	for name, c := range map[string]struct {
		claims []Claim
		want   []int64
	}{
		"the busy one gets what it needs":   {[]Claim{idle, wanting(700, 1)}, []int64{300, 700}},
		"what saves more a byte goes first": {[]Claim{wanting(600, 1), wanting(600, 2), idle}, []int64{0, 600, 400}},
		"a weight outdoes that":             {[]Claim{with(wanting(600, 1), func(c *Claim) { c.Weight = 3 }), wanting(600, 2), idle}, []int64{600, 0, 400}},
		"noise moves nothing":               {[]Claim{with(wanting(600, 1), func(c *Claim) { c.Held = 600 }), wanting(600, 1.2), idle}, []int64{600, 0, 400}},
		"a loop that cannot fit gets none":  {[]Claim{wanting(1100, 99), wanting(200, 1), idle}, []int64{0, 200, 800}},
		"a minimum":                         {[]Claim{with(idle, func(c *Claim) { c.Minimum = 500 }), wanting(700, 1)}, []int64{1000, 0}},
		"minimums that do not fit":          {[]Claim{with(idle, func(c *Claim) { c.Minimum = 3000 }), with(idle, func(c *Claim) { c.Minimum = 1000 })}, []int64{750, 250}},
		"a maximum":                         {[]Claim{with(idle, func(c *Claim) { c.Maximum = 100 }), wanting(200, 1)}, []int64{100, 900}},
		"a minimum holds against a floor":   {[]Claim{with(idle, func(c *Claim) { c.Minimum = 900 }), with(idle, func(c *Claim) { c.Floor = 400 })}, []int64{900, 100}},
		"a floor that is out of hand":       {[]Claim{with(idle, func(c *Claim) { c.Floor = 5000 }), with(idle, func(c *Claim) { c.Floor = 50 })}, []int64{950, 50}},
		"idle ones go by weight":            {[]Claim{with(idle, func(c *Claim) { c.Weight = 3 }), idle}, []int64{750, 250}},
		"but not another owner's weight":    {[]Claim{with(idle, func(c *Claim) { c.Weight, c.Owner = 1000, 1 }), idle}, []int64{500, 500}},
		"an idle owner lends":               {[]Claim{with(idle, func(c *Claim) { c.Owner = 1 }), wanting(900, 1)}, []int64{100, 900}},
	} {
		got, _ := Divide(1000, c.claims)
		if !slices.EqualFunc(got, c.want, func(a, b int64) bool { return a-b <= 1 && b-a <= 1 }) {
			t.Errorf("%s: %v, not %v", name, got, c.want)
		}
	}
}

func TestADivisionKeepsItsBoundsWhateverIsClaimed(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for range 2000 {
		bits := 1 + random.IntN(61)
		amount := func() int64 { return random.Int64N(1<<bits) >> random.IntN(4) }
		claim := func(owner int) Claim {
			c := Claim{Owner: owner, Floor: amount() / 4, Held: amount(), Minimum: amount() / 4, Maximum: amount() * 2, Weight: math.Pow(10, 6*random.Float64()-3)}
			for g := (Gain{}); len(c.Gains) < random.IntN(9); c.Gains = append(c.Gains, g) {
				g = Gain{g.Share + amount()/8, g.Saves + random.ExpFloat64()}
			}
			return c
		}
		budget, claims := amount(), []Claim{claim(0), claim(0), claim(1), claim(1)}
		shares, assured := Divide(budget, claims)
		left := budget
		for i, share := range shares {
			if left -= share; left < 0 || share < assured[i] || share > claims[i].Maximum {
				t.Fatalf("%v of %d, with %v assured, for %+v", shares, budget, assured, claims)
			}
		}
		if _, again := Divide(budget, append(claims[:2:2], claim(1))); !slices.Equal(again[:2], assured[:2]) {
			t.Fatalf("another owner has changed %v to %v", assured, again)
		}
	}
}
