package graph_test

import (
	"fmt"
	"os"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/harmkv/graph"
)

func Example() {
	dir, err := os.MkdirTemp("", "graph-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	roads, err := graph.Open(dir, harmkv.Options{Quota: "10M"})
	if err != nil {
		panic(err)
	}
	defer roads.Close()

	err = roads.AddEdges(
		graph.Edge{From: "home", To: "bridge", Weight: 2},
		graph.Edge{From: "bridge", To: "work", Weight: 3},
		graph.Edge{From: "home", To: "work", Weight: 9},
	)
	if err != nil {
		panic(err)
	}
	fmt.Println(roads.ShortestPath("home", "work"))
	if err := roads.RemoveEdge("bridge", "work"); err != nil {
		panic(err)
	}
	fmt.Println(roads.ShortestPath("home", "work"))
	// Output:
	// {5 [home bridge work]} <nil>
	// {9 [home work]} <nil>
}
