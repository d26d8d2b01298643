package tree

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
)

// Strip removes every record, which leaves ordinary files. It removes none while any file is a placeholder.
func (t *Tree) Strip() error {
	if err := t.Sync(); err != nil {
		return err
	}
	each := func(do func(*Node) error) error {
		return t.below(t.root, func(n *Node) error {
			n.mu.Lock()
			defer n.mu.Unlock()
			if err := do(n); err != nil {
				t.mu.Lock()
				defer t.mu.Unlock()
				return fmt.Errorf("%s: %w", t.path(n), err)
			}
			return nil
		})
	}
	err := each(func(n *Node) error {
		if n.contracted() && n.size > 0 {
			return errors.New("it is still contracted")
		}
		return cmp.Or(n.damage, t.at(n, backing.CheckPlain))
	})
	if err != nil {
		return err
	}
	return each(func(n *Node) error {
		if n.rec == nil {
			return nil
		}
		n.rec = nil
		return t.at(n, func(r backing.Ref) error {
			return t.modes.Widened(r, func() error { return r.RemoveXattr(backing.RecordName) })
		})
	})
}
