package tree

import (
	"maps"
	"path"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// newsPerPage bounds each list of a page, which also has bytesPerPage.
const newsPerPage = 16384

// news is what sync has yet to hear of. It is under Tree.mu, and is kept only while there is a cellar.
type news struct {
	// arrived never changes, and is read without the lock.
	arrived chan struct{}
	// nodes is true for a directory that has moved, with all that is below it.
	nodes map[*Node]bool
	// departed is true for a directory.
	departed map[string]bool
	contents map[object.Content]struct{}
}

// noting needs Tree.mu.
func (t *Tree) noting() bool {
	if t.cellar.Load() == nil {
		return false
	}
	if t.news.nodes == nil {
		t.news.nodes, t.news.departed, t.news.contents = map[*Node]bool{}, map[string]bool{}, map[object.Content]struct{}{}
	}
	wake.Signal(t.news.arrived)
	return true
}

// altered follows any change of a node that a backup, or sync, would have.
func (t *Tree) altered(n *Node) {
	if t.edition.Add(1); t.cellar.Load() != nil {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.noteNode(n)
	}
}

// The rest of the methods that begin with note need Tree.mu.

func (t *Tree) noteNode(n *Node) {
	if t.noting() {
		if _, noted := t.news.nodes[n]; !noted {
			t.news.nodes[n] = false
		}
		if t.shown(n) < len(n.links) {
			t.noteStock(n)
		}
	}
}

func (t *Tree) noteMoved(nodes []*Node) {
	for _, n := range nodes {
		if n.dir != nil && t.noting() {
			t.news.nodes[n] = true
		}
	}
}

func (t *Tree) noteDeparture(l *link) {
	if t.hidden(l) {
		t.noteStock(l.node)
	} else if t.noting() {
		name := path.Join(t.path(l.parent), l.name)
		t.news.departed[name] = t.news.departed[name] || l.node.dir != nil
	}
}

func (t *Tree) noteStock(n *Node) {
	if n.share != nil && t.noting() {
		t.news.contents[n.share.content] = struct{}{}
	}
}

// Arrived receives when there may be news.
func (t *Tree) Arrived() <-chan struct{} { return t.news.arrived }

// RenewNews makes news of every name, and of all shared content.
func (t *Tree) RenewNews() error {
	if _, err := t.openCellar(true); err != nil {
		return err
	}
	t.mu.Lock()
	_, failure := t.scanState()
	t.noteMoved([]*Node{t.root})
	for content := range t.shares {
		t.news.contents[content] = struct{}{}
	}
	t.mu.Unlock()
	if failure != nil {
		return failure
	}
	return t.tidyCellar()
}

// News takes a page of it.
func (t *Tree) News() *wire.Changes {
	t.mu.Lock()
	defer t.mu.Unlock()
	page, bytes := &wire.Changes{}, 0
	add := func(name string) { page.Names, bytes = append(page.Names, []byte(name)), bytes+len(name) }
	full := func() bool { return len(page.Names) >= newsPerPage || bytes >= bytesPerPage }
	for name, isDir := range t.news.departed {
		if full() {
			break
		}
		if add(name); isDir {
			page.Trees = append(page.Trees, []byte(name))
		}
		delete(t.news.departed, name)
	}
	for len(t.news.nodes) > 0 && !full() {
		for _, n := range slices.Collect(maps.Keys(t.news.nodes)) {
			if full() {
				break
			}
			if t.news.nodes[n] {
				for _, l := range n.dir.names {
					t.news.nodes[l.node] = l.node.dir != nil
				}
			}
			for _, l := range n.links {
				if !t.hidden(l) {
					add(path.Join(t.path(l.parent), l.name))
				}
			}
			delete(t.news.nodes, n)
		}
	}
	for content := range t.news.contents {
		if len(page.Contents) == newsPerPage {
			break
		}
		page.Contents = append(page.Contents, &wire.Part{Hash: content.Hash[:], Size: content.Size})
		delete(t.news.contents, content)
	}
	page.More = len(t.news.departed)+len(t.news.nodes)+len(t.news.contents) > 0
	return page
}
