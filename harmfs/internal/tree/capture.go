package tree

import (
	"bytes"
	"errors"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// timeGrain is how soon after one change another may leave a file's times as they are.
const timeGrain = time.Second

// Edition changes whenever a capture might.
func (t *Tree) Edition() int64 { return t.edition.Load() + t.Graph.Edition() }

type child struct {
	name string
	node *Node
}

// A Capture is the volume's names at one moment, so that a file that is moved meanwhile is not missed.
// It is not safe for concurrent use.
type Capture struct {
	tree     *Tree
	children map[*Node][]child
	// pending has whole paths, the next last.
	pending []child
}

// Capture takes the names as they are now.
func (t *Tree) Capture() (*Capture, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if done, failure := t.scanState(); failure != nil {
		return nil, failure
	} else if !done {
		return nil, errors.New("the volume is still being read")
	}
	c := &Capture{tree: t, children: map[*Node][]child{}}
	if retained := t.retained.Load(); retained != nil {
		for _, l := range retained.dir.names {
			if t.shown(l.node) == 0 {
				c.pending = append(c.pending, child{"/" + strconv.FormatInt(l.node.id, 16), l.node})
			}
		}
		lastFirst(c.pending)
	}
	c.pending = append(c.pending, child{".", t.root})
	for dirs := []*Node{t.root}; len(dirs) > 0; dirs = dirs[1:] {
		children := make([]child, 0, len(dirs[0].dir.names))
		for name, l := range dirs[0].dir.names {
			if children = append(children, child{name, l.node}); l.node.dir != nil {
				dirs = append(dirs, l.node)
			}
		}
		c.children[dirs[0]] = children
	}
	return c, nil
}

func lastFirst(children []child) {
	slices.SortFunc(children, func(a, b child) int { return strings.Compare(b.name, a.name) })
}

// Next returns a page of nodes, which is empty at the end.
func (c *Capture) Next() (page []*wire.Node) {
	for bytes := 0; len(c.pending) > 0 && len(page) < entriesPerPage && bytes < bytesPerPage; {
		next := c.pending[len(c.pending)-1]
		c.pending = c.pending[:len(c.pending)-1]
		node := c.tree.portray(next.name, next.node)
		children := c.children[next.node]
		if node == nil && len(children) > 0 { // what was in it may have been moved out
			node = &wire.Node{Name: []byte(next.name), Inode: &wire.Inode{Mode: unix.S_IFDIR | 0o700, UID: int32(os.Geteuid()), Gid: int32(os.Getegid())}}
		} else if node == nil { // a new version may have been saved over it
			node = c.tree.Recapture(next.name)
		}
		if node == nil {
			continue
		}
		delete(c.children, next.node)
		lastFirst(children)
		for _, inner := range children {
			c.pending = append(c.pending, child{path.Join(next.name, inner.name), inner.node})
		}
		page, bytes = append(page, node), bytes+len(node.Name)*(1+len(node.OtherNames))+len(node.Dossier)+len(node.Data)
		for _, a := range node.Inode.Attributes {
			bytes += len(a.Name) + len(a.Value)
		}
	}
	return page
}

// Recapture describes what is under a name now, or returns nil.
func (t *Tree) Recapture(name string) *wire.Node {
	n, _ := t.resolve(name)
	if digits, retained := strings.CutPrefix(name, "/"); retained {
		item, _ := strconv.ParseInt(digits, 16, 64)
		n = t.Node(item)
	}
	if n == nil {
		return nil
	}
	return t.portray(name, n)
}

// portray returns nil for a node that has been deleted.
func (t *Tree) portray(name string, n *Node) *wire.Node {
	n.mu.Lock()
	defer n.mu.Unlock()
	t.reassess(n)
	names, retained := t.places(n)
	if names == 0 && !retained && n != t.root || names == 0 && retained != strings.HasPrefix(name, "/") {
		return nil
	}
	node := &wire.Node{Name: []byte(name), Item: n.id, Inode: &wire.Inode{Mode: int32(n.kind)}, Retained: flag(strings.HasPrefix(name, "/"))}
	err := t.portrayInode(n, node)
	if names > 1 {
		node.Inode.Linked, node.OtherNames = new(true), t.Names([]int64{n.id})[n.id]
	}
	if err == nil && n.isFile() {
		err = t.portrayContent(n, node)
	}
	if err != nil {
		node.Damage = new(err.Error())
	}
	return node
}

func flag(set bool) *bool {
	if set {
		return &set
	}
	return nil
}

func (t *Tree) portrayInode(n *Node, node *wire.Node) error {
	var st backing.Stat
	if err := t.stat(n, &st); err != nil {
		return err
	}
	inode := node.Inode
	inode.Mode, inode.UID, inode.Gid = int32(st.Mode), int32(st.Uid), int32(st.Gid)
	inode.MtimeSeconds, inode.MtimeNanoseconds, inode.Pinned = st.Mtime.Sec, int32(st.Mtime.Nsec), flag(n.rec != nil && n.rec.Pinned)
	switch n.kind {
	case unix.S_IFREG:
		node.Size, inode.Ctime, inode.Blocks = int64(st.Size), nanoseconds(st.Ctime), int64(st.Blocks)
	case unix.S_IFCHR, unix.S_IFBLK:
		inode.Device = new(int64(unix.Mkdev(st.Rdev_major, st.Rdev_minor)))
	}
	return t.at(n, func(r backing.Ref) (err error) {
		if n.kind == unix.S_IFLNK {
			node.Data, err = r.Readlink()
		}
		if err == nil {
			inode.Attributes, err = t.attributes(r)
		}
		return err
	})
}

// attributes returns the extended attributes that programs see, in order.
func (t *Tree) attributes(r backing.Ref) (all []*wire.Attribute, err error) {
	stored, err := r.ListXattrs()
	if stored = slices.DeleteFunc(stored, func(name string) bool { return name == backing.RecordName }); err != nil || len(stored) == 0 {
		return nil, err
	}
	slices.Sort(stored)
	buffer := t.buffers.Get().(*[smallFile + 1]byte) // no value is longer than 64 KiB
	defer t.buffers.Put(buffer)
	read := func() error {
		all = nil
		for _, name := range stored {
			length, err := r.GetXattr(name, buffer[:64<<10])
			if err != nil {
				return err
			}
			name, _ = backing.ShownName(name)
			all = append(all, &wire.Attribute{Name: []byte(name), Value: bytes.Clone(buffer[:length])})
		}
		return nil
	}
	if err = read(); errors.Is(err, unix.EACCES) {
		err = t.modes.Widened(r, read)
	}
	return all, err
}

func (t *Tree) portrayContent(n *Node, node *wire.Node) (err error) {
	if n.damage != nil {
		return n.damage
	}
	leaning := n.contracted() && n.rec.Leaning && (!n.whole() || !n.rec.Hashed)
	node.Leaning, node.Absent = flag(leaning), flag(!n.whole())
	if n.rec != nil && n.rec.Hashed && (n.size > 0 || leaning) && (n.contracted() || n.proven || n.vouched() || n.sealed() || n.share != nil) {
		node.Hash = bytes.Clone(n.rec.Hash[:])
	} else {
		node.Unsettled = flag(n.writers > 0 || n.mappedWritable || time.Since(time.Unix(0, node.Inode.Ctime)) < timeGrain)
		if n.writers == 0 && !n.isBusy() && n.kin.Load() == nil {
			node.Generation = new(t.generation(n))
		}
	}
	if n.kin.Load() != nil {
		if node.Dossier, err = t.Graph.Dossier(n.id); !leaning {
			return nil // its bytes matter more
		}
	}
	return err
}

// ReadCaptured fills dst from a resident file that is still as the node says. If all of that is a hole, it returns the
// hole's length instead.
func (t *Tree) ReadCaptured(node *wire.Node, offset int64, dst []byte) (zeros int64, err error) {
	err = t.withItem(node.Item, func(n *Node) error {
		return t.working(n, func() error {
			if n.damage != nil || !n.whole() {
				return errChanged
			}
			fd, err := t.descriptor(n, false)
			if err == nil {
				zeros, err = n.readWhole(fd, offset, dst)
			}
			var st backing.Stat
			if err == nil {
				err = t.stat(n, &st)
			}
			if err == nil && (!isAsPortrayed(node, &st) || nanoseconds(st.Ctime) != node.Inode.Ctime) {
				return errChanged
			}
			return err
		})
	})
	return zeros, err
}

func mtimeOf(inode *wire.Inode) unix.StatxTimestamp {
	return unix.StatxTimestamp{Sec: inode.MtimeSeconds, Nsec: uint32(inode.MtimeNanoseconds)}
}

func isAsPortrayed(node *wire.Node, st *backing.Stat) bool {
	return node.Inode != nil && int32(st.Mode) == node.Inode.Mode && st.Mtime == mtimeOf(node.Inode) && (st.Mode&unix.S_IFMT != unix.S_IFREG || int64(st.Size) == node.Size)
}
