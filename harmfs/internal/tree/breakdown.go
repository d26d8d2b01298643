package tree

import (
	"cmp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A portion is wire.Portion before it is known to be on the page.
type portion struct {
	link
	states [wire.State_CONTRACTED + 1]wire.Tally
}

func (p *portion) add(state wire.State, t wire.Tally) {
	sum := &p.states[state]
	sum.Items, sum.LogicalBytes, sum.DiskBytes = sum.Items+t.Items, sum.LogicalBytes+t.LogicalBytes, sum.DiskBytes+t.DiskBytes
}

func (p *portion) total() (size, onDisk int64) {
	for i := range p.states {
		size, onDisk = size+p.states[i].LogicalBytes, onDisk+p.states[i].DiskBytes
	}
	return size, onDisk
}

func (t *Tree) portrayPortion(p *portion) *wire.Portion {
	t.mu.Lock()
	defer t.mu.Unlock()
	told := &wire.Portion{Name: []byte(p.name), Directory: p.node.dir != nil, Pinned: t.isPinned(p.node), States: map[wire.State]*wire.Tally{}}
	for state := wire.State_RESIDENT; state <= wire.State_CONTRACTED; state++ {
		told.States[state] = &p.states[state]
	}
	return told
}

// BreakDown sums the files below each name in a directory. A file with several names counts once in each sum.
func (t *Tree) BreakDown(q *wire.Question) (*wire.Breakdown, error) {
	dir, err := t.resolve(string(q.Name))
	if err != nil {
		return nil, err
	} else if dir.dir == nil {
		return nil, unix.ENOTDIR
	}
	children, err := t.children(dir)
	if err != nil {
		return nil, err
	}
	whole, part := portion{link: link{name: string(q.Name), node: dir}}, strings.ToLower(q.Part)
	var portions []*portion
	countedIn := map[*Node]*portion{}
	for _, l := range children {
		p := &portion{link: l}
		_ = t.below(l.node, func(n *Node) error { // status tells of a directory that cannot be read
			if state, tally, linked := t.weigh(n); tally.Items > 0 && countedIn[n] != p {
				if p.add(state, tally); countedIn[n] == nil {
					whole.add(state, tally)
				}
				if linked {
					countedIn[n] = p
				}
			}
			return nil
		})
		if (l.node.dir != nil || l.node.isFile()) && strings.Contains(strings.ToLower(l.name), part) {
			portions = append(portions, p)
		}
	}
	slices.SortFunc(portions, func(a, b *portion) int {
		aSize, aDisk := a.total()
		bSize, bDisk := b.total()
		if q.ByDisk && aDisk != bDisk {
			return cmp.Compare(bDisk, aDisk)
		}
		return cmp.Or(cmp.Compare(bSize, aSize), strings.Compare(a.name, b.name))
	})
	b := &wire.Breakdown{Whole: t.portrayPortion(&whole), Count: int32(len(portions))}
	portions = portions[min(max(int(q.Offset), 0), len(portions)):]
	for _, p := range portions[:min(max(int(q.Limit), 0), entriesPerPage, len(portions))] {
		b.Page = append(b.Page, t.portrayPortion(p))
	}
	return b, nil
}

// weigh gives an empty tally for what is no item. linked says that the file has other names.
func (t *Tree) weigh(n *Node) (state wire.State, tally wire.Tally, linked bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	item := t.describe(n)
	if item == nil {
		return 0, tally, false
	}
	names, _ := t.places(n)
	return item.State, wire.Tally{Items: 1, LogicalBytes: item.Size, DiskBytes: item.DiskBytes}, names > 1
}
