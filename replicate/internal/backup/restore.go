package backup

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"path"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	stepsPerCall = 512
	bytesPerCall = 2 << 20
)

func (m *memory) rebase(c candidate) {
	m.Recovery.Base, m.Recovery.Place, m.Number = c.head, c.at.Name, max(m.Number, nextGeneration(c.head.Number))
	m.Recovery.Places, m.FormerNumber = append(slices.Clip(m.Recovery.Places), c.at.Name), 0 // it is an heir now, and no copy
}

// restore brings back a whole backup.
func (b *Backups) restore(ctx context.Context, c candidate, m *manifest) error {
	if err := b.checkKind(c.head); err != nil {
		return err
	} else if base := b.memory.Recovery.Base; c.head.Database && base != nil && base.Number != c.head.Number {
		return errors.New("the backup that was begun is out of reach, and a database cannot be finished from another; bring it back, or recover into another new one")
	}
	if err := b.remember(func(m *memory) {
		m.Recovery.Mixed = m.Recovery.Mixed || m.Recovery.Base != nil && m.Recovery.Base.Number != c.head.Number
		m.rebase(c)
	}); err != nil {
		return err
	}
	problems, err := b.apply(ctx, nil, func(yield func(*wire.Restoration) bool) {
		firsts, seen := map[int64][]byte{}, map[int64]bool{}
		for node := range m.nodes() {
			step := &wire.Restoration{Node: node, LinkTo: linkTo(node, firsts)}
			// A file that was renamed while the backup was taken can be in it under both names.
			if node.Inode != nil && (seen[node.Item] || b.memory.Recovery.Mixed) {
				step.Was = node
			}
			if seen[node.Item] = true; !yield(step) {
				return
			}
		}
	})
	if err != nil {
		return err
	}
	return b.remember(func(m *memory) {
		m.Recovery.Restored = true
		m.Recovery.note(problems)
	})
}

func (b *Backups) readBase(ctx context.Context) (*manifest, error) {
	r := b.memory.Recovery
	d := b.destinationAt(r.Place)
	if d == nil {
		return nil, fmt.Errorf("the restored backup came from %s, which is no longer a place of this volume", r.Place)
	}
	return readManifest(ctx, d, r.Base)
}

// supplement adds, from an older backup at another place, the names that the restored one lacks, since a rule may have
// kept them from its place.
func (b *Backups) supplement(ctx context.Context, c candidate, m *manifest) error {
	base, err := b.readBase(ctx)
	if err != nil {
		return err
	}
	var steps []*wire.Restoration
	restored, firsts := base.byName(), map[int64][]byte{}
	for node := range m.nodes() {
		if there := restored[string(node.Name)]; there == nil {
			steps = append(steps, &wire.Restoration{Node: node, LinkTo: linkTo(node, firsts)})
		} else if isKind(there, unix.S_IFDIR) { // its time is set back
			steps = append(steps, &wire.Restoration{Node: there, Was: new(*there)})
		}
	}
	problems, err := b.apply(ctx, nil, slices.Values(steps))
	if err != nil {
		return err
	}
	return b.remember(func(m *memory) {
		m.Recovery.Places = append(slices.Clip(m.Recovery.Places), c.at.Name)
		m.Recovery.note(problems)
	})
}

// linkTo returns the first name of a file that has had one.
func linkTo(node *wire.Node, firsts map[int64][]byte) []byte {
	first := firsts[node.Item]
	if first == nil && node.Inode != nil && node.Inode.GetLinked() {
		firsts[node.Item] = node.Name
	}
	return first
}

// merge brings in what differs between the backup that has been restored and a newer one, which has turned up since.
func (b *Backups) merge(ctx context.Context, c candidate, m *manifest) error {
	r, problems := b.memory.Recovery, []string(nil)
	if c.head.Database {
		problems = []string{"a newer backup has turned up, which cannot be merged into a database that is in use; to get it, recover into another new one"}
	} else {
		base, err := b.readBase(ctx)
		if err == nil {
			removals, changes := differences(base, m, c.head.ExcludedItems > 0 && c.at.Name != r.Place)
			removals, late := moveLeaning(removals, changes)
			problems, err = b.apply(ctx, removals, slices.Values(changes), late...)
		}
		if err != nil {
			return fmt.Errorf("a newer backup has turned up, but cannot be merged yet: %w", err)
		}
	}
	b.Log.Info("a newer backup has turned up", "place", c.at.Name, "problems", problems)
	return b.remember(func(m *memory) {
		m.rebase(c)
		m.Recovery.Unmerged = c.head.Database
		m.Recovery.note(problems)
	})
}

