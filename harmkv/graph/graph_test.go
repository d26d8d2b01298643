package graph_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/syndtr/goleveldb/leveldb"
	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
)

func must(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *graph.Graph {
	g, err := graph.Open(dir, harmkv.Options{})
	must(t, err)
	t.Cleanup(func() { _ = g.Close() })
	return g
}

// compare checks a route's length against gonum's, and that its edges exist and add up to that.
func compare(g *graph.Graph, model *simple.WeightedDirectedGraph, from, to int) error {
	want := path.DijkstraFrom(simple.Node(from), model).WeightTo(int64(to))
	route, err := g.ShortestPath(strconv.Itoa(from), strconv.Itoa(to))
	if math.IsInf(want, 1) && errors.Is(err, graph.ErrUnreachable) {
		return nil
	} else if err != nil {
		return err
	}
	sum, at := 0.0, int64(from)
	for _, name := range route.Path[1:] {
		next, _ := strconv.ParseInt(name, 10, 64)
		weight, _ := model.Weight(at, next)
		sum, at = sum+weight, next
	}
	if route.Distance != want || sum != want || at != int64(to) || route.Path[0] != strconv.Itoa(from) {
		return fmt.Errorf("from %d to %d: %+v, want %v", from, to, route, want)
	}
	return nil
}

func TestRoutesAreGonumsAtEveryQuotaAndAfterChanges(t *testing.T) {
	const vertices = 400
	for seed := range uint64(2) {
		random, dir := rand.New(rand.NewPCG(seed, 0)), t.TempDir()
		g, model := open(t, dir), simple.NewWeightedDirectedGraph(0, math.Inf(1))
		add := func(from, to int) graph.Edge {
			e := graph.Edge{From: strconv.Itoa(from), To: strconv.Itoa(to), Weight: float64(random.IntN(8)) * random.Float64()}
			if from != to {
				model.SetWeightedEdge(simple.WeightedEdge{F: simple.Node(from), T: simple.Node(to), W: e.Weight})
			}
			return e
		}
		var edges []graph.Edge
		for v := range vertices {
			edges = append(edges, add(v, (v+1+random.IntN(vertices-1))%vertices), add(random.IntN(vertices), random.IntN(vertices)))
			if seed == 1 { // a hub, with more arcs than a byte can count, and a list that can be compressed
				edges = append(edges, add(v, 0), add(1, v))
			}
		}
		must(t, g.AddEdges(edges...))
		for round, quota := range []string{"0", "1GB", "600K", "none", "0"} {
			must(t, g.DB().SetQuota(quota))
			for range 3 {
				failures := make([]error, 3)
				var askers sync.WaitGroup
				for i := range failures {
					random := rand.New(rand.NewPCG(random.Uint64(), 0))
					askers.Go(func() {
						for range 15 {
							failures[i] = errors.Join(failures[i], compare(g, model, random.IntN(20), random.IntN(vertices)))
						}
					})
				}
				askers.Wait()
				_, err := g.DB().Settle(context.Background())
				must(t, append(failures, err, g.AddEdges(add(random.IntN(20), random.IntN(vertices))))...)
				from := random.IntN(20)
				neighbours, err := g.Neighbours(strconv.Itoa(from))
				must(t, err, compare(g, model, from, 0))
				for _, e := range neighbours[:min(1, len(neighbours))] {
					to, _ := strconv.ParseInt(e.To, 10, 64)
					model.RemoveEdge(int64(from), to)
					must(t, g.RemoveEdge(e.From, e.To), compare(g, model, from, int(to)))
				}
			}
			if round%2 == 1 {
				must(t, g.Close())
				g = open(t, dir)
			}
		}
	}
}

func TestAChangeWritesToNoTreeAndStaleOnesNeedNoCopy(t *testing.T) {
	dir := t.TempDir()
	g := open(t, dir)
	var edges []graph.Edge
	for v := range 3000 {
		edges = append(edges, graph.Edge{From: strconv.Itoa(v), To: strconv.Itoa(v + 1), Weight: 1})
	}
	must(t, g.AddEdges(edges...))
	for v := range 200 {
		_, err := g.ShortestPath(strconv.Itoa(v), "3000")
		must(t, err)
	}
	var before, after leveldb.DBStats
	must(t, g.DB().Stats(&before), g.AddEdges(graph.Edge{From: "0", To: "3000"}), g.DB().Stats(&after))
	if written := after.IOWrite - before.IOWrite; written > 500 {
		t.Errorf("one edge wrote %d bytes", written)
	}
	must(t, g.DB().SetQuota("0"))
	status, err := g.DB().Settle(context.Background())
	if packs, _ := os.ReadDir(dir + "/harmonium/objects"); err != nil || status.ContractedItems != 200 || len(packs) > 0 {
		t.Errorf("%+v, %v, %d packs", status, err, len(packs))
	}
}

func TestVerticesNeighboursAndRefusals(t *testing.T) {
	g := open(t, t.TempDir())
	must(t, g.AddEdges(graph.Edge{From: "b", To: "c", Weight: 9}, graph.Edge{From: "b", To: "a", Weight: 2}, graph.Edge{From: "b", To: "c", Weight: 3}))
	for _, bad := range []graph.Edge{
		{From: "x", To: "y", Weight: -1}, {From: "x", To: "y", Weight: math.NaN()}, {From: "x", To: "y", Weight: math.Inf(1)},
		{From: "x"}, {From: "x", To: string(make([]byte, 256))},
	} {
		if g.AddEdges(graph.Edge{From: "good", To: "good"}, bad) == nil {
			t.Errorf("%v was added", bad)
		}
	}
	must(t, g.RemoveEdge("b", "a"), g.RemoveEdge("b", "a"), g.RemoveEdge("x", "a"))
	vertices, err := g.Vertices()
	neighbours, failure := g.Neighbours("b")
	if must(t, err, failure); !slices.Equal(vertices, []string{"a", "b", "c"}) || !slices.Equal(neighbours, []graph.Edge{{From: "b", To: "c", Weight: 3}}) {
		t.Error(vertices, neighbours)
	}
	for ends, want := range map[[2]string]error{{"a", "a"}: nil, {"b", "a"}: graph.ErrUnreachable, {"x", "a"}: graph.ErrUnknownVertex, {"a", ""}: graph.ErrUnknownVertex} {
		if _, err := g.ShortestPath(ends[0], ends[1]); !errors.Is(err, want) {
			t.Error(ends, err)
		}
	}
}
