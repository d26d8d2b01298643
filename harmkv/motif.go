package harmkv

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// stateKey is the argument of a recipe that has the motif's state.
	stateKey  = "state"
	mostState = 1 << 20
)

// A Template makes a value from a motif's state and the values of its inputs, which it may change. It is called from
// any goroutine, also when nobody is reading, and should return soon after ctx ends. A panic counts as an error.
// It must not write to the database, nor read a derived value other than through its inputs.
type Template func(ctx context.Context, state []byte, inputs [][]byte) ([]byte, error)

// A Motif says how to make a key's value. When an input changes, the next read makes the value anew.
type Motif struct {
	// Template is a name in Options.Templates.
	Template string
	// State has at most 1 MiB, and Inputs at most 10,000 keys.
	State  []byte
	Inputs [][]byte
	// AnyOutput says that the result of any run will do. Otherwise the template runs again before each contraction,
	// and a value is dropped only if that gives the same bytes.
	AnyOutput bool
}

func (db *DB) recipe(m Motif) (*wire.Recipe, error) {
	switch {
	case db.runner.templates[m.Template] == nil:
		return nil, unregistered(m.Template)
	case len(m.State) > mostState:
		return nil, fmt.Errorf("its motif's state has %d bytes, and may have at most %d", len(m.State), mostState)
	case len(m.Inputs) > lineage.MostInputs:
		return nil, fmt.Errorf("its motif has %d inputs, and may have at most %d", len(m.Inputs), lineage.MostInputs)
	}
	r := &wire.Recipe{
		Traits:  &wire.Traits{Name: m.Template, Repeatable: m.AnyOutput, Perishable: !m.AnyOutput},
		Account: &wire.Account{UID: int32(os.Geteuid())}, Arguments: map[string]string{stateKey: string(m.State)}, AnyOutput: m.AnyOutput,
	}
	for _, key := range m.Inputs {
		r.Inputs = append(r.Inputs, &wire.Input{Name: string(key)})
	}
	return r, nil
}

// throughGraph runs a call that changes a key's motifs. Like a write, it waits for a transaction.
func (db *DB) throughGraph(key []byte, exists bool, call func() error) error {
	db.live.RLock()
	defer db.live.RUnlock()
	if err := db.writable(); err != nil {
		return err
	}
	if exists {
		if has, err := db.Has(key, nil); err != nil || !has {
			return cmp.Or(err, leveldb.ErrNotFound)
		}
	}
	defer db.graph.Sweep()
	err := call()
	if errors.Is(err, fs.ErrExist) && !exists {
		return ErrExists
	}
	return db.about(key, cmp.Or(err, db.flushShelf(), db.writable()))
}

// Derive runs a motif, and gives a new key its result. It is as durable as a Put without Sync.
func (db *DB) Derive(key []byte, m Motif) error {
	if err := db.admit(len(key) + 1); err != nil {
		return err
	}
	return db.throughGraph(key, false, func() error {
		recipe, err := db.recipe(m)
		if err == nil {
			_, err = db.graph.Create(db.ctx, &wire.MotifRequest{Name: string(key), Resident: true}, recipe)
		}
		return err
	})
}

// Attach gives a key another motif, if that gives the very value that the key has. Motifs may form cycles.
// Of several, the quickest runs first.
func (db *DB) Attach(key []byte, m Motif) error {
	return db.throughGraph(key, true, func() error {
		recipe, err := db.recipe(m)
		if err != nil {
			return err
		}
		return db.graph.Attach(db.ctx, string(key), recipe)
	})
}

// Detach takes away a key's motifs of one template. The key keeps its value or, if that is stale and cannot be made
// anew, its last one.
func (db *DB) Detach(key []byte, template string) error {
	return db.throughGraph(key, true, func() error {
		err := db.graph.Detach(db.ctx, string(key), template, nil)
		if n, _ := db.items.find(key); n != nil {
			host{db}.Derived(n.id)
		}
		return err
	})
}
