package tree

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	tagPrefix = "user."
	// A file's tags are the first of its attributes under tagPrefix, as far as they keep within these.
	mostTags, mostTagBytes = 64, 16 << 10
)

// Look describes what a name stands for, as sync sees it. last is the name, with the item and the content that it last stood for.
func (t *Tree) Look(last *wire.Node) *wire.Node {
	name := string(last.Name)
	n, err := t.resolve(name)
	if err == nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		if names, _ := t.places(n); names > 0 {
			return t.look(name, n)
		}
	} else if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENOTDIR) && !errors.Is(err, unix.ENAMETOOLONG) {
		return &wire.Node{Name: []byte(name), Damage: new(err.Error())}
	}
	return &wire.Node{Name: last.Name, Retained: flag(t.hasTraceOf(last))}
}

// hasTraceOf reports whether a file is still in the store, or the copy that was made of it when it was written to.
func (t *Tree) hasTraceOf(file *wire.Node) bool {
	copies := t.holders(file.Hash, file.Size)
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.nodes[file.Item] != nil && len(t.nodes[file.Item].links) > 0 || slices.ContainsFunc(copies, func(n *Node) bool {
		l := n.linkIn(t.cellar.Load())
		return l != nil && strings.HasPrefix(l.name, copyPrefix(file.Item))
	})
}

// look needs n.mu.
func (t *Tree) look(name string, n *Node) *wire.Node {
	t.reassess(n)
	node := &wire.Node{Name: []byte(name), Item: n.id, Inode: &wire.Inode{Mode: int32(n.kind)}}
	err := t.portrayInode(n, node)
	node.Inode.Attributes = tagsAmong(node.Inode.Attributes)
	if err == nil && n.isFile() {
		err = n.damage
		node.Generation, node.Shared, node.Busy, node.Absent = new(t.generation(n)), flag(n.share != nil), flag(n.isBusy()), flag(!n.whole())
		if node.Leaning = flag(n.contracted() && n.rec.Leaning); n.size > 0 && (n.share != nil || n.contracted() && !n.rec.Leaning) {
			node.Hash = bytes.Clone(n.rec.Hash[:])
		}
	}
	if err != nil {
		node.Damage = new(err.Error())
	}
	return node
}

func tagsAmong(all []*wire.Attribute) []*wire.Attribute {
	all = slices.DeleteFunc(all, func(a *wire.Attribute) bool { return !bytes.HasPrefix(a.Name, []byte(tagPrefix)) })
	slices.SortFunc(all, func(a, b *wire.Attribute) int { return bytes.Compare(a.Name, b.Name) })
	var tags []*wire.Attribute
	room := mostTagBytes
	for _, a := range all {
		if len(a.Name)+len(a.Value) <= room && len(tags) < mostTags {
			tags, room = append(tags, a), room-len(a.Name)-len(a.Value)
		}
	}
	return tags
}

// isAsLooked needs n.mu.
func (t *Tree) isAsLooked(n *Node, was *wire.Node) bool {
	now := t.look("", n)
	if now.Damage != nil || now.GetBusy() || was.Inode == nil {
		return false
	}
	a, b := now.Inode, was.Inode
	return now.Item == was.Item && now.GetGeneration() == was.GetGeneration() && a.Mode == b.Mode && (n.dir != nil || mtimeOf(a) == mtimeOf(b)) &&
		slices.EqualFunc(a.Attributes, b.Attributes, (*wire.Attribute).Equals)
}
