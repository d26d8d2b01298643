// Package edgelist reads the edges of a graph from the text files that people have them in.
package edgelist

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/lines"
)

// mostEdges bounds a file's edges, which are all in memory at once.
const mostEdges = 100_000_000

// ReadFile returns a file's edges, in order, and with undirected each in both directions. Of several between the same
// vertices the lightest counts. "-" is standard input.
func ReadFile(path string, undirected bool) ([]graph.Edge, error) {
	if path == "-" {
		return Read(os.Stdin, "standard input", undirected)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Read(f, path, undirected)
}

// Read is ReadFile for a file that is open.
func Read(file io.Reader, name string, undirected bool) ([]graph.Edge, error) {
	unpacked, err := lines.Unpack(file)
	if err != nil {
		return nil, fmt.Errorf("%s cannot be read: %w", name, err)
	}
	l, p := lines.NewReader(unpacked), &parser{names: map[string]string{}}
	for err == nil && l.Next() {
		err = p.line(l.Text(), l.Number)
	}
	switch bad, atLine := errors.AsType[lineError](err); {
	case l.Err(name) != nil:
		return nil, l.Err(name)
	case atLine:
		return nil, fmt.Errorf("%s: %w", name, bad)
	}
	if err := p.finish(); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	edges := p.edges
	for i := 0; undirected && i < len(p.edges); i++ {
		edges = append(edges, graph.Edge{From: edges[i].To, To: edges[i].From, Weight: edges[i].Weight})
	}
	slices.SortFunc(edges, func(a, b graph.Edge) int {
		return cmp.Or(strings.Compare(a.From, b.From), strings.Compare(a.To, b.To), cmp.Compare(a.Weight, b.Weight))
	})
	return slices.CompactFunc(edges, func(a, b graph.Edge) bool { return a.From == b.From && a.To == b.To }), nil
}
