package graph

import (
	"fmt"
	"math"
	"math/bits"
	"slices"
)

// A network is one version of the graph, with its vertices numbered in order. It never changes.
type network struct {
	version string
	names   []string
	numbers map[string]int32
	// The arcs from vertex v are out[firstOut[v]:firstOut[v+1]], and those to it are likewise in in.
	firstOut, firstIn []int32
	out, in           []arc
	// width is how many bytes a tree has for each vertex.
	width int
}

type arc struct {
	other int32
	// rank is an outgoing arc's place among those to the other vertex, from 1.
	rank   int32
	weight float64
}

// reverse completes a network that has its outgoing arcs.
func (n *network) reverse() {
	n.firstIn, n.in = make([]int32, len(n.names)+1), make([]arc, len(n.out))
	for i, a := range n.out {
		n.firstIn[a.other+1]++
		n.out[i].rank = n.firstIn[a.other+1]
	}
	n.width = (bits.Len32(uint32(slices.Max(n.firstIn))) + 7) / 8
	for v := range n.names {
		n.firstIn[v+1] += n.firstIn[v]
	}
	for v := range int32(len(n.names)) {
		for _, a := range n.out[n.firstOut[v]:n.firstOut[v+1]] {
			n.in[n.firstIn[a.other]+a.rank-1] = arc{other: v, weight: a.weight}
		}
	}
}

// grow is Dijkstra's algorithm. Its tree is the version and then, for each vertex, the rank of the arc by which it is
// reached, or 0. Distances would take eight times the disk, and are quickly summed along a path.
func (n *network) grow(source int32) []byte {
	tree := append(make([]byte, 0, versionBytes+n.width*len(n.names)), n.version...)
	tree = tree[:cap(tree)]
	distances := slices.Repeat([]float64{math.Inf(1)}, len(n.names))
	distances[source] = 0
	for frontier := (queue{{vertex: source}}); len(frontier) > 0; {
		nearest := frontier.pop()
		if nearest.distance > distances[nearest.vertex] {
			continue
		}
		for _, a := range n.out[n.firstOut[nearest.vertex]:n.firstOut[nearest.vertex+1]] {
			if distance := nearest.distance + a.weight; distance < distances[a.other] {
				distances[a.other] = distance
				for i := range n.width {
					tree[versionBytes+int(a.other)*n.width+i] = byte(a.rank >> (8 * i))
				}
				frontier.push(reached{distance, a.other})
			}
		}
	}
	return tree
}

// route follows a source's tree back from the target.
func (n *network) route(tree []byte, source, target int32) (Route, error) {
	if len(tree) != versionBytes+n.width*len(n.names) || string(tree[:versionBytes]) != n.version {
		return Route{}, errDamaged
	}
	steps := make([]int32, 0, 512)
	for at := target; at != source; at = n.in[steps[len(steps)-1]].other {
		var rank int32
		for i := range n.width {
			rank |= int32(tree[versionBytes+int(at)*n.width+i]) << (8 * i)
		}
		if rank == 0 {
			return Route{}, fmt.Errorf("%w from %q to %q", ErrUnreachable, n.names[source], n.names[target])
		} else if rank < 0 || rank > n.firstIn[at+1]-n.firstIn[at] || len(steps) == len(n.names) {
			return Route{}, errDamaged
		}
		steps = append(steps, n.firstIn[at]+rank-1)
	}
	route := Route{Path: make([]string, 0, len(steps)+1)}
	for _, step := range slices.Backward(steps) {
		route.Distance, route.Path = route.Distance+n.in[step].weight, append(route.Path, n.names[n.in[step].other])
	}
	route.Path = append(route.Path, n.names[target])
	return route, nil
}

type reached struct {
	distance float64
	vertex   int32
}

// queue is a binary heap. container/heap would allocate at each push.
type queue []reached

func (q *queue) push(r reached) {
	*q = append(*q, r)
	heap := *q
	i := len(heap) - 1
	for ; i > 0 && heap[(i-1)/2].distance > r.distance; i = (i - 1) / 2 {
		heap[i] = heap[(i-1)/2]
	}
	heap[i] = r
}

func (q *queue) pop() reached {
	heap := *q
	first, last, i := heap[0], heap[len(heap)-1], 0
	for child := 1; child < len(heap)-1; i, child = child, 2*child+1 {
		if child+2 < len(heap) && heap[child+1].distance < heap[child].distance {
			child++
		}
		if heap[child].distance >= last.distance {
			break
		}
		heap[i] = heap[child]
	}
	heap[i], *q = last, heap[:len(heap)-1]
	return first
}
