package backup

import (
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// makeDo returns the best that there is of a node that cannot be stored.
func (r *round) makeDo(node *wire.Node, failure error) (*wire.Node, error) {
	if refused, ok := errors.AsType[*wire.Refused](failure); ok && refused.Refusal != nil {
		if failure = errors.New(refused.Refusal.Message); refused.Refusal.Reason == wire.Reason_CHANGED {
			failure = errors.New("it kept changing while it was read")
		}
	}
	r.complain(node, failure)
	switch last, err := r.lastVersion(node); {
	case last != nil || err != nil:
		return last, err
	case isKind(node, unix.S_IFDIR): // for the sake of what is in it
		node.Inode.Mode |= 0o700
		return node, nil
	case node.GetAbsent() && node.Damage == nil: // another destination may have its content
		return node, nil
	}
	return nil, nil
}

// lastVersion returns what the last backup has under a node's name, or else of the same file under another.
func (r *round) lastVersion(node *wire.Node) (*wire.Node, error) {
	if err := r.readEarlier(); err != nil && !r.replace {
		return nil, fmt.Errorf("%q cannot be read now, nor can the last backup, which harmonium backup now --replace would give up: %s", node.Name, err.Error())
	} else if last := r.earlier[string(node.Name)]; last != nil && isKind(last, unix.S_IFDIR) == isKind(node, unix.S_IFDIR) {
		return last, nil
	} else if last := r.earlierFiles[node.Item]; last != nil && isKind(node, unix.S_IFREG) {
		renamed := *last
		renamed.Name = node.Name
		return &renamed, nil
	}
	return nil, nil
}

// readEarlier fails while the last backup is only out of reach.
func (r *round) readEarlier() error {
	if r.earlier != nil {
		return nil
	}
	for _, k := range slices.Backward(r.d.kept) {
		if k == r.last {
			break
		} else if r.d.mayReturn(k.unreadable) {
			return k.unreadable
		}
	}
	if written := r.memory.Written[r.d.Name]; r.d.peers != nil && written.Items > 0 && r.d.highest < written.Number && len(r.d.peers.Away()) > 0 {
		return errors.New("the members that have it are away")
	}
	m := &manifest{}
	if r.last != nil {
		if read, err := readManifest(r.ctx, r.d, r.last.head); err == nil {
			m = read
		} else if r.d.mayReturn(err) {
			return err
		}
	}
	r.earlier, r.earlierFiles = m.byName(), map[int64]*wire.Node{}
	for _, node := range r.earlier {
		if node.Item != 0 && isKind(node, unix.S_IFREG) && !node.GetRetained() {
			r.earlierFiles[node.Item] = node
		}
	}
	return nil
}
