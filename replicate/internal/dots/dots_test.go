package dots

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

func TestSetsAgreeWithMaps(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	draw := func() (Set, map[Dot]bool) {
		s, m := Set{}, map[Dot]bool{}
		for range random.IntN(80) {
			if d := (Dot{random.Int64N(3) - 1, 1 + random.Int64N(16)}); random.IntN(4) == 0 {
				s.Remove(d)
				delete(m, d)
			} else {
				s.Add(d)
				m[d] = true
			}
		}
		return s, m
	}
	for range 2000 {
		a, inA := draw()
		b, inB := draw()
		either := maps.Clone(inA)
		maps.Copy(either, inB)
		expect := func(got Set, in func(Dot) bool) {
			t.Helper()
			want := slices.DeleteFunc(slices.SortedFunc(maps.Keys(either), Dot.Compare), func(d Dot) bool { return !in(d) })
			var decoder Decoder
			if !slices.Equal(slices.Collect(got.All()), want) || !reflect.DeepEqual(got, Of(want...)) || !reflect.DeepEqual(decoder.Set(got.Encode()), got) {
				t.Fatalf("%v and %v give %v, and not %v", a, b, got, want)
			}
		}
		expect(a.Union(b), func(Dot) bool { return true })
		expect(a.Minus(b), func(d Dot) bool { return !inB[d] })
		expect(a.Within(b), func(d Dot) bool { return inA[d] && inB[d] })
		expect(a, func(d Dot) bool { return inA[d] })
		expect(b, b.Has)
	}
}

func TestMalformedSetsAreRefused(t *testing.T) {
	const writer = "12345678"
	for _, data := range []string{"1", writer, writer + "\x00", writer + "\x01\x01", writer + "\x01\x00\x01", writer + "\x02\x01\x01\x00\x01", writer + "\x01\x01\xff\xff\xff\xff\xff\xff\xff\xff\x7f"} {
		if d := (Decoder{}); len(d.Set([]byte(data))) > 0 || d.Err == nil {
			t.Errorf("%q was taken", data)
		}
	}
}
