package tree

import (
	"bytes"
	"iter"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// queue puts a node in the next report. It needs Tree.mu.
func (t *Tree) queue(n *Node) {
	if !n.queued {
		n.queued = true
		t.changed = append(t.changed, n)
		wake.Signal(t.changes)
	}
}

func (t *Tree) report(n *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queue(n)
}

// Changes implements shim.Items.
func (t *Tree) Changes() <-chan struct{} { return t.changes }

// Restart implements shim.Items.
func (t *Tree) Restart() {
	t.epoch.Store(t.generations.Add(1))
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.nodes {
		t.queue(n)
	}
}

// Poll looks at the files that can change without a call to the shim, and reports whether there are any.
func (t *Tree) Poll() bool {
	t.mu.Lock()
	watched := slices.Collect(maps.Keys(t.watched))
	t.mu.Unlock()
	for _, n := range watched {
		n.mu.Lock()
		_ = t.working(n, func() error {
			t.observe(n)
			return nil
		})
		n.mu.Unlock()
	}
	return len(watched) > 0
}

// HasChanges reports whether there is anything to report.
func (t *Tree) HasChanges() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.changed)+len(t.removed) > 0
}

// Reports implements shim.Items.
func (t *Tree) Reports() iter.Seq[*wire.Report] {
	t.mu.Lock()
	defer t.mu.Unlock()
	nodes, removed := t.changed, t.removed
	t.changed, t.removed = nil, nil
	for _, n := range nodes {
		n.queued = false
	}
	var last wire.Report
	var failure error
	if last.Complete, failure = t.scanState(); failure != nil {
		last.Unreadable = new(failure.Error())
	}
	return shim.Pages(last, removed, nodes, func(n *Node) *wire.Item {
		n.mu.Lock()
		defer n.mu.Unlock()
		if n.dir != nil {
			t.restat(n)
			return nil
		}
		item := t.describe(n)
		if item != nil {
			item.Uses, n.uses = n.uses, 0
		}
		return item
	})
}

// describe returns nil for what is not an item, or no longer. It needs n.mu.
func (t *Tree) describe(n *Node) *wire.Item {
	t.reassess(n)
	t.mu.Lock()
	known, named, pinned := t.nodes[n.id] == n, len(n.links) > 0, t.isPinned(n)
	t.mu.Unlock()
	if !known || !n.isFile() {
		return nil
	}
	item := &wire.Item{
		ID: n.id, Generation: t.generation(n), State: wire.State_RESIDENT, Size: n.size,
		DiskBytes: int64(n.blocks) * 512, ResidentBytes: int64(n.blocks) * 512,
		Proven: n.proven, Placeholder: n.contracted(), Open: n.holds > 0 || n.mappedWritable || !named, Pinned: pinned,
		UsedAt: n.usedAt, UsedAtGuessed: !n.used, ModifiedAt: nanoseconds(n.mtime),
	}
	if !named {
		item.DiskBytes = 0
	}
	if n.kin.Load() != nil {
		standing := t.Graph.Standing(n.id)
		names, retained := t.places(n)
		item.Offered, item.Proving, item.Retained = standing.Offered, standing.Proving, retained && names == 0
		item.ExpandNanoseconds = standing.Nanoseconds
		item.Leaning = n.contracted() && n.rec.Leaning
		item.Placeholder = item.Placeholder && !item.Leaning
	}
	if n.share != nil {
		names, retained := t.places(n)
		item.Shared, item.Offered, item.Proven, item.Retained = true, false, n.whole(), named && names == 0
		item.InCellar = item.Retained && !retained
	}
	if n.rec != nil && n.rec.Hashed && n.size > 0 {
		item.Hash, item.Vouched = bytes.Clone(n.rec.Hash[:]), n.vouched()
		item.Noted = n.rec.Noted && !n.contracted() && n.share == nil && n.kin.Load() == nil
	}
	if !n.whole() {
		item.State, item.ResidentBytes, item.ModifiedAt = wire.State_PARTIAL, int64(n.rec.Blocks)*512, nanoseconds(n.rec.Mtime)
		if n.fill == nil {
			item.State = wire.State_CONTRACTED
		}
	}
	if n.damage != nil {
		item.State, item.Damage = wire.State_CONTRACTED, new(n.damage.Error())
	}
	return item
}
