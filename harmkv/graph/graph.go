// Package graph is a weighted digraph in HarmKV that finds shortest paths faster when it is given disk.
//
// The result of Dijkstra's algorithm from each source that has been asked about is a derived value. Its one input is
// the graph's version, so a change makes them all stale with one write.
package graph

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv"
)

var (
	// ErrUnknownVertex says that no edge has ever named a vertex.
	ErrUnknownVertex = errors.New("there is no such vertex")
	// ErrUnreachable says that no path leads from one vertex to the other.
	ErrUnreachable = errors.New("there is no route")
)

const (
	mostName = 255
	// mostWeight keeps the length of any path finite.
	mostWeight = 1e290
)

// Edge leads from one vertex to another.
type Edge struct {
	// From and To have 1 to 255 bytes.
	From, To string
	// Weight is from 0 to 1e290.
	Weight float64
}

// Check returns why the edge cannot be in a graph, if so.
func (e Edge) Check() error {
	switch {
	case e.From == "" || e.To == "":
		return errors.New("a vertex has no name")
	case max(len(e.From), len(e.To)) > mostName:
		return fmt.Errorf("a vertex's name has over %d bytes", mostName)
	case e.Weight < 0:
		return fmt.Errorf("the weight %v is negative, and shortest paths need weights of 0 or more", e.Weight)
	case math.IsNaN(e.Weight) || e.Weight > mostWeight:
		return fmt.Errorf("the weight %v is not a number from 0 to %v", e.Weight, mostWeight)
	}
	return nil
}

// Route is a shortest path, with both its ends.
type Route struct {
	Distance float64
	Path     []string
}

// Graph is an open graph. It is safe for concurrent use.
type Graph struct {
	_  [0]func() // so that any field can be added
	db atomic.Pointer[harmkv.DB]
	// changing is shared by queries.
	changing sync.RWMutex
	// network is the graph in memory, or nil since a change. loading is held to set it.
	network atomic.Pointer[network]
	loading sync.Mutex
}

// Open opens or creates the graph in the database at path.
func Open(path string, o harmkv.Options) (*Graph, error) {
	g := &Graph{}
	templates := map[string]harmkv.Template{treeTemplate: g.growTree}
	maps.Copy(templates, o.Templates)
	o.Templates = templates
	db, err := harmkv.Open(path, o)
	if err != nil {
		return nil, err
	}
	if err := checkFormat(db); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	g.db.Store(db)
	return g, nil
}

// DB returns the graph's database, for its quota and status. Keys that begin with "graph/" are the graph's.
func (g *Graph) DB() *harmkv.DB { return g.db.Load() }

// Close closes the database.
func (g *Graph) Close() error { return g.DB().Close() }

// AddEdges durably adds all the edges, or none. One that exists gets the new weight.
func (g *Graph) AddEdges(edges ...Edge) error {
	for _, e := range edges {
		if err := e.Check(); err != nil {
			return fmt.Errorf("edge from %.40q to %.40q: %w", e.From, e.To, err)
		}
	}
	added := map[string][]Edge{}
	for _, e := range edges {
		added[e.From] = append(added[e.From], e)
		if _, known := added[e.To]; !known {
			added[e.To] = nil
		}
	}
	return g.change(func(batch *leveldb.Batch) error {
		for _, vertex := range slices.Sorted(maps.Keys(added)) {
			old, err := g.Neighbours(vertex)
			if err != nil && !errors.Is(err, ErrUnknownVertex) {
				return err
			}
			if err != nil || len(added[vertex]) > 0 {
				batch.Put(vertexKey(vertex), encodeEdges(append(old, added[vertex]...)))
			}
		}
		return nil
	})
}

// RemoveEdge durably removes an edge, if it exists. Its vertices stay.
func (g *Graph) RemoveEdge(from, to string) error {
	return g.change(func(batch *leveldb.Batch) error {
		edges, err := g.Neighbours(from)
		if i := slices.IndexFunc(edges, func(e Edge) bool { return e.To == to }); i >= 0 {
			batch.Put(vertexKey(from), encodeEdges(slices.Delete(edges, i, i+1)))
		} else if errors.Is(err, ErrUnknownVertex) {
			return nil
		}
		return err
	})
}

func (g *Graph) change(build func(*leveldb.Batch) error) error {
	g.changing.Lock()
	defer g.changing.Unlock()
	var batch leveldb.Batch
	if err := build(&batch); err != nil || batch.Len() == 0 {
		return err
	}
	version := make([]byte, versionBytes)
	_, _ = rand.Read(version) // it cannot fail
	version[0] = format
	batch.Put([]byte(versionKey), version)
	err := g.DB().Write(&batch, &opt.WriteOptions{Sync: true})
	g.loading.Lock()
	defer g.loading.Unlock()
	g.network.Store(nil)
	return err
}

func unknown(vertex string) error { return fmt.Errorf("%.80q: %w", vertex, ErrUnknownVertex) }

// Vertices returns the vertices, in the order of their bytes.
func (g *Graph) Vertices() ([]string, error) {
	n, err := g.load()
	if err != nil {
		return nil, err
	}
	return slices.Clone(n.names), nil
}

// Neighbours returns the edges from a vertex, in the order of where they lead.
func (g *Graph) Neighbours(vertex string) ([]Edge, error) {
	stored, err := g.DB().Get(vertexKey(vertex), nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, unknown(vertex)
	} else if err != nil {
		return nil, err
	}
	var edges []Edge
	err = decodeEdges(stored, func(to []byte, weight float64) { edges = append(edges, Edge{vertex, string(to), weight}) })
	return edges, err
}

// ShortestPath fails with ErrUnknownVertex or ErrUnreachable if there is none.
func (g *Graph) ShortestPath(from, to string) (Route, error) {
	g.changing.RLock()
	defer g.changing.RUnlock()
	n, err := g.load()
	if err != nil {
		return Route{}, err
	}
	var ends [2]int32
	for i, name := range []string{from, to} {
		var known bool
		if ends[i], known = n.numbers[name]; !known {
			return Route{}, unknown(name)
		}
	}
	tree, err := g.tree(n, from)
	if err != nil {
		return Route{}, err
	}
	return n.route(tree, ends[0], ends[1])
}

func (g *Graph) tree(n *network, source string) ([]byte, error) {
	key := []byte(treePrefix + source)
	tree, err := g.DB().Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		err = g.DB().Derive(key, harmkv.Motif{Template: treeTemplate, State: []byte(source), Inputs: [][]byte{[]byte(versionKey)}, AnyOutput: true})
		if err != nil && !errors.Is(err, harmkv.ErrExists) {
			return n.grow(n.numbers[source]), nil // a database that takes no writes can still answer
		}
		tree, err = g.DB().Get(key, nil)
	}
	return tree, err
}

// growTree is the template of a source's tree. The version stands for the edges, which it reads by itself.
func (g *Graph) growTree(_ context.Context, source []byte, inputs [][]byte) ([]byte, error) {
	n, err := g.load()
	if err != nil {
		return nil, err
	}
	number, known := n.numbers[string(source)]
	if !known || len(inputs) != 1 || string(inputs[0]) != n.version {
		return nil, errors.New("the graph has changed meanwhile")
	}
	return n.grow(number), nil
}
