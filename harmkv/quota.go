package harmkv

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Status is a database's use of the disk.
type Status struct {
	// FootprintBytes is what du says of its directory. ExcessBytes is by how much that is over the quota.
	FootprintBytes, ExcessBytes int64
	// Items counts the values that could be contracted: those of 1 KiB or more, and those in any motif.
	Items, ContractedItems int64
	// Attention has a line for each thing that is wrong.
	Attention []string
}

func statusOf(s *wire.Status) Status {
	status := Status{FootprintBytes: s.FootprintBytes, ExcessBytes: s.ExcessBytes, Attention: s.Attention}
	for state, tally := range s.States {
		if status.Items += tally.Items; state == wire.State_CONTRACTED {
			status.ContractedItems = tally.Items
		}
	}
	return status
}

// SetQuota sets and stores the quota, which is like 0, 500M, 25% or none. The database follows it in the background.
func (db *DB) SetQuota(quota string) error {
	_, err := ask(db.ctx, db, func(r wire.Runtime) (any, error) { return nil, r.SetQuota(db.ctx, quota) })
	return err
}

// Configure changes and stores a key of harmonium.toml, such as policy, min_share or weight.
func (db *DB) Configure(key, value string) error {
	_, err := ask(db.ctx, db, func(r wire.Runtime) (any, error) { return nil, r.Configure(db.ctx, map[string]string{key: value}) })
	return err
}

// Status returns the present figures.
func (db *DB) Status() (Status, error) {
	s, err := ask(db.ctx, db, func(r wire.Runtime) (*wire.Status, error) { return r.Status(db.ctx) })
	if err != nil {
		return Status{}, err
	}
	return statusOf(s), nil
}

// Settle returns when the footprint is under the quota, or nothing more can be done about that.
func (db *DB) Settle(ctx context.Context) (Status, error) {
	for {
		s, err := ask(ctx, db, func(r wire.Runtime) (*wire.Status, error) { return r.Settle(ctx, 250) })
		if err != nil {
			return Status{}, cmp.Or(ctx.Err(), err)
		}
		if s.Complete && (s.ExcessBytes == 0 || s.Exhausted) {
			return statusOf(s), nil
		}
	}
}

// Contract contracts a key's value now. It fails for one that has no motif and does not shrink.
func (db *DB) Contract(key []byte) error {
	stored, err := db.level.Get(layout.Key(key), nil)
	if err = cmp.Or(err, db.writable()); err != nil {
		return err
	}
	db.items.mu.Lock()
	n := db.items.byKey[string(key)]
	if n == nil && len(stored) >= leastItem {
		n = newNode(string(key))
		db.items.set(n, loose(len(stored)))
	}
	small := n == nil || n.retained() || !n.Made && n.Content.Size < leastItem
	if !small {
		db.items.queue(n)
	}
	db.items.mu.Unlock()
	if small {
		return db.about(key, fmt.Errorf("it has no motif, and under %d bytes", leastItem))
	}
	refusals, err := ask(db.ctx, db, func(r wire.Runtime) ([]*wire.Refusal, error) { return r.Contract(db.ctx, []int64{n.id}) })
	if len(refusals) > 0 {
		return db.about(key, errors.New(refusals[0].Message))
	}
	return err
}

// Contracted reports whether a key's value is.
func (db *DB) Contracted(key []byte) (bool, error) {
	stored, err := db.level.Get(layout.Key(key), nil)
	if err != nil {
		return false, err
	}
	rec, _, err := layout.Decode(stored)
	return rec.Contracted, db.about(key, err)
}
