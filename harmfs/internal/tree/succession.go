package tree

import (
	"maps"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/lineage"
)

// A motif follows its input through renames, except where a program puts a new version in the input's place:
// by renaming that over it, by exchanging the two, by renaming it to a backup first, or by deleting it first, as git does.

type place struct {
	dir  *Node
	name string
}

// A departure is a file that leaves a place, perhaps to an heir. With stays, it keeps a name elsewhere.
type departure struct {
	node, heir *Node
	from       place
	stays      bool
}

// A vacancy is a place that an input has just left. It is under Tree.mu.
type vacancy struct {
	node *Node
	at   time.Time
	// Only the same user may fill it, or in a directory that all can write to anyone could supply a command's input.
	// So it is with process, unless that is 0.
	user, process uint32
	deleted       bool
}

func (t *Tree) isInput(n *Node) bool { return n.kin.Load() != nil && t.Graph.Standing(n.id).Input }

// displaced returns what a rename does to the file that it replaces.
func (t *Tree) displaced(moved, other *Node, source, target place, flags uint) departure {
	switch {
	case other == nil || flags&unix.RENAME_NOREPLACE != 0:
		return departure{}
	case flags&unix.RENAME_EXCHANGE == 0:
		return departure{node: other, heir: moved, from: target}
	case t.isInput(moved) == t.isInput(other):
		return departure{}
	case t.isInput(other):
		return departure{node: other, heir: moved, from: target, stays: true}
	}
	return departure{node: moved, heir: other, from: source, stays: true}
}

// depart retains what the graph needs of a file. The caller then changes the names, and calls left.
func (t *Tree) depart(caller Caller, d departure) (left func(ok bool), err error) {
	n := d.node
	if n == nil || !n.isFile() {
		return func(bool) {}, nil
	}
	n.mu.Lock()
	if n.kin.Load() == nil {
		defer n.mu.Unlock()
		n.writing++ // so it cannot become an input just now
		return func(bool) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.writing--
			t.altered(n) // sync passes over a file that is busy, until it has news of it
		}, nil
	}
	needs, done, err := t.takeTurn(caller, n)
	if err != nil {
		n.mu.Unlock()
		return nil, err
	}
	names, _ := t.places(n)
	succeeded := d.heir != nil && d.heir.isFile() && (needs.Item || t.Graph.Standing(n.id).Made)
	if last := names == 1 && !d.stays; last && (needs.Item || needs.Content) {
		n.kin.Load().lastDir, err = d.from.dir, t.retain(n)
	} else if succeeded && needs.Content && names > 0 {
		t.hold(n)
		err = t.retainCopy(caller, n)
		t.unhold(n)
	}
	n.mu.Unlock()
	t.mu.Lock()
	name := path.Join(t.path(d.from.dir), d.from.name)
	t.mu.Unlock()
	if err == nil && succeeded {
		if err = t.bindHeir(d.heir); err == nil {
			err = t.Graph.NameHeir(n.id, d.heir.id, name)
		}
	}
	left = func(ok bool) {
		switch {
		case succeeded && ok:
			_ = t.SyncDir(d.from.dir) // if the disk fails here, a crash leaves the motifs with an input that is missing
			t.Graph.Inherit(n.id, d.heir.id, name, names <= 1)
		case succeeded:
			_ = t.Graph.NameHeir(n.id, 0, "")
		case ok && needs.Item && names == 1 && d.heir == nil:
			t.vacate(caller, d.from, vacancy{node: n, process: caller.process(), deleted: true})
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		done()
	}
	if err != nil {
		left(false)
	}
	return left, err
}

// bindHeir gives a file a durable identity, and takes away a hash that was only a hint. A share's is a seal too.
func (t *Tree) bindHeir(n *Node) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.kin.Load() != nil {
		return nil
	}
	if t.restat(n); n.damage == nil && !n.contracted() {
		if err := t.writeRecord(n, func(rec *backing.Record) { rec.Hashed = n.share != nil }); err != nil {
			return err
		}
		if err := t.syncRecord(n); err != nil {
			return err
		}
	}
	t.bind(n)
	t.tell(n)
	return nil
}

func (t *Tree) vacate(caller Caller, p place, v vacancy) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if v.at, v.user = time.Now(), caller.UID; len(t.vacancies)%256 == 255 {
		maps.DeleteFunc(t.vacancies, func(_ place, old vacancy) bool { return time.Since(old.at) > lineage.Grace })
	}
	t.vacancies[p] = v
}

// setAside takes note of an input that has been renamed as editors, sed and patch name their backups.
func (t *Tree) setAside(caller Caller, n *Node, from, to place) {
	switch {
	case from.dir != to.dir || !t.isInput(n):
	case to.name == from.name+"~":
		t.vacate(caller, from, vacancy{node: n})
	case strings.HasPrefix(to.name, from.name+"."):
		t.vacate(caller, from, vacancy{node: n, process: caller.process()})
	}
}

// arrive makes a file the heir of an input that has just left its place.
func (t *Tree) arrive(caller Caller, p place, n *Node) {
	if !t.anyKin.Load() || !n.isFile() {
		return
	}
	t.mu.Lock()
	v, vacant := t.vacancies[p]
	delete(t.vacancies, p)
	t.mu.Unlock()
	if !vacant || v.node == n || v.user != caller.UID || time.Since(v.at) > lineage.Grace || v.process != 0 && v.process != caller.process() || v.deleted && t.Graph.Asked(v.node.id, v.at) {
		return
	}
	if left, err := t.depart(caller, departure{node: v.node, heir: n, from: p, stays: true}); err == nil {
		left(true)
	}
}