// differences returns the steps from one manifest to another. With partial, a name that the later lacks may still exist.
func differences(base, later *manifest, partial bool) (removals, changes []*wire.Restoration) {
	was, firsts, stirred := base.byName(), map[int64][]byte{}, map[string]bool{}
	for node := range later.nodes() {
		old, step := was[string(node.Name)], &wire.Restoration{Node: node, Was: node, LinkTo: linkTo(node, firsts)}
		if old != nil && isKind(old, unix.S_IFDIR) == isKind(node, unix.S_IFDIR) {
			delete(was, string(node.Name))
			old.Elsewhere = node.Elsewhere
			if step.Was, old.Unsettled, old.Priority, old.Inode.Blocks = old, node.Unsettled, node.Priority, node.Inode.Blocks; old.Equals(node) && !isKind(node, unix.S_IFDIR) {
				continue
			}
		}
		changes, stirred[path.Dir(string(node.Name))] = append(changes, step), stirred[path.Dir(string(node.Name))] || !isKind(node, unix.S_IFDIR)
	}
	// Replacing a file moves its directory's time, which is then set back.
	changes = slices.DeleteFunc(changes, func(step *wire.Restoration) bool {
		return step.Was != step.Node && step.Was.Equals(step.Node) && !stirred[string(step.Node.Name)]
	})
	for node := range base.nodes() {
		if was[string(node.Name)] != nil && !partial {
			removals = append(removals, &wire.Restoration{Was: node})
		}
	}
	slices.Reverse(removals)
	return removals, changes
}

// moveLeaning links the new name of a leaning file to its old, since deleting that first would end its motifs. It returns
// apart the removals that must wait for that.
func moveLeaning(removals, changes []*wire.Restoration) (early, late []*wire.Restoration) {
	leaving, waits := map[int64]*wire.Node{}, map[string]bool{}
	for _, step := range removals {
		if step.Was.GetLeaning() && !step.Was.GetRetained() {
			leaving[step.Was.Item] = step.Was
		}
	}
	for _, step := range changes {
		if old := leaving[step.Node.Item]; old != nil && step.Node.GetLeaning() && !step.Node.GetRetained() && step.LinkTo == nil && step.Was == step.Node {
			step.LinkTo, old.Inode.Linked = old.Name, new(true) // the link moves its ctime
			for name := string(old.Name); name != "." && name != "/"; name = path.Dir(name) {
				waits[name] = true
			}
		}
	}
	for _, step := range removals {
		if waits[string(step.Was.Name)] {
			late = append(late, step)
		} else {
			early = append(early, step)
		}
	}
	return early, late
}

// apply takes steps in the order that they need, and makes them durable. It goes through steps twice.
func (b *Backups) apply(ctx context.Context, removals []*wire.Restoration, steps iter.Seq[*wire.Restoration], late ...*wire.Restoration) (problems []string, err error) {
	var made, directories []*wire.Restoration
	for step := range steps {
		if step.Node.Dossier != nil {
			made = append(made, step)
		} else if isKind(step.Node, unix.S_IFDIR) {
			directories = append(directories, &wire.Restoration{Node: step.Node, Finish: true})
			if step.Was != step.Node {
				directories[len(directories)-1].Was = step.Was
			}
		}
	}
	slices.Reverse(directories)
	err = b.Shim.Do(ctx, func(shim wire.Shim, _ []byte) error {
		restore := func(some []*wire.Restoration) error {
			said, err := shim.Restore(ctx, some)
			for _, problem := range said {
				if len(problems) < mostProblems && !slices.Contains(problems, problem) {
					problems = append(problems, problem)
				}
			}
			return err
		}
		err := inBatches(slices.Values(made), func(some []*wire.Restoration) error {
			nodes := make([]*wire.Node, len(some))
			for i, step := range some {
				nodes[i] = step.Node
			}
			return shim.RestoreMotifs(ctx, nodes)
		})
		for _, pass := range []iter.Seq[*wire.Restoration]{slices.Values(removals), steps, slices.Values(late), slices.Values(directories)} {
			if err == nil {
				err = inBatches(pass, restore)
			}
		}
		if err != nil {
			return err
		}
		return shim.Flush(ctx, true)
	})
	return problems, err
}

func inBatches(steps iter.Seq[*wire.Restoration], call func([]*wire.Restoration) error) error {
	var batch []*wire.Restoration
	bytes := 0
	for step := range steps {
		for _, node := range []*wire.Node{step.Node, step.Was} {
			if node != nil {
				bytes += weight(node)
			}
		}
		if batch = append(batch, step); len(batch) == stepsPerCall || bytes >= bytesPerCall {
			if err := call(batch); err != nil {
				return err
			}
			batch, bytes = nil, 0
		}
	}
	if len(batch) == 0 {
		return nil
	}
	return call(batch)
}
