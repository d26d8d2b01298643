package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/edgelist"
	"github.com/harmonium-fs/harmonium/internal/roads"
)

const (
	gonumQueries = 300
	// checkedPerPhase is how many of a phase's answers, evenly drawn, are compared with gonum's afterwards.
	checkedPerPhase = 40
)

// reference is a road network in gonum.
type reference struct {
	*simple.WeightedDirectedGraph
	nodes map[string]simple.Node
}

func newReference(edges []graph.Edge) reference {
	r := reference{simple.NewWeightedDirectedGraph(0, math.Inf(1)), map[string]simple.Node{}}
	for _, e := range edges {
		for _, name := range []string{e.From, e.To} {
			if _, known := r.nodes[name]; !known {
				r.nodes[name] = simple.Node(len(r.nodes))
				r.AddNode(r.nodes[name])
			}
		}
		if e.From != e.To {
			r.SetWeightedEdge(simple.WeightedEdge{F: r.nodes[e.From], T: r.nodes[e.To], W: e.Weight})
		}
	}
	return r
}

func (r reference) wholeTree(from, to string) float64 {
	_, distance := path.DijkstraFrom(r.nodes[from], r).To(r.nodes[to].ID())
	return distance
}

func (r reference) untilFound(from, to string) float64 {
	_, distance := path.DijkstraFromTo(r.nodes[from], r.nodes[to], r)
	return distance
}

// routeSuite runs the experiment of graph demo, beside gonum on the same kind of trips.
func routeSuite(o options) (err error) {
	random, network := rand.New(rand.NewPCG(1, 1)), "a generated road network"
	var edges []graph.Edge
	if o.roads == "" {
		edges = roads.Generate(random)
	} else if edges, err = edgelist.ReadFile(o.roads, true); err != nil {
		return err
	} else {
		network = filepath.Base(o.roads)
	}
	const whole, early = "gonum's DijkstraFrom", "gonum's DijkstraFromTo"
	gonum, results, rows := newReference(edges), samples{}, []string{whole, early}
	add := func(row string, l roads.Latencies) {
		for column, took := range map[string]time.Duration{"mean": l.Mean, "median": l.Median, "99%": l.P99} {
			results.add(row, column, took.Seconds()*1000)
		}
	}
	for round := range o.rounds {
		e := &roads.Experiment{PhaseTime: 8 * time.Second, Trips: roads.NewTrips(slices.Sorted(maps.Keys(gonum.nodes)), random)}
		if err := runExperiment(o, e, edges, gonum); err != nil {
			return err
		}
		for _, phase := range e.Phases {
			row := "HarmKV, quota " + phase.Quota
			if add(row, phase.Latencies); round == 0 {
				rows = append(rows, row)
			}
			results.add(row, "disk", float64(phase.DiskBytes)/1e6)
		}
		for row, route := range map[string]func(from, to string) float64{whole: gonum.wholeTree, early: gonum.untilFound} {
			var times []time.Duration
			for range gonumQueries {
				from, to, began := e.Trips.City(), e.Trips.City(), time.Now()
				route(from, to)
				times = append(times, time.Since(began))
			}
			add(row, roads.Summarize(times))
		}
	}
	printTable("a route on "+network, rows, []string{"mean", "median", "99%", "disk", "times faster"}, func(row, column string) string {
		switch value := results.median(row, column); {
		case column == "times faster":
			return fmt.Sprintf("%.1f", results.median(whole, "mean")/results.median(row, "mean"))
		case value == 0:
			return ""
		case column == "disk":
			return fmt.Sprintf("%.1f MB", value)
		default:
			return fmt.Sprintf("%.3f ms", value)
		}
	})
	return nil
}

func runExperiment(o options, e *roads.Experiment, edges []graph.Edge, gonum reference) (err error) {
	if e.Dir, err = os.MkdirTemp(o.scratch, "graph"); err != nil {
		return err
	}
	defer os.RemoveAll(e.Dir)
	if e.Graph, err = graph.Open(e.Dir, harmkv.Options{Quota: "0"}); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, e.Graph.Close()) }()
	var drawn [3][checkedPerPhase]graph.Edge
	var seen [3]int
	e.Progress, e.Answered = func(float64) {}, func(from, to string, route graph.Route) {
		phase := len(e.Phases)
		if route.Path == nil {
			route.Distance = math.Inf(1)
		}
		if seen[phase]++; rand.IntN(seen[phase]) < checkedPerPhase {
			drawn[phase][rand.IntN(checkedPerPhase)] = graph.Edge{From: from, To: to, Weight: route.Distance}
		}
	}
	if err := e.Graph.AddEdges(edges...); err != nil {
		return err
	}
	if err := e.Run(context.Background()); err != nil {
		return err
	}
	for _, answer := range slices.Concat(drawn[0][:], drawn[1][:], drawn[2][:]) {
		if want := gonum.wholeTree(answer.From, answer.To); answer.From != "" && answer.Weight != want {
			return fmt.Errorf("from %s to %s is %v, and by gonum %v", answer.From, answer.To, answer.Weight, want)
		}
	}
	return nil
}
