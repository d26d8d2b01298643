package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A backup keeps no history, so a store that has lost files, or is not the latest, must not replace one unasked.

// written is what a store remembers of its backups at a place, which may itself be out of reach.
type written struct {
	// Tried is the last number that it has begun to put there, and Number the last that it knows to have arrived.
	Tried  int64 `json:"tried"`
	Number int64 `json:"number"`
	// These are that one's.
	Items    int64 `json:"items"`
	Excluded int64 `json:"excluded_items"`
	Bytes    int64 `json:"bytes"`
	// Shrunk says that the store has lost files since, other than through a mount.
	Shrunk bool `json:"shrunk,omitempty"`
}

func writtenAs(h *wire.Head) written {
	return written{Tried: h.Number, Number: h.Number, Items: h.Items, Excluded: h.ExcludedItems, Bytes: h.Bytes}
}

func protected(cause string) error {
	return fmt.Errorf("the last backup is kept as it is, because %s. Run harmonium recover in a new volume to get it back, or harmonium backup now --replace to give it up", cause)
}

func (d *destination) hasHeadBy(author string) bool {
	return slices.ContainsFunc(d.heads, func(name string) bool { _, by, _ := parseHeadName(name); return by == author })
}

// checkLatest fails if a place has a backup that is more recent than the store. Once the store has its own there,
// another's does not count, so that two which are both alive can go on. Without foreign it never does. It needs the turn.
func (b *Backups) checkLatest(d *destination, foreign bool) error {
	m := &b.memory
	last, known := m.Written[d.Name]
	if !known {
		last.Tried = cmp.Or(m.FormerNumber, m.Number)
	}
	for _, name := range d.heads {
		switch number, author, _ := parseHeadName(name); {
		case number <= last.Tried:
		case author == m.Author && (known || number > m.Number):
			return protected("it is more recent than the store, which has been rolled back")
		case foreign && !d.hasHeadBy(m.Author) && (m.Recovery == nil || m.FormerNumber > 0): // an heir has recovered it
			return protected("it is more recent than the store, which is an old copy")
		}
	}
	return nil
}

// noteShrinking takes the store's mark for each place, where it lasts until the next backup. It needs the turn.
func (b *Backups) noteShrinking() error {
	if _, err := os.Lstat(b.Store.Shrunk()); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := b.remember(func(m *memory) {
		for place, last := range m.Written {
			last.Shrunk = last.Items > 0
			m.Written[place] = last
		}
	}); err != nil {
		return err
	}
	return os.Remove(b.Store.Shrunk())
}

// hasShrunk passes over a remote that has been emptied. It needs the turn.
func (b *Backups) hasShrunk(d *destination) bool {
	return b.memory.Written[d.Name].Shrunk && (d.peers != nil || len(d.heads) > 0)
}

// checkWhole fails if the store has lost files other than through a mount, until nine tenths are back.
func (r *round) checkWhole() error {
	vanished := r.Volume.Vanished(r.ctx) // by then the runtime has left its mark, if it is to
	if err := r.noteShrinking(); err != nil || r.replace {
		return err
	}
	was, is := r.memory.Written[r.d.Name], r.made.head
	excluded := max(0, is.ExcludedItems-was.Excluded)
	switch {
	case was.Items > 0 && vanished != nil:
		return fmt.Errorf("the last backup is kept as it is, because of %w", vanished)
	case r.hasShrunk(r.d) && (10*(is.Items+excluded) < 9*was.Items || 10*is.Bytes < 9*was.Bytes && excluded == 0):
		return protected(fmt.Sprintf("the store has lost files while it was not open (it has %d, and the backup %d)", is.Items, was.Items))
	}
	return nil
}

// CheckDisposable implements replication.System.
func (b *Backups) CheckDisposable(ctx context.Context, place string) error {
	b.follow()
	d := b.destinationAt(place)
	if d == nil || b.broken != nil {
		return b.broken
	}
	if d.Health().Connecting {
		d.Probe(ctx)
	}
	_ = b.load(ctx, d) // a remote that cannot be listed cannot be emptied either
	return cmp.Or(b.noteShrinking(), b.checkFreeing(d))
}

// checkFreeing fails if what the store takes for its garbage at a place may be part of a backup that must be kept. It
// needs the turn.
func (b *Backups) checkFreeing(d *destination) error {
	if err := b.checkLatest(d, d.peers != nil || d.ownsOther); err != nil || !b.hasShrunk(d) {
		return err
	}
	return protected("the store has lost files while it was not open")
}

// Supersede implements replication.System.
func (b *Backups) Supersede(ctx context.Context, place string) error {
	return b.inTurn(ctx, "backup", func(ctx context.Context) error {
		d := b.destinationAt(place)
		if d == nil {
			return fmt.Errorf("remote %q is not open; retry", place)
		}
		names, err := listHeads(ctx, d.Objects(), d.Directory())
		if err != nil || len(names) == 0 {
			return err
		} else if _, author, _ := parseHeadName(names[len(names)-1]); author == b.memory.Author {
			return nil
		} else if b.copiesAt(d) == 0 || b.memory.Recovery.isRestoring() {
			return fmt.Errorf("%s has another store's backup, which would be lost; first make this one's there, with harmonium backup start --to-remotes", d.Remote.Name())
		}
		if b.backUp(ctx, d, demanded); d.failure != nil {
			return fmt.Errorf("%s has another store's backup, and this one's cannot take its place: %w", d.Remote.Name(), d.failure)
		}
		return nil
	})
}

// CheckMerged fails while the lost device of a recovered database has, or may have, a newer backup than the one restored.
func (b *Backups) CheckMerged() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch r := b.memory.Recovery; {
	case r == nil || !b.Store.IsDatabase():
	case r.Unmerged:
		return errors.New("it has a newer backup than the one that was recovered; to get that, recover into another new database")
	case r.isOpen():
		return errors.New("a member that the recovery has not heard from may have a newer backup")
	}
	return nil
}
