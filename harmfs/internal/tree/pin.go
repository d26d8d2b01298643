package tree

import (
	"errors"
	"fmt"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// pinnedBy returns the node, or the directory above one of its names, that pins it. It needs Tree.mu.
func (t *Tree) pinnedBy(n *Node) *Node {
	if t.pins == 0 {
		return nil
	}
	for _, l := range n.links {
		if by := t.pinnedBy(l.parent); by != nil {
			return by
		}
	}
	if n.pinned && (len(n.links) == 0 || t.shown(n) > 0) {
		return n
	}
	return nil
}

func (t *Tree) isPinned(n *Node) bool { return t.pinnedBy(n) != nil }

// queueBelow reports everything under n again. A directory that cannot be read has reported nothing yet.
func (t *Tree) queueBelow(n *Node) {
	_ = t.below(n, func(n *Node) error {
		t.report(n)
		return nil
	})
}

// Pin keeps what is at or below a path from being contracted, or lifts every pin there.
func (t *Tree) Pin(name string, pinned bool) error {
	n, err := t.resolve(name)
	if err != nil {
		return err
	}
	if !n.isFile() && n.dir == nil {
		return errors.New("only files and directories can be pinned")
	}
	defer t.queueBelow(n)
	if pinned {
		return t.setPin(n, true)
	}
	t.mu.Lock()
	if by := t.pinnedBy(n); by != nil && by != n {
		err = fmt.Errorf("it is pinned by the volume's directory %q; unpin that", t.path(by))
	}
	t.mu.Unlock()
	if err != nil {
		return err
	}
	return t.below(n, func(n *Node) error { return t.setPin(n, false) })
}

func (t *Tree) setPin(n *Node, pinned bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if pinned == (n.rec != nil && n.rec.Pinned) {
		return nil
	}
	if n.damage != nil {
		return n.damage
	}
	if err := t.writeRecord(n, func(rec *backing.Record) { rec.Pinned = pinned }); err != nil {
		return err
	}
	t.notePin(n, pinned)
	return nil
}

func (t *Tree) notePin(n *Node, pinned bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if pinned && !n.pinned {
		t.pins++
	} else if n.pinned && !pinned {
		t.pins--
	}
	n.pinned = pinned
	t.edition.Add(1)
}
