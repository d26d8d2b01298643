package backup

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A backup keeps no history, so a store that has lost files, or is not the latest, must not replace one unasked.

// A loss of over half counts from so many files or bytes. Less is often a deletion just before an unmount.
const leastLostItems, leastLostBytes = 8, 64 << 20

// An outline is what a store remembers of a head.
type outline struct {
	Number   int64 `json:"number"`
	Items    int64 `json:"items"`
	Excluded int64 `json:"excluded_items"`
	Bytes    int64 `json:"bytes"`
}

func outlineOf(h *wire.Head) outline { return outline{h.Number, h.Items, h.ExcludedItems, h.Bytes} }

func protected(cause string) error {
	return fmt.Errorf("the last one is kept as it is, because %s. Run harmonium recover in a new volume to get it back, or harmonium backup now --replace to give it up", cause)
}

// checkLatest fails if a place has a backup that this store, or the one that it was copied from, has made in another life.
func (r *round) checkLatest() error {
	m, names := &r.memory, r.d.heads
	written, known := m.Written[r.d.Name]
	if !known {
		written.Number = cmp.Or(m.FormerNumber, m.Number)
	}
	own := slices.ContainsFunc(names, func(name string) bool { _, author, _ := parseHeadName(name); return author == m.Author })
	for _, name := range names {
		switch number, author, _ := parseHeadName(name); {
		case r.replace || number <= written.Number:
		case author == m.Author && (known || number > m.Number):
			return protected("it is more recent than the store, which has been rolled back")
		case author == m.Former && !own:
			return protected("it is more recent than the store, which is an old copy")
		}
	}
	return nil
}

// checkWhole fails if the store seems to have lost files other than through a mount.
func (r *round) checkWhole() error {
	was, is := r.memory.Written[r.d.Name], outlineOf(r.made.head)
	if r.last != nil && r.last.head.Number >= was.Number {
		was = outlineOf(r.last.head)
	}
	if r.replace || was.Items == 0 {
		return nil
	} else if err := r.Volume.Vanished(r.ctx); err != nil {
		return fmt.Errorf("the last one is kept as it is, because of %w", err)
	} else if !r.followed[r.d.Name] && is.isMuchLessThan(was) {
		return protected(fmt.Sprintf("over half of it is gone from the store (it has %d files, and the store %d)", was.Items, is.Items))
	}
	return nil
}

func (o outline) isMuchLessThan(was outline) bool {
	had, has := was.Items+was.Excluded, o.Items+o.Excluded
	return 2*has < had && (has == 0 || had-has >= leastLostItems) ||
		2*o.Bytes < was.Bytes && was.Bytes-o.Bytes >= leastLostBytes && o.Excluded <= was.Excluded
}

// Supersede implements replication.System.
func (b *Backups) Supersede(ctx context.Context, place string) error {
	return b.inTurn(ctx, "backup", func(ctx context.Context) error {
		i := slices.IndexFunc(b.destinations, func(d *destination) bool { return d.Name == place })
		if i < 0 {
			return fmt.Errorf("remote %q is not open; retry", place)
		}
		d := b.destinations[i]
		names, err := listHeads(ctx, d.Objects(), d.Directory())
		if err != nil || len(names) == 0 {
			return err
		} else if _, author, _ := parseHeadName(names[len(names)-1]); author == b.memory.Author {
			return nil
		} else if b.copiesAt(d) == 0 || b.memory.Recovery.isRestoring() {
			return fmt.Errorf("%s has another store's backup, which would be lost; first make this one's there, with harmonium backup start", d.Remote.Name())
		}
		if b.backUp(ctx, d, demanded); d.failure != nil {
			return fmt.Errorf("%s has another store's backup, and this one's cannot take its place: %w", d.Remote.Name(), d.failure)
		}
		return nil
	})
}
