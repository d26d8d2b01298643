package rule

import (
	"testing"
	"time"

	"github.com/expr-lang/expr"
)

func FuzzFilter(f *testing.F) {
	f.Add(`kind == "photo" && rating >= 3`, `rating > 4 and kind in ["photo"]`, "a/b.jpg", "5", int64(9))
	f.Add(`!(size > 2 * kB) || big`, `path startsWith "a/" && not private`, "a/b", "yes", int64(5000))
	f.Add(`lower(name) matches "^a" || "x" in tags`, `tag.n + 1 < len(ext)`, "A.txt", "x", int64(0))
	f.Fuzz(func(t *testing.T, a, b, path, tag string, size int64) {
		dialect := Dialect{Named: map[string]string{"big": "size > 5 * kB"}}
		wide, errA := dialect.Compile(a)
		narrow, errB := dialect.Compile(b)
		if errA != nil || errB != nil {
			return
		}
		s := &Subject{
			Path: path, Size: size, Now: time.Unix(1e6, 0), Modified: time.Unix(0, 0),
			Tags: []Pair{{"n", tag}, {"private", tag}, {"rating", tag}, {Labels, tag}}, Facts: []Pair{{"mime", "image/png"}},
		}
		var want uint64
		for i, filter := range []*Filter{wide, narrow} {
			env := map[string]any{}
			for name, v := range filter.variables {
				env[name] = v.of(s)
			}
			if selected, err := expr.Run(filter.program, env); err != nil {
				t.Fatalf("%s fails: %v", filter, err)
			} else if selected == true {
				want |= 1 << i
			}
		}
		if want == 2 && wide.Contains(narrow) {
			t.Error("the first is proven to contain the second, and does not")
		}
		if sieve, err := NewSieve([]*Filter{wide, narrow}); err != nil || sieve.Sift(s) != want {
			t.Errorf("a sieve does not give %b: %v", want, err)
		}
	})
}
