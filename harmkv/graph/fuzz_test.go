package graph

import (
	"math"
	"slices"
	"strings"
	"testing"
)

func FuzzAdjacencyList(f *testing.F) {
	f.Add(encodeEdges([]Edge{{To: "b", Weight: 1}, {To: "a", Weight: 0.5}}))
	f.Fuzz(func(t *testing.T, stored []byte) {
		var edges []Edge
		if decodeEdges(stored, func(to []byte, weight float64) { edges = append(edges, Edge{To: string(to), Weight: weight}) }) != nil {
			return
		}
		want := map[string]uint64{}
		for _, e := range edges {
			want[e.To] = math.Float64bits(e.Weight)
		}
		err := decodeEdges(encodeEdges(edges), func(to []byte, weight float64) {
			if bits, ok := want[string(to)]; !ok || bits != math.Float64bits(weight) {
				t.Errorf("the edge to %q comes back twice, or with the weight %v", to, weight)
			}
			delete(want, string(to))
		})
		if err != nil || len(want) > 0 {
			t.Errorf("%v do not come back: %v", want, err)
		}
	})
}

func FuzzTree(f *testing.F) {
	n := &network{
		version: strings.Repeat("v", versionBytes), names: []string{"a", "b", "c", "d"}, firstOut: []int32{0, 2, 3, 5, 5},
		out: []arc{{other: 1, weight: 1}, {other: 2, weight: 1}, {other: 2, weight: 1}, {other: 1, weight: 1}, {other: 3, weight: 1}},
	}
	n.reverse()
	f.Add(n.grow(0)[versionBytes:])
	f.Fuzz(func(t *testing.T, ranks []byte) {
		route, err := n.route(append([]byte(n.version), ranks...), 0, 3)
		if err == nil && (!slices.Contains([]string{"acd", "abcd"}, strings.Join(route.Path, "")) || route.Distance != float64(len(route.Path)-1)) {
			t.Errorf("%+v is no route", route)
		}
	})
}
