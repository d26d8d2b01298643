package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/edgelist"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func graphCommand() *cobra.Command {
	return group("graph", "Find shortest paths in a graph that gets faster when it is given disk", graphLoadCommand(), graphRouteCommand(), graphDemoCommand())
}

func withGraph(dir string, create bool, o harmkv.Options, use func(*graph.Graph) error) error {
	g, err := volume.OpenGraph(dir, create, o)
	if err != nil {
		return err
	}
	return errors.Join(use(g), g.Close())
}

func graphLoadCommand() *cobra.Command {
	var undirected bool
	var o harmkv.Options
	command := newCommand("load DB FILE", "Add the edges of a file to a graph, creating it on first use", cobra.ExactArgs(2), func(command *cobra.Command, args []string) error {
		if _, err := size.Parse(o.Quota); err != nil && command.Flags().Changed("quota") {
			return usageError{err}
		}
		edges, err := edgelist.ReadFile(args[1], undirected)
		if err != nil {
			return fmt.Errorf("%w; nothing was loaded", err)
		}
		return withGraph(args[0], true, o, func(g *graph.Graph) error {
			if err := g.AddEdges(edges...); err != nil {
				return err
			}
			vertices, err := g.Vertices()
			if err != nil {
				return err
			} else if wantsJSON(command) {
				return printJSON(os.Stdout, map[string]int{"edges": len(edges), "vertices": len(vertices)})
			}
			fmt.Printf("%s: loaded %s; vertices: %d\n", shown(args[0]), count(int64(len(edges)), "directed edge"), len(vertices))
			return nil
		})
	})
	command.Long = `FILE has a line for each edge: "from to weight" or "id from to weight", as plain text, CSV or TSV, or it is a
DIMACS .gr file. It may be compressed with gzip, and - is standard input.`
	command.Flags().BoolVar(&undirected, "undirected", false, "add each edge in both directions")
	command.Flags().StringVar(&o.Quota, "quota", "", "the `SIZE` that the database is to keep under")
	return command
}

// jsonVertices returns the names as numbers, if they all are such.
func jsonVertices(names []string) []any {
	numeric := !slices.ContainsFunc(names, func(name string) bool {
		number, err := strconv.ParseInt(name, 10, 54)
		return err != nil || strconv.FormatInt(number, 10) != name
	})
	vertices := []any{}
	for _, name := range names {
		if numeric {
			vertices = append(vertices, json.Number(name))
		} else {
			vertices = append(vertices, name)
		}
	}
	return vertices
}

func graphRouteCommand() *cobra.Command {
	return newCommand("route DB FROM TO", "Find a shortest path", cobra.ExactArgs(3), func(command *cobra.Command, args []string) error {
		return withGraph(args[0], false, harmkv.Options{}, func(g *graph.Graph) error {
			route, err := g.ShortestPath(args[1], args[2])
			distance := &route.Distance
			if errors.Is(err, graph.ErrUnreachable) {
				distance = nil
			} else if err != nil {
				return err
			}
			if wantsJSON(command) {
				return printJSON(os.Stdout, map[string]any{"distance": distance, "path": jsonVertices(route.Path)})
			} else if distance == nil {
				fmt.Println(err)
				return nil
			}
			for i, name := range route.Path {
				route.Path[i] = shown(name)
			}
			fmt.Printf("distance %.12g, by %s\n%s\n", *distance, count(int64(len(route.Path)-1), "edge"), strings.Join(route.Path, " -> "))
			return nil
		})
	})
}
