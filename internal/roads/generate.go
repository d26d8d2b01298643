package roads

import (
	"math"
	"math/rand/v2"
	"strconv"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
)

// Generate returns a connected network of two-way roads, of about the size and shape of California's: junctions on an
// uneven grid, some of whose roads are missing, and long runs of bends between them.
func Generate(random *rand.Rand) (edges []graph.Edge) {
	const side = 42
	var places [][2]float64
	place := func(x, y, spread float64) int {
		places = append(places, [2]float64{x + spread*(random.Float64()-0.5), y + spread*(random.Float64()-0.5)})
		return len(places) - 1
	}
	join := func(a, b int) {
		from, to, length := strconv.Itoa(a), strconv.Itoa(b), math.Hypot(places[a][0]-places[b][0], places[a][1]-places[b][1])
		edges = append(edges, graph.Edge{From: from, To: to, Weight: length}, graph.Edge{From: to, To: from, Weight: length})
	}
	road := func(from, to int) {
		a, b, bends := places[from], places[to], 2+random.IntN(13)
		for i := 1; i <= bends; i++ {
			share := float64(i) / float64(bends+1)
			bend := place(a[0]+share*(b[0]-a[0]), a[1]+share*(b[1]-a[1]), 0.1)
			join(from, bend)
			from = bend
		}
		join(from, to)
	}
	for i := range side * side {
		place(float64(i%side), float64(i/side), 0.7)
	}
	for i := 1; i < side*side; i++ { // each junction has a road to at least one earlier one
		west, both := i%side > 0 && (i < side || random.IntN(2) == 0), i%side > 0 && i >= side && random.IntN(8) < 3
		if west || both {
			road(i, i-1)
		}
		if !west || both {
			road(i, i-side)
		}
	}
	return edges
}
