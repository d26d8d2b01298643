package tree

import (
	"cmp"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// DiskBlock is the alignment that O_DIRECT needs on any disk.
const DiskBlock = 4096

var errRotten = refused{wire.Reason_DAMAGED, "it is damaged: its bytes have changed, and its size and time have not. " +
	"harmonium scrub repairs that; if you made the change in the store, touch the file instead"}

// vouched reports whether a resident file can have other bytes than those of its hash only through damage. It needs n.mu.
func (n *Node) vouched() bool {
	return n.rec != nil && n.rec.Hashed && !n.rec.Contracted && !n.isBusy() && (n.rec.Vouched || n.share != nil || n.sealed())
}

// atRest runs use on a resident file of a generation, which nobody can be writing.
func (t *Tree) atRest(item, generation int64, use func(*Node) error) error {
	return t.withItem(item, func(n *Node) error {
		return t.working(n, func() error {
			var st backing.Stat
			switch err := t.stat(n, &st); {
			case n.damage != nil:
				return n.damage
			case errors.Is(err, unix.ESTALE), err == nil && st.Nlink == 0:
				return errGone
			case err != nil:
				return err
			case n.writers > 0 || n.isBusy():
				return errOpen
			case n.contracted() || generation != t.generation(n):
				return errChanged
			}
			return use(n)
		})
	})
}

// Inspect is ReadItem for a file that may be pinned or being read. dst starts on a page, and has room to the end of its
// last block. The error is unix.EIO if the disk fails.
func (t *Tree) Inspect(item, generation, offset int64, dst []byte) (zeros int64, err error) {
	err = t.atRest(item, generation, func(n *Node) error {
		fd, err := t.descriptor(n, false)
		if err != nil {
			return err
		}
		if n.vouched() && int64(n.blocks)*512 >= n.size {
			if err := t.readDisk(n, offset, dst); !errors.Is(err, unix.EINVAL) {
				return err
			}
		}
		if n.vouched() {
			_ = unix.Fadvise(fd, offset, int64(len(dst)), unix.FADV_DONTNEED)
		}
		zeros, err = n.readWhole(fd, offset, dst)
		return err
	})
	return zeros, err
}

// readDisk goes past the page cache, and leaves that as it is. It fails with EINVAL where that cannot be done. It needs n.mu.
func (t *Tree) readDisk(n *Node, offset int64, dst []byte) error {
	return t.at(n, func(r backing.Ref) error {
		fd, err := t.modes.Open(r, unix.O_RDONLY|unix.O_DIRECT)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		got, err := unix.Pread(fd, dst[:min(cap(dst), (len(dst)+DiskBlock-1)&^(DiskBlock-1))], offset)
		if err == nil && got < len(dst) {
			return unix.EINVAL
		}
		return err
	})
}

// Vouch gives files the hashes of their proofs, and returns those that it could not. Their bytes are durable first.
func (t *Tree) Vouch(proofs []*wire.Proof) (refusals []*wire.Refusal, err error) {
	if err := t.syncAll(); err != nil {
		return nil, err
	}
	for _, proof := range proofs {
		err := t.atRest(proof.Item, proof.Generation, func(n *Node) error {
			switch {
			case len(proof.Hash) != len(object.Hash{}), n.vouched() && n.rec.Hash != [32]byte(proof.Hash):
				return errChanged
			case n.vouched():
				return nil
			case n.kin.Load() != nil: // its hash is a seal
				t.hold(n)
				defer t.unhold(n)
				return t.seal(t.Graph.Context(), n, false)
			}
			defer t.report(n)
			return t.writeRecord(n, func(rec *backing.Record) {
				rec.Noted = rec.Noted || !rec.Hashed || rec.Hash != [32]byte(proof.Hash)
				rec.Hashed, rec.Vouched, rec.Hash = true, true, [32]byte(proof.Hash)
			})
		})
		if err != nil {
			refusals = append(refusals, Refusal(proof.Item, err))
		}
	}
	return refusals, nil
}

// Mend writes the right bytes over a vouched file's.
func (t *Tree) Mend(item, generation, offset int64, right []byte) error {
	err := t.atRest(item, generation, func(n *Node) error {
		if !n.vouched() || offset < 0 || offset+int64(len(right)) > n.size {
			return errChanged
		}
		fd, err := t.descriptor(n, true)
		if err != nil {
			return err
		} else if _, err := unix.Fgetxattr(fd, capability, nil); err == nil {
			return errors.New("it has file capabilities, which writing to it would remove")
		}
		n.cached.Store(false)
		file := backing.Ref{FD: fd}
		err = t.modes.Widened(file, func() error { return errors.Join(backing.WriteAt(fd, right, offset), file.SetMtime(n.rec.Mtime)) })
		return cmp.Or(err, unix.Fsync(fd))
	})
	if t.mounted.Load() {
		t.kernel.Replaced(item)
	}
	return err
}
