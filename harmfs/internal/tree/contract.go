package tree

import (
	"bytes"
	"cmp"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// refused is an error that the runtime can act on.
type refused struct {
	reason  wire.Reason
	message string
}

func (r refused) Error() string { return r.message }

var (
	errOpen    = refused{wire.Reason_OPEN, "it is open or mapped"}
	errChanged = refused{wire.Reason_CHANGED, "it changed meanwhile"}
	errPinned  = refused{wire.Reason_PINNED, "it is pinned"}
	errGone    = refused{wire.Reason_GONE, "it has been deleted"}
)

// Refusal words an error about an item for the runtime.
func Refusal(item int64, err error) *wire.Refusal {
	r, ok := errors.AsType[refused](err)
	if !ok {
		r = refused{wire.Reason_FAILED, err.Error()}
	}
	if disk.IsFull(err) {
		r.reason = wire.Reason_NO_ROOM
	}
	return &wire.Refusal{Item: item, Reason: r.reason, Message: r.message}
}

// withItem runs use on a regular file, under its lock.
func (t *Tree) withItem(item int64, use func(*Node) error) error {
	n := t.Node(item)
	if n == nil || !n.isFile() {
		return errGone
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	return use(n)
}

// withHeld also holds the file, so use may release n.mu.
func (t *Tree) withHeld(item int64, use func(*Node) error) error {
	return t.withItem(item, func(n *Node) error {
		t.hold(n)
		defer t.unhold(n)
		return use(n)
	})
}

func (t *Tree) generation(n *Node) int64 { return max(t.epoch.Load(), n.generation) }

// contractible opens a file that the caller alone holds, and checks that nothing stands in the way of dropping its
// bytes. It needs n.mu.
func (t *Tree) contractible(n *Node, generation int64, write bool) (int, error) {
	if n.damage != nil {
		return none, n.damage
	}
	t.mu.Lock()
	links, pinned := len(n.links), t.isPinned(n)
	t.mu.Unlock()
	switch {
	case links == 0:
		return none, errGone
	case n.holds > 1:
		return none, errOpen
	case pinned:
		return none, errPinned
	}
	fd, err := t.descriptor(n, write)
	if err != nil {
		return none, err
	}
	if backing.Shared(fd) {
		return none, errOpen
	}
	var st backing.Stat
	switch err := t.stat(n, &st); {
	case err != nil:
		return none, err
	case generation != t.generation(n):
		return none, errChanged
	case int(st.Nlink) > links:
		return none, errors.New("it has a hard link outside the volume, which would lose its bytes; remove that link")
	}
	return fd, nil
}

// working runs use on an item that it holds only under the item's lock, which is no news to the runtime.
func (t *Tree) working(n *Node, use func() error) error {
	n.holds++
	defer func() {
		if n.holds--; n.holds == 0 {
			n.letGo()
		}
	}()
	return use()
}

// ReadItem fills dst from a closed, resident item. If all of that is a hole, it returns the hole's length instead.
func (t *Tree) ReadItem(item, generation, offset int64, dst []byte) (zeros int64, err error) {
	err = t.withItem(item, func(n *Node) error {
		return t.working(n, func() error {
			fd, err := t.contractible(n, generation, false)
			if err != nil {
				return err
			}
			zeros, err = n.readWhole(fd, offset, dst)
			return err
		})
	})
	return zeros, err
}

// WillRead has the kernel begin to read the first chunk of each item.
func (t *Tree) WillRead(items []int64) {
	for _, item := range items {
		_ = t.withItem(item, func(n *Node) error { // ReadItem meets any failure again
			return t.working(n, func() error {
				fd, err := t.descriptor(n, false)
				if err != nil {
					return err
				}
				return unix.Fadvise(fd, 0, object.ChunkSize, unix.FADV_WILLNEED)
			})
		})
	}
}

// readWhole fills all of dst, or returns the length of a hole that covers it. It needs n.mu.
func (n *Node) readWhole(fd int, offset int64, dst []byte) (zeros int64, err error) {
	if !n.whole() || offset < 0 || offset+int64(len(dst)) > n.size {
		return 0, errChanged
	}
	if int64(n.blocks)*512 < n.size {
		data, err := unix.Seek(fd, offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			data, err = n.size, nil
		}
		if err == nil && data >= offset+int64(len(dst)) {
			return data - offset, nil
		}
	}
	got, err := backing.ReadAt(fd, dst, offset)
	if err == nil && got < len(dst) {
		return 0, errChanged
	}
	return 0, err
}

// Contract drops the bytes of the proven items, and returns those whose bytes it kept.
//
// First the files are made durable, because a placeholder's size is its inode's, and the size on disk lags behind
// unsynced writes. Then all the records are, before any hole is punched. In between, each file is a placeholder that
// has all its bytes, just as after an expansion, so a program can open it, and it then stays.
func (t *Tree) Contract(proofs []*wire.Proof) []*wire.Refusal {
	var refusals []*wire.Refusal
	var files []snapshot
	proofOf := map[*Node]*wire.Proof{}
	for _, proof := range proofs {
		err := t.withItem(proof.Item, func(n *Node) error {
			files, proofOf[n] = append(files, snapshot{node: n, fill: n.fill}), proof
			return nil
		})
		if err != nil {
			refusals = append(refusals, Refusal(proof.Item, err))
		}
	}
	for _, step := range []func(*Node, *wire.Proof) error{t.markContracted, t.punch} {
		var next []snapshot
		results := t.durably(files, func(n *Node) error {
			err := t.working(n, func() error { return step(n, proofOf[n]) })
			if err == nil && (n.fill != nil || n.kin.Load() != nil) {
				next = append(next, snapshot{node: n, fill: n.fill})
			}
			return err
		})
		for i, err := range results {
			if n := files[i].node; err != nil {
				refusals = append(refusals, Refusal(n.id, err))
				t.unsettle(n)
			}
		}
		files = next
	}
	return refusals
}

func (t *Tree) markContracted(n *Node, proof *wire.Proof) error {
	fd, err := t.contractible(n, proof.Generation, false)
	if err != nil {
		return err
	}
	if _, err := unix.Fgetxattr(fd, capability, nil); err == nil && !n.contracted() {
		return errors.New("it has file capabilities, which expanding it would remove")
	}
	resident, k := !n.contracted(), n.kin.Load()
	if k != nil && k.turn != nil || n.writing > 0 {
		return errOpen
	}
	switch {
	case proof.Leaning:
		err = t.markLeaning(n)
	case n.vouched() && !bytes.Equal(proof.Hash, n.rec.Hash[:]):
		return errRotten
	case len(proof.Hash) != len(object.Hash{}) || (!resident || n.sealed() || n.share != nil) && n.rec.Hash != [32]byte(proof.Hash):
		return errors.New("the proof is of other content than its record")
	case resident || n.rec.Leaning:
		err = t.writeRecord(n, func(rec *backing.Record) {
			rec.Contracted, rec.Leaning, rec.Hashed, rec.Hash = true, false, true, [32]byte(proof.Hash)
		})
	}
	if err == nil && resident {
		n.fill, n.proven = &fill{}, true
	}
	if k != nil && err == nil {
		k.dirty, k.making = false, k.making && !n.rec.Hashed
	}
	t.tell(n)
	t.report(n)
	return err
}

func (t *Tree) punch(n *Node, proof *wire.Proof) error {
	fd, err := t.contractible(n, proof.Generation, true)
	if err != nil {
		return err
	}
	if !n.contracted() {
		return errChanged
	}
	if err := t.stopLeaning(n); err != nil {
		return err
	}
	file := backing.Ref{FD: fd}
	err = t.modes.Widened(file, func() error {
		n.distrust()                                                            // the call may fail half-way
		return cmp.Or(backing.Punch(fd, 0, n.size), unix.Ftruncate(fd, n.size)) // that frees what is allocated past the end
	})
	if err == nil {
		n.fill = nil
		n.cached.Store(false)
		n.mapped, n.mappedWritable = false, false
		_ = file.SetMtime(n.rec.Mtime) // for those who look in the store; programs see the record's
	}
	t.restat(n)
	t.tell(n)
	t.report(n)
	return err
}
