package tree

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	entriesPerPage = 4096
	bytesPerPage   = 4 << 20
)

// resolve finds a node by its path in the volume, which is "." for the top and has no symbolic links.
func (t *Tree) resolve(name string) (*Node, error) {
	n := t.root
	for _, part := range split(name) {
		var err error
		if n, err = t.find(n, part); err != nil {
			return nil, err
		} else if n == nil {
			return nil, unix.ENOENT
		}
	}
	return n, nil
}

func split(name string) []string {
	if name = path.Clean(name); name == "." {
		return nil
	}
	return strings.Split(name, "/")
}

// Browse returns a page of the regular files at or below a path, in order of name and from after the given path.
// Without recursive it gives subdirectories in place of their files.
func (t *Tree) Browse(name string, recursive bool, after string) ([]*wire.Entry, error) {
	n, err := t.resolve(name)
	if err != nil {
		return nil, err
	}
	p := page{tree: t, recursive: recursive}
	if n.dir == nil {
		if after == "" {
			p.add(name, n)
		}
		return p.entries, nil
	}
	resume := split(after)
	err = p.walk(name, n, resume[min(len(resume), len(split(name))):])
	return p.entries, err
}

type page struct {
	tree      *Tree
	recursive bool
	entries   []*wire.Entry
	bytes     int
}

func (p *page) full() bool { return len(p.entries) >= entriesPerPage || p.bytes >= bytesPerPage }

func (p *page) add(name string, n *Node) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if item := p.tree.describe(n); item != nil || n.dir != nil {
		p.entries = append(p.entries, &wire.Entry{Name: []byte(name), Item: item, Directory: n.dir != nil})
		p.bytes += len(name)
	}
}

// walk adds what is in dir, from after the relative path resume.
func (p *page) walk(name string, dir *Node, resume []string) error {
	children, err := p.tree.children(dir)
	if err != nil {
		return fmt.Errorf("directory %q cannot be read: %w", name, err)
	}
	if len(resume) > 0 {
		children = slices.DeleteFunc(children, func(l link) bool { return l.name < resume[0] })
	}
	slices.SortFunc(children, func(a, b link) int { return strings.Compare(a.name, b.name) })
	for _, l := range children {
		var rest []string
		resumed := len(resume) > 0 && l.name == resume[0]
		if resumed {
			rest = resume[1:]
		}
		if p.full() {
			break
		}
		if l.node.dir != nil && p.recursive {
			if err := p.walk(path.Join(name, l.name), l.node, rest); err != nil {
				return err
			}
		} else if !resumed {
			p.add(path.Join(name, l.name), l.node)
		}
	}
	return nil
}

// children returns a copy of a directory's links.
func (t *Tree) children(dir *Node) ([]link, error) {
	if err := t.load(dir); err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	children := make([]link, 0, len(dir.dir.names))
	for _, l := range dir.dir.order {
		if l.node != nil {
			children = append(children, *l)
		}
	}
	return children, nil
}

// below runs visit on n and on everything under it, each directory before its contents, with no lock held.
func (t *Tree) below(n *Node, visit func(*Node) error) error {
	if err := visit(n); err != nil || n.dir == nil {
		return err
	}
	children, err := t.children(n)
	for i := 0; err == nil && i < len(children); i++ {
		err = t.below(children[i].node, visit)
	}
	return err
}

// Names returns the paths of each item that has any, or the first few of them.
func (t *Tree) Names(items []int64) map[int64][][]byte {
	const most = 16
	t.mu.Lock()
	defer t.mu.Unlock()
	names := map[int64][][]byte{}
	for _, item := range items {
		if n := t.nodes[item]; n != nil {
			for _, l := range n.links[:min(len(n.links), most)] {
				if !t.hidden(l) {
					names[item] = append(names[item], []byte(path.Join(t.path(l.parent), l.name)))
				}
			}
		}
	}
	return names
}
