package tree

import (
	"cmp"
	"errors"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// holders returns the shared files that have some content.
func (t *Tree) holders(hash []byte, size int64) []*Node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.shares[object.ContentOf(hash, size)]), func(n *Node) bool { return len(n.links) == 0 })
}

// stockOf also reports whether a sync is needed to make that durable.
func (t *Tree) stockOf(nodes []*Node) (best wire.Stock, unsynced bool) {
	for _, n := range nodes {
		n.mu.Lock()
		stock := wire.Stock_PLACEHOLDER
		if n.share == nil {
			stock = wire.Stock_NONE
		} else if !n.contracted() {
			stock, unsynced = wire.Stock_RESIDENT, !n.recordSynced
		}
		n.mu.Unlock()
		if best = max(best, stock); best == wire.Stock_RESIDENT {
			break
		}
	}
	return best, unsynced
}

// Stock says what shared files durably have of each content.
func (t *Tree) Stock(contents []*wire.Part) ([]wire.Stock, error) {
	stocks, due := make([]wire.Stock, len(contents)), false
	for i, part := range contents {
		stock, unsynced := t.stockOf(t.holders(part.Hash, part.Size))
		if stock == wire.Stock_NONE { // its content may have gone to the cellar just then
			stock, unsynced = t.stockOf(t.holders(part.Hash, part.Size))
		}
		stocks[i], due = stock, due || unsynced
	}
	if due {
		return stocks, t.syncAll()
	}
	return stocks, nil
}

var errNoStock = errors.New("no resident file has that content")

// ReadShared fills dst from any shared file that has those bytes of some content.
func (t *Tree) ReadShared(r *wire.Range, dst []byte) (failure error) {
	for _, n := range t.holders(r.Hash, r.Size) {
		n.mu.Lock()
		err := t.working(n, func() error {
			if n.share == nil || !n.whole() {
				return errNoStock
			}
			fd, err := t.descriptor(n, false)
			if err != nil {
				return err
			}
			zeros, err := n.readWhole(fd, r.Offset, dst)
			if zeros > 0 {
				clear(dst)
			}
			return err
		})
		if n.mu.Unlock(); err == nil {
			return nil
		}
		failure = err
	}
	return cmp.Or(failure, errNoStock)
}

// Discard takes the files of some content out of the cellar. Of content that is needed, or that a file outside has, it
// leaves the best, unless that other file is as good. It leaves any that is open.
func (t *Tree) Discard(part *wire.Part, needed bool) (failure error) {
	var inCellar, lasting []*Node
	for _, n := range t.holders(part.Hash, part.Size) {
		n.mu.Lock() // so no name of it is on its way
		t.mu.Lock()
		if n.linkIn(t.cellar.Load()) != nil {
			inCellar = append(inCellar, n)
		} else if needed = true; n.share != nil && n.share.ending == nil { // or its copy is among those in the cellar
			lasting = append(lasting, n)
		}
		needed = needed || t.outside(n) > 0
		t.mu.Unlock()
		n.mu.Unlock()
	}
	if len(inCellar) == 0 {
		return nil
	}
	kept, unsynced := t.stockOf(lasting)
	if unsynced {
		if err := t.syncAll(); err != nil {
			return err
		}
	}
	best, _ := t.stockOf(inCellar)
	for _, n := range inCellar {
		if stock, _ := t.stockOf([]*Node{n}); needed && stock == best && stock > kept {
			kept = stock
			continue
		}
		failure = cmp.Or(failure, t.clear(n, func(n *Node) bool {
			if n.holds > 0 {
				t.mu.Lock()
				defer t.mu.Unlock()
				t.noteStock(n) // so it is tried again
			}
			return n.holds == 0
		}))
	}
	return failure
}
