package rule

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
)

func TestASieveAgreesWithItsFilters(t *testing.T) {
	dialect := Dialect{Named: map[string]string{"private": `private || "secret" in tags`, "big": "size > 5 * kB"}}
	var filters []*Filter
	for _, text := range []string{
		"*", "private", `!private && kind == "photo"`, "big || age_days < 1", `ext in ["jpg", "MP4"]`, `rating >= 3 && !(tag.n > rating)`,
		`name matches "^1" == big`, `path startsWith "a/" or not (size > 1 * kB and ext != "txt")`,
	} {
		f, err := dialect.Compile(text)
		if filters = append(filters, f); err != nil {
			t.Fatal(text, err)
		}
	}
	sieve, err := NewSieve(filters)
	if err != nil {
		t.Fatal(err)
	}
	r, now, outcomes := rand.New(rand.NewPCG(1, 2)), time.Now(), map[uint64]bool{}
	pick := func(some ...string) string { return some[r.IntN(len(some))] }
	for i := range 2 * mostRemembered {
		s := &Subject{
			Path: fmt.Sprint(pick("a/", "b/"), i, pick(".jpg", ".mp4", ".txt")), Size: r.Int64N(10_000), Now: now, Modified: now.Add(-time.Duration(r.IntN(48)) * time.Hour),
			Tags:  []Pair{{pick("private", "other"), pick("yes", "no")}, {Labels, pick("", "a,secret")}, {"n", pick("", "2", "5")}},
			Facts: []Pair{{"mime", pick("image/png", "video/mp4")}, {"rating", pick("1", "4")}},
		}
		got := sieve.Sift(s)
		for n, f := range filters {
			if outcomes[got] = true; f.Selects(s) != (got>>n&1 == 1) {
				t.Fatalf("%s on %+v", f, s)
			}
		}
	}
	if len(outcomes) < 60 {
		t.Error("only so many different outcomes:", len(outcomes))
	}
}
