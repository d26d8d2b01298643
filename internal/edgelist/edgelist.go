// Package edgelist reads the edges of a graph from the text files that people have them in.
package edgelist

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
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
	l, err := newLines(file)
	if err != nil {
		return nil, fmt.Errorf("%s cannot be read: %w", name, err)
	}
	p := &parser{names: map[string]string{}}
	for err == nil && l.Scan() {
		err = p.line(l.text(), l.number)
	}
	switch bad, atLine := errors.AsType[lineError](err); {
	case errors.Is(l.Err(), bufio.ErrTooLong):
		return nil, fmt.Errorf("%s: line %d: it is longer than the limit of 64 KiB", name, l.number+1)
	case l.Err() != nil:
		return nil, fmt.Errorf("%s cannot be read after line %d: %w", name, l.number, l.Err())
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
