package graph

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv"
	"github.com/harmonium-fs/harmonium/internal/newer"
)

const (
	// The version is the number of the format, and then random bytes that each change replaces.
	versionKey   = "graph/version"
	versionBytes = 16
	format       = 1

	vertexPrefix = "graph/vertex/"
	treePrefix   = "graph/tree/"
	treeTemplate = "graph/shortest-paths"
)

var errDamaged = errors.New("the graph's keys have been changed by another program; load it again into a new database")

func checkFormat(db *harmkv.DB) error {
	version, err := db.Get([]byte(versionKey), nil)
	switch {
	case errors.Is(err, leveldb.ErrNotFound):
		return nil
	case err == nil && len(version) > 0 && version[0] > format:
		return newer.Format("the graph", version[0], format)
	case err == nil && len(version) != versionBytes:
		return errDamaged
	}
	return err
}

func vertexKey(vertex string) []byte { return []byte(vertexPrefix + vertex) }

// encodeEdges returns an adjacency list. Of several edges to one vertex the last counts.
func encodeEdges(edges []Edge) []byte {
	slices.SortStableFunc(edges, func(a, b Edge) int { return strings.Compare(a.To, b.To) })
	var stored []byte
	for i, e := range edges {
		if i+1 == len(edges) || edges[i+1].To != e.To {
			stored = binary.LittleEndian.AppendUint64(append(append(stored, byte(len(e.To))), e.To...), math.Float64bits(e.Weight))
		}
	}
	return stored
}

func decodeEdges(stored []byte, each func(to []byte, weight float64)) error {
	for len(stored) > 0 {
		end := 1 + int(stored[0])
		if len(stored) < end+8 {
			return errDamaged
		}
		each(stored[1:end], math.Float64frombits(binary.LittleEndian.Uint64(stored[end:])))
		stored = stored[end+8:]
	}
	return nil
}

// load returns the graph in memory, which it reads from the adjacency lists once after each change.
func (g *Graph) load() (*network, error) {
	if n := g.network.Load(); n != nil {
		return n, nil
	}
	g.loading.Lock()
	defer g.loading.Unlock()
	if n := g.network.Load(); n != nil {
		return n, nil
	} else if g.DB() == nil {
		return nil, errors.New("the graph is still being opened")
	}
	snapshot, err := g.DB().GetSnapshot()
	if err != nil {
		return nil, err
	}
	defer snapshot.Release()
	n, err := readNetwork(snapshot)
	if err == nil {
		g.network.Store(n)
	}
	return n, err
}

func readNetwork(snapshot *harmkv.Snapshot) (*network, error) {
	version, err := snapshot.Get([]byte(versionKey), nil)
	if err != nil && !errors.Is(err, leveldb.ErrNotFound) {
		return nil, err
	}
	n := &network{version: string(version), numbers: map[string]int32{}}
	vertices := snapshot.NewIterator(util.BytesPrefix([]byte(vertexPrefix)), nil)
	defer vertices.Release()
	for vertices.Next() {
		name := string(vertices.Key()[len(vertexPrefix):])
		n.numbers[name], n.names = int32(len(n.names)), append(n.names, name)
	}
	n.firstOut = make([]int32, 1, len(n.names)+1)
	sound := true
	for more := vertices.First(); more && sound; more = vertices.Next() {
		err := decodeEdges(vertices.Value(), func(to []byte, weight float64) {
			number, known := n.numbers[string(to)]
			n.out, sound = append(n.out, arc{other: number, weight: weight}), sound && known && weight >= 0
		})
		n.firstOut, sound = append(n.firstOut, int32(len(n.out))), sound && err == nil && len(n.out) < math.MaxInt32
	}
	if err := vertices.Error(); err != nil {
		return nil, err
	} else if !sound {
		return nil, errDamaged
	}
	n.reverse()
	return n, nil
}
