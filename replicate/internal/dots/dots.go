// Package dots names versions, and keeps sets of those names as runs of numbers. A version vector is a set with one run
// for each writer.
package dots

import (
	"cmp"
	"encoding/binary"
	"errors"
	"iter"
	"maps"
	"slices"
	"sort"
)

// Most bounds a number.
const Most = 1 << 62

// A Dot names one version. Its number is at least 1.
type Dot struct{ Writer, Number int64 }

// Compare orders dots by writer, and then by number.
func (d Dot) Compare(other Dot) int {
	return cmp.Or(cmp.Compare(d.Writer, other.Writer), cmp.Compare(d.Number, other.Number))
}

// A Run is the numbers from From up to, but without, To.
type Run struct{ From, To int64 }

// Set has each writer's runs, which are in order and apart. Only Add and Remove change one.
type Set map[int64][]Run

// Of returns a set of some dots.
func Of(all ...Dot) Set {
	s := Set{}
	for _, d := range all {
		s.Add(d)
	}
	return s
}

// find returns the first run that ends after a number.
func find(runs []Run, number int64) int {
	return sort.Search(len(runs), func(i int) bool { return runs[i].To > number })
}

// Has reports whether a dot is in the set.
func (s Set) Has(d Dot) bool {
	runs := s[d.Writer]
	i := find(runs, d.Number)
	return i < len(runs) && runs[i].From <= d.Number
}

// Add puts a dot in the set.
func (s Set) Add(d Dot) {
	runs, n := s[d.Writer], d.Number
	switch i := find(runs, n-1); {
	case i == len(runs) || runs[i].From > n+1:
		s[d.Writer] = slices.Insert(runs, i, Run{n, n + 1})
	case runs[i].From == n+1:
		runs[i].From = n
	case runs[i].To == n && i+1 < len(runs) && runs[i+1].From == n+1:
		runs[i].To = runs[i+1].To
		s[d.Writer] = slices.Delete(runs, i+1, i+2)
	case runs[i].To == n:
		runs[i].To++
	}
}

// Remove takes a dot out.
func (s Set) Remove(d Dot) {
	if !s.Has(d) {
		return
	}
	runs := s[d.Writer]
	i := find(runs, d.Number)
	rest := slices.DeleteFunc([]Run{{runs[i].From, d.Number}, {d.Number + 1, runs[i].To}}, func(r Run) bool { return r.From == r.To })
	if s[d.Writer] = slices.Replace(runs, i, i+1, rest...); len(s[d.Writer]) == 0 {
		delete(s, d.Writer)
	}
}

// Union returns a new set.
func (s Set) Union(others ...Set) Set {
	result := Set{}
	for _, one := range append([]Set{s}, others...) {
		for writer, runs := range one {
			result[writer] = unite(result[writer], runs)
		}
	}
	return result
}

func unite(a, b []Run) []Run {
	all := make([]Run, 0, max(len(a), len(b)))
	for len(a)+len(b) > 0 {
		if len(a) == 0 || len(b) > 0 && b[0].From < a[0].From {
			a, b = b, a
		}
		if last := len(all) - 1; last >= 0 && a[0].From <= all[last].To {
			all[last].To = max(all[last].To, a[0].To)
		} else {
			all = append(all, a[0])
		}
		a = a[1:]
	}
	return all
}

// Minus returns a new set.
func (s Set) Minus(other Set) Set {
	result := Set{}
	for writer, runs := range s {
		cuts := other[writer]
		for _, r := range runs {
			cuts = cuts[find(cuts, r.From):]
			for i := 0; i < len(cuts) && cuts[i].From < r.To; i++ {
				if cuts[i].From > r.From {
					result[writer] = append(result[writer], Run{r.From, cuts[i].From})
				}
				r.From = cuts[i].To
			}
			if r.From < r.To {
				result[writer] = append(result[writer], r)
			}
		}
	}
	return result
}

// Within returns a new set, of the dots that are in both.
func (s Set) Within(other Set) Set { return s.Minus(s.Minus(other)) }

// Covers reports whether all of the other set is in this one.
func (s Set) Covers(other Set) bool { return len(other.Minus(s)) == 0 }

// By returns a new set, of one writer's dots.
func (s Set) By(writer int64) Set {
	if s[writer] == nil {
		return Set{}
	}
	return Set{writer: slices.Clone(s[writer])}
}

// All gives the dots in order. The loop must not change the set.
func (s Set) All() iter.Seq[Dot] {
	return func(yield func(Dot) bool) {
		for _, writer := range slices.Sorted(maps.Keys(s)) {
			for _, r := range s[writer] {
				for n := r.From; n < r.To; n++ {
					if !yield(Dot{writer, n}) {
						return
					}
				}
			}
		}
	}
}

// Vectors is the most runs that any writer has, and so how many version vectors it takes to write the set down.
func (s Set) Vectors() (most int) {
	for _, runs := range s {
		most = max(most, len(runs))
	}
	return most
}

// Encode gives the form that peer.thrift describes.
func (s Set) Encode() (data []byte) {
	for _, writer := range slices.Sorted(maps.Keys(s)) {
		data = binary.AppendUvarint(binary.LittleEndian.AppendUint64(data, uint64(writer)), uint64(len(s[writer])))
		end := int64(0)
		for _, r := range s[writer] {
			data, end = binary.AppendUvarint(binary.AppendUvarint(data, uint64(r.From-end)), uint64(r.To-r.From)), r.To
		}
	}
	return data
}

var errMalformed = errors.New("a set of versions is malformed")

// A Decoder undoes Encode for several sets, and keeps the first failure.
type Decoder struct{ Err error }

// Set returns an empty one after a failure.
func (d *Decoder) Set(data []byte) Set {
	next := func(most int64) int64 {
		value, n := binary.Uvarint(data)
		if n <= 0 || value == 0 || value > uint64(max(most, 0)) {
			d.Err = errMalformed
			return 0
		}
		data = data[n:]
		return int64(value)
	}
	s := Set{}
	for len(data) > 8 && d.Err == nil {
		writer := int64(binary.LittleEndian.Uint64(data))
		data = data[8:]
		var runs []Run
		for count, end := next(int64(len(data))), int64(0); count > 0 && d.Err == nil; count-- {
			from := end + next(Most-end)
			end = from + next(Most-from)
			runs = append(runs, Run{from, end})
		}
		s[writer] = runs
	}
	if len(data) > 0 || d.Err != nil {
		d.Err = errMalformed
		return Set{}
	}
	return s
}
