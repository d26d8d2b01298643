package dots

import (
	"reflect"
	"testing"
)

func FuzzSet(f *testing.F) {
	f.Add(Of(Dot{1, 1}, Dot{1, 2}, Dot{1, 9}, Dot{-5, Most - 1}).Encode(), Set{1: {{2, 1 << 40}}}.Encode())
	f.Fuzz(func(t *testing.T, first, second []byte) {
		var d Decoder
		a, b := d.Set(first), d.Set(second)
		if d.Err != nil {
			return
		}
		for _, s := range []Set{a, a.Union(b), a.Minus(b), a.Within(b)} {
			if again := d.Set(s.Encode()); d.Err != nil || !reflect.DeepEqual(again, s) {
				t.Errorf("%v comes back as %v: %v", s, again, d.Err)
			}
		}
		if whole := a.Minus(b).Union(a.Within(b)); !reflect.DeepEqual(whole, a) {
			t.Errorf("the parts of %v make %v", a, whole)
		}
	})
}
