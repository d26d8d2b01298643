package harmkv

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/iterator"
	"github.com/syndtr/goleveldb/leveldb/opt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A capture is a view on its way into a backup, which therefore has the database as it was at one moment.
type capture struct {
	view *view
	keys iterator.Iterator
	// name and value are those of the node that is being read.
	name  string
	value []byte
}

var uncached = &opt.ReadOptions{DontFillCache: true}

// Edition is LevelDB's sequence number, which only a snapshot's name gives away.
func (s *service) Edition(context.Context) (int64, error) {
	snapshot, err := s.db.level.GetSnapshot()
	if err != nil {
		return 0, rpc.Fail(err)
	}
	defer snapshot.Release()
	sequence, err := strconv.ParseInt(strings.TrimSuffix(strings.TrimPrefix(snapshot.String(), "leveldb.Snapshot{"), "}"), 10, 64)
	return sequence, rpc.Fail(err)
}

func (s *service) endCapture() {
	s.capturing.Lock()
	defer s.capturing.Unlock()
	if c := s.capture; c != nil {
		c.keys.Release()
		c.view.release()
	}
	s.capture = nil
}

func (s *service) Capture(_ context.Context, anew bool) error {
	if s.endCapture(); !anew {
		return nil
	}
	s.capturing.Lock()
	defer s.capturing.Unlock()
	v, err := s.db.openView()
	if err == nil {
		s.capture = &capture{view: v, keys: v.readers[0].NewIterator(nil, uncached)}
	}
	return rpc.Fail(err)
}

func (s *service) withCapture(use func(*capture) error) error {
	s.capturing.Lock()
	defer s.capturing.Unlock()
	if s.capture == nil {
		return rpc.Failf("there is no capture")
	}
	return use(s.capture)
}

func (s *service) Captured(context.Context) (page []*wire.Node, err error) {
	err = s.withCapture(func(c *capture) error {
		for size := 0; size < bytesPerPage && c.keys.Next(); {
			if key := c.keys.Key(); !layout.IsOwn(key) || layout.Retained.Has(key) {
				node := s.portray(c.view, key, c.keys.Value())
				page, size = append(page, node), size+len(node.Name)+len(node.Data)+len(node.Dossier)+200
			}
		}
		return rpc.Fail(c.keys.Error())
	})
	return page, err
}

// Recapture finds nothing new, since a view does not change.
func (s *service) Recapture(_ context.Context, name []byte) (nodes []*wire.Node, err error) {
	err = s.withCapture(func(c *capture) error {
		for _, key := range [][]byte{layout.Key(name), name} { // a retained value's name is its key as it is stored
			if stored, err := c.view.readers[0].Get(key, uncached); err == nil && nodes == nil {
				nodes = append(nodes, s.portray(c.view, key, stored))
			} else if err != nil && !errors.Is(err, leveldb.ErrNotFound) {
				return rpc.Fail(err)
			}
		}
		return nil
	})
	return nodes, err
}

// portray gives an identity only to a value that is in the graph, so that contracting another leaves its node as it is.
func (s *service) portray(v *view, key, stored []byte) *wire.Node {
	node := &wire.Node{Name: bytes.Clone(layout.ProgramKey(key))}
	rec, value, err := layout.Decode(stored)
	if layout.Retained.Has(key) {
		node.Name, node.Item, node.Retained = bytes.Clone(key), rec.Item, new(true)
	} else if n, state := s.db.items.find(node.Name); rec.Made {
		node.Item = rec.Item
	} else if state.bound && !state.retained() {
		node.Item = n.id
	}
	if rec.Made {
		node.Made, node.Leaning, node.Unmade = &rec.Made, &rec.Leaning, &rec.Unmade
		dossier, missing := v.readers[0].Get(layout.Dossiers.Item(rec.Item), uncached)
		if node.Dossier = dossier; rec.Leaning && missing != nil {
			err = fmt.Errorf("its motifs cannot be read: %w", missing)
		}
	}
	switch node.Size = int64(len(value)); {
	case err != nil:
		node.Damage = new(err.Error())
	case rec.Contracted:
		node.Size, node.Hash, node.Absent = rec.Content.Size, rec.Content.Hash[:], new(true)
	case len(value) < leastItem:
		node.Data = append([]byte{}, value...)
	default:
		content := object.Name(value)
		node.Hash = content.Hash[:]
	}
	return node
}

func (s *service) ReadCaptured(ctx context.Context, node *wire.Node, offset int64, length int32) (*wire.Span, error) {
	window, err := rpc.Window(ctx, int64(length))
	if err != nil {
		return nil, err
	}
	return &wire.Span{}, s.withCapture(func(c *capture) error {
		key := node.Name
		if !node.GetRetained() {
			key = layout.Key(key)
		}
		if c.value == nil || c.name != string(key) {
			stored, err := c.view.readers[0].Get(key, uncached)
			if c.name, c.value = string(key), nil; err != nil {
				return rpc.Fail(err)
			}
			_, c.value, _ = layout.Decode(stored)
		}
		if offset < 0 || offset+int64(length) > int64(len(c.value)) {
			return &wire.Refused{Refusal: refusal(node.Item, lineage.ErrChanged)}
		}
		copy(window, c.value[offset:])
		return nil
	})
}

// Restore leaves the keys that there are as they are.
func (s *service) Restore(_ context.Context, steps []*wire.Restoration) ([]string, error) {
	return nil, rpc.Fail(s.db.update(func(c *change) error {
		for _, step := range steps {
			if step.Node == nil || step.Node.Inode != nil {
				return errors.New("the backup is not of a database")
			} else if err := c.restore(step.Node); err != nil {
				return err
			}
		}
		return nil
	}))
}

func (c *change) restore(from *wire.Node) error {
	db, n := c.db, newNode(string(from.Name))
	s := state{hashed: true, Record: layout.Record{
		Content: object.Content{Size: from.Size}, Made: from.GetMade(), Contracted: from.Hash != nil, Leaning: from.GetLeaning(), Unmade: from.GetUnmade(),
	}}
	if copy(s.Content.Hash[:], from.Hash); !s.Contracted {
		s.Content = object.Name(from.Data)
	}
	if from.GetRetained() {
		n.key, s.leftAt = "", time.Now().UnixNano()
	} else if has, err := db.level.Has(layout.Key(from.Name), nil); has || err != nil {
		return err
	}
	if known, _, _ := db.items.get(from.Item); known != nil {
		return nil
	} else if from.Item != 0 {
		n.id, s.bound = from.Item, s.Made || s.retained() || db.graph.Knows(from.Item)
	}
	if s.indexed() {
		c.store(n, state{}, s, from.Data)
	} else {
		c.batch.Put(layout.Key(from.Name), layout.Plain(from.Data))
	}
	return nil
}
