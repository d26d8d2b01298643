package tree

import (
	"cmp"
	"context"
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A share is the content that a file has promised to other devices. harmonium.thrift describes that, under Folder.
type share struct {
	// content is zero for an empty file.
	content object.Content
	// ending is set, under Node.mu, while the content is on its way to the cellar.
	ending chan struct{}
}

// openCellar also begins the news.
func (t *Tree) openCellar(create bool) (*Node, error) {
	return t.openHidden(&t.cellar, t.store.Cellar(), create)
}

// index needs n.mu, unless the node is new, and Tree.mu.
func (t *Tree) index(n *Node) {
	if n.share = new(share); n.size > 0 {
		n.share.content = n.content()
	}
	t.shares[n.share.content] = append(t.shares[n.share.content], n)
	t.noteStock(n)
}

// unindex needs Tree.mu.
func (t *Tree) unindex(n *Node) {
	if n.share == nil {
		return
	}
	content := n.share.content
	if t.shares[content] = slices.DeleteFunc(t.shares[content], func(other *Node) bool { return other == n }); len(t.shares[content]) == 0 {
		delete(t.shares, content)
	}
	t.noteStock(n)
}

// forgetShare ends a share in memory. It needs n.mu.
func (t *Tree) forgetShare(n *Node) {
	if n.share != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.unindex(n)
		n.share, n.rec.Shared = nil, false
	}
}

// unshare comes before a change of a held file's content, for which ready then prepares. It needs n.mu, and may release
// it meanwhile.
func (t *Tree) unshare(caller Caller, n *Node, ready func() error) error {
	for n.share != nil && n.share.ending != nil {
		ending := n.share.ending
		n.mu.Unlock()
		alive := caller.await(ending, nil)
		if n.mu.Lock(); !alive {
			return unix.EINTR
		}
	}
	s := n.share
	if s == nil {
		return ready()
	}
	s.ending = make(chan struct{})
	defer func() {
		close(s.ending)
		s.ending = nil
	}()
	var err error
	if s.content.Size > 0 {
		err = t.hideCopy(caller, n, t.openCellar)
	}
	if err == nil {
		err = ready()
	}
	if err == nil {
		err = t.writeRecord(n, func(rec *backing.Record) { rec.Shared = false })
	}
	if err == nil {
		err = t.syncRecord(n)
	}
	if err != nil {
		return err
	}
	t.forgetShare(n)
	return t.unhide(n, t.cellar.Load())
}

// outside counts a node's names that are not in the cellar. It needs Tree.mu.
func (t *Tree) outside(n *Node) int {
	if n.linkIn(t.cellar.Load()) != nil {
		return len(n.links) - 1
	}
	return len(n.links)
}

// spare gives a shared file a name in the cellar, if r is its last. The file systems that a store may be on keep the order
// of such changes, so that needs no sync. It needs n.mu.
func (t *Tree) spare(n *Node, r backing.Ref) error {
	cellar := t.cellar.Load()
	if n.share == nil || cellar == nil || r.FD == cellar.orphan {
		return nil
	}
	t.mu.Lock()
	due := len(n.links) == 1
	t.mu.Unlock()
	if !due {
		return nil
	}
	return t.hide(n, cellar)
}

// Share makes files shared, durably, and returns those that it could not. Their bytes are durable before their records are.
func (t *Tree) Share(ctx context.Context, nodes []*wire.Node) (refusals []*wire.Refusal, err error) {
	if err := t.syncAll(); err != nil {
		return nil, err
	}
	for _, node := range nodes {
		if err := t.withItem(node.Item, func(n *Node) error { return t.shareOne(ctx, n, node) }); err != nil {
			refusals = append(refusals, Refusal(node.Item, err))
		}
	}
	return refusals, t.syncAll()
}

func (t *Tree) shareOne(ctx context.Context, n *Node, node *wire.Node) error {
	if n.contracted() && n.rec.Leaning { // what its motifs give later is not what has been promised
		t.hold(n)
		defer t.unhold(n)
		if err := t.makeResident(ownWork(ctx), n); err != nil {
			return err
		}
	}
	hash := emptyContent.Hash
	if t.restat(n); n.size > 0 {
		copy(hash[:], node.Hash)
	}
	switch names, _ := t.places(n); {
	case n.damage != nil:
		return n.damage
	case names == 0 || t.cellar.Load() == nil:
		return errGone
	case n.isBusy():
		return errOpen
	case t.generation(n) != node.GetGeneration() || n.size != node.Size || n.size > 0 && (n.contracted() || n.share != nil) && n.rec.Hash != hash:
		return errChanged
	case n.share != nil:
		return nil
	case n.size > 0 && n.vouched() && n.rec.Hash != hash:
		return errRotten
	}
	err := t.writeRecord(n, func(rec *backing.Record) { rec.Shared, rec.Hashed, rec.Hash = true, true, hash })
	if err != nil {
		return err
	}
	t.mu.Lock()
	t.index(n)
	t.queue(n)
	t.mu.Unlock()
	if k := n.kin.Load(); k != nil { // its hash is a seal too
		k.dirty = false
		defer t.tell(n)
		return t.syncRecord(n)
	}
	return nil
}

// isBusy needs n.mu.
func (n *Node) isBusy() bool {
	return n.writers > n.ordered.restingWriters() || n.writing > 0 || n.mappedWritable
}

// Withdraw ends every share, and removes the cellar.
func (t *Tree) Withdraw() error {
	t.mu.Lock()
	t.ordering.policies.Store(nil)
	var shared []*Node
	for _, nodes := range t.shares {
		shared = append(shared, nodes...)
	}
	t.mu.Unlock()
	var failure error
	for _, n := range shared {
		n.mu.Lock()
		if names, retained := t.places(n); n.share != nil && (names > 0 || retained) {
			failure = cmp.Or(failure, t.writeRecord(n, func(rec *backing.Record) { rec.Shared = false }))
		}
		t.forgetShare(n)
		n.mu.Unlock()
		t.report(n)
	}
	cellar := t.cellar.Load()
	if failure = cmp.Or(failure, t.syncAll()); failure != nil || cellar == nil {
		return failure
	}
	if err := cmp.Or(t.tidyCellar(), os.Remove(t.store.Cellar())); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cellar.Store(nil)
	t.Budget.Add(-cellar.counted)
	cellar.counted, t.news.nodes, t.news.departed, t.news.contents = 0, nil, nil, nil
	delete(t.inodes, cellar.inode)
	return nil
}

// tidyCellar removes the files there that are not shared, which a crash has left.
func (t *Tree) tidyCellar() error {
	links, err := t.children(t.cellar.Load())
	for _, l := range links {
		err = cmp.Or(err, t.clear(l.node, func(n *Node) bool { return n.share == nil && n.damage == nil }))
	}
	return err
}

// clear takes a file out of the cellar, if due says so.
func (t *Tree) clear(n *Node, due func(*Node) bool) (err error) {
	if n.mu.Lock(); due(n) {
		err = t.unhide(n, t.cellar.Load())
	}
	n.mu.Unlock()
	t.Forget(n.id, 0)
	return err
}
