package lend

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// summaryLasts bounds how long a change behind the lender's back goes unnoticed.
const summaryLasts = time.Hour

// Summary is what is at the top of one shelf.
type Summary struct {
	// Digest is the XOR of the objects' marks.
	Digest       int64
	Held, Leased int64
	madeAt       time.Time
}

// Mark is the part of a digest that comes from an object's name.
func Mark(name string) int64 {
	hash := object.Sum([]byte(name))
	return int64(binary.LittleEndian.Uint64(hash[:]))
}

// Marked is an object's part of a digest.
func Marked(mark, size int64, lease bool) int64 {
	if lease {
		mark = ^mark
	}
	return (mark + size) * (mark | 1)
}

// List returns the objects in a directory of a shelf, in order.
func (l *Lender) List(ctx context.Context, owner group.ID, dir string) ([]*peerwire.Object, error) {
	at := owner
	if dir != "" {
		var err error
		if at, err = l.place(owner, dir); err != nil {
			return nil, err
		}
	}
	infos, err := l.Disk.List(ctx, at)
	if err != nil && (dir != "" || !errors.Is(err, objstore.ErrNotFound)) {
		return nil, err
	}
	objects := []*peerwire.Object{}
	for _, info := range infos {
		if name, lease := strings.CutSuffix(info.Name, leaseSuffix); !strings.HasSuffix(name, objstore.PartSuffix) {
			objects = append(objects, &peerwire.Object{Name: name, Size: info.Size, Lease: lease})
		}
	}
	slices.SortFunc(objects, func(a, b *peerwire.Object) int {
		if a.Name == b.Name { // a crash has left both, and the hold counts
			return strings.Compare(spelled("", a.Lease), spelled("", b.Lease))
		}
		return strings.Compare(a.Name, b.Name)
	})
	return slices.CompactFunc(objects, func(a, b *peerwire.Object) bool { return a.Name == b.Name }), nil
}

// Summary sums up a shelf.
func (l *Lender) Summary(owner group.ID) Summary {
	l.mu.Lock()
	s, known := l.shelves[owner]
	changes := l.changes
	l.mu.Unlock()
	if known && l.Group.Now().Sub(s.madeAt).Abs() < summaryLasts {
		return s
	}
	objects, err := l.List(context.Background(), owner, "")
	s = Summary{madeAt: l.Group.Now()}
	for _, o := range objects {
		if s.Digest ^= Marked(Mark(o.Name), o.Size, o.Lease); o.Lease {
			s.Leased += o.Size
		} else {
			s.Held += o.Size
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil && changes == l.changes {
		l.shelves[owner] = s
	}
	return s
}
