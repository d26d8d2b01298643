package main

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/edgelist"
	"github.com/harmonium-fs/harmonium/internal/roads"
	"github.com/harmonium-fs/harmonium/internal/size"
)

type phaseJSON struct {
	Quota     string  `json:"quota"`
	Queries   int     `json:"queries"`
	Mean      float64 `json:"mean_ms"`
	Median    float64 `json:"median_ms"`
	P99       float64 `json:"p99_ms"`
	DiskBytes int64   `json:"disk_bytes"`
}

func graphDemoCommand() *cobra.Command {
	var svg string
	var directed bool
	e := &roads.Experiment{}
	command := newCommand("demo [FILE]", "Watch routes get faster, and slower again, as the quota changes", cobra.MaximumNArgs(1), func(command *cobra.Command, args []string) (err error) {
		if e.PhaseTime < 100*time.Millisecond || e.PhaseTime > 10*time.Minute {
			return usageError{errors.New("--phase must be from 100ms to 10m")}
		}
		random := rand.New(rand.NewPCG(1, 1))
		var edges []graph.Edge
		if len(args) == 0 {
			edges = roads.Generate(random)
		} else if edges, err = edgelist.ReadFile(args[0], !directed); err != nil {
			return err
		}
		ctx, stop := signal.NotifyContext(command.Context(), unix.SIGINT, unix.SIGTERM)
		defer stop()
		if e.Dir, err = os.MkdirTemp("", "harmonium-graph-"); err != nil {
			return err
		}
		defer os.RemoveAll(e.Dir)
		var vertices []string
		err = withGraph(e.Dir, true, harmkv.Options{Quota: "0"}, func(g *graph.Graph) (err error) {
			if err = g.AddEdges(edges...); err == nil {
				vertices, err = g.Vertices()
			}
			if err != nil {
				return err
			}
			e.Graph, e.Trips = g, roads.NewTrips(vertices, random)
			return withShare("routing", func(progress func(float64)) error {
				e.Progress = progress
				return e.Run(ctx)
			})
		})
		if err != nil {
			return err
		}
		unsaved := os.WriteFile(svg, e.Chart().SVG(), 0o666)
		return cmp.Or(printDemo(command, e, len(vertices), len(edges), svg, unsaved == nil), unsaved)
	})
	command.Long = `It asks for routes between 1,000 cities, the larger ones more often, with the quota at 0, then 1 GB, then 10 MB.
FILE is as for graph load. Without one it generates a road network. The database is a temporary one.`
	command.Flags().DurationVar(&e.PhaseTime, "phase", 8*time.Second, "how long each quota lasts")
	command.Flags().StringVar(&svg, "svg", "graph-demo.svg", "the `FILE` for the chart of latency and disk use")
	command.Flags().BoolVar(&directed, "directed", false, "take FILE's roads as one-way")
	return command
}

func printDemo(command *cobra.Command, e *roads.Experiment, vertices, edges int, svg string, saved bool) error {
	var phases []phaseJSON
	for _, p := range e.Phases {
		phases = append(phases, phaseJSON{p.Quota, p.Queries, p.Mean.Seconds() * 1000, p.Median.Seconds() * 1000, p.P99.Seconds() * 1000, p.DiskBytes})
	}
	if wantsJSON(command) {
		return printJSON(os.Stdout, map[string]any{"vertices": vertices, "edges": edges, "phases": phases, "svg": svg})
	}
	fmt.Printf("Vertices: %d, directed edges: %d. Each row is the second half of a phase of %v.\n\n", vertices, edges, e.PhaseTime)
	fmt.Printf("%-6s %9s %10s %10s %10s %10s\n", "quota", "queries", "mean", "median", "99%", "on disk")
	for _, p := range phases {
		fmt.Printf("%-6s %9d %7.3f ms %7.3f ms %7.3f ms %10s\n", p.Quota, p.Queries, p.Mean, p.Median, p.P99, size.Format(p.DiskBytes))
	}
	if saved {
		fmt.Printf("\nThe chart is in %s.\n", shown(svg))
	}
	return nil
}
