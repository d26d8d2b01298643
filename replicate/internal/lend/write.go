package lend

import (
	"bytes"
	"context"
	"errors"
	"path"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// change runs do, which alters the disk.
func (l *Lender) change(do func() error) error {
	l.writing.Lock()
	defer l.Changed()
	defer l.writing.Unlock()
	return do()
}

// Recount comes after any change of a shelf.
func (l *Lender) Recount(owner group.ID) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.shelves, owner)
	l.changes++
}

// mayHold needs writing.
func (l *Lender) mayHold(owner group.ID, at string) error {
	l.mu.Lock()
	leaving := l.leaving
	l.mu.Unlock()
	switch {
	case leaving:
		return link.Refusef("it is leaving the group")
	case l.giving[at]:
		return link.Refusef("it is handing that object on")
	case owner != l.Group.Self && l.Space().Lends == 0:
		return link.Refusef("it lends no disk")
	}
	return nil
}

// makeRoom needs writing.
func (l *Lender) makeRoom(owner group.ID, bytes int64) error {
	own := owner == l.Group.Self
	l.evict(func() bool { return l.room(own) >= bytes })
	if room := l.room(own); room < bytes {
		return link.Refusef("it has room for %s more", size.Format(max(room, 0)))
	}
	return nil
}

// makeDir needs writing.
func (l *Lender) makeDir(ctx context.Context, dir string) error {
	if _, err := l.Disk.Stat(ctx, dir); !errors.Is(err, objstore.ErrNotFound) {
		return err
	}
	err := l.Disk.MakeDir(ctx, dir)
	if info, _ := l.Disk.Stat(ctx, dir); err == nil {
		l.used.Add(info.DiskBytes)
	}
	return err
}

// MakeDir prepares a directory on an owner's shelf.
func (l *Lender) MakeDir(ctx context.Context, owner group.ID, dir string) error {
	return l.change(func() error {
		at, err := l.place(owner, dir)
		if err == nil {
			err = l.makeRoom(owner, 2*block)
		}
		for _, dir := range []string{owner, at} {
			if err == nil {
				err = l.makeDir(ctx, dir)
			}
		}
		return err
	})
}

// Put stores an object durably: as a hold, or as a lease with a term. Only its owner can replace it, unless it is damaged.
func (l *Lender) Put(ctx context.Context, caller, owner group.ID, name string, data []byte, term time.Duration) error {
	return l.change(func() error {
		if err := l.put(ctx, caller, owner, name, data, term); err != nil || caller == owner {
			return err
		}
		return l.passToHeirs(ctx, owner, name)
	})
}

func (l *Lender) put(ctx context.Context, caller, owner group.ID, name string, data []byte, term time.Duration) error {
	at, err := l.place(owner, name)
	if err == nil {
		err = l.mayHold(owner, at)
	}
	if err != nil {
		return err
	}
	defer l.Recount(owner)
	old, wasLease, err := l.readWhole(ctx, at)
	exists, lease := err == nil, term > 0 && (err != nil || wasLease)
	if lease && l.Term(owner) < term/2 {
		if err := l.Renew(owner, term); err != nil {
			return err
		}
	}
	switch {
	case !exists && !errors.Is(err, objstore.ErrNotFound):
		return err
	case exists && bytes.Equal(old, data) && lease:
		return nil
	case exists && bytes.Equal(old, data):
		return l.secure(owner, path.Dir(at), map[string]bool{at: wasLease})
	case exists && caller != owner && (Intact(name, old) || !Intact(name, data)):
		return link.Refusef("it has another object of that name")
	}
	if err = l.makeRoom(owner, (int64(len(data)-len(old))+2*block-1)/block*block); err == nil {
		err = l.makeDir(ctx, owner)
	}
	if err == nil {
		err = l.Disk.Put(ctx, spelled(at, lease), data, nil)
	}
	if err == nil && exists && wasLease && !lease {
		err = l.remove(at + leaseSuffix)
	}
	if info, missing := l.Disk.Stat(ctx, spelled(at, lease)); exists {
		l.used.Store(l.Disk.Usage())
	} else if missing == nil {
		l.used.Add(info.DiskBytes)
	}
	return err
}

// secure makes objects in one directory durable holds. isLease says which are not yet holds. It needs writing.
func (l *Lender) secure(owner group.ID, dir string, isLease map[string]bool) error {
	defer l.Recount(owner)
	links := map[string]string{}
	for at, lease := range isLease {
		if lease {
			links[at] = at + leaseSuffix
		}
	}
	err := l.Disk.Link(dir, links)
	for _, lease := range links {
		if err == nil {
			err = l.remove(lease)
		}
	}
	return err
}

func (l *Lender) remove(path string) error {
	freed, err := l.Disk.Remove(path)
	l.used.Add(-freed)
	return err
}

// Hold makes an owner's leases into holds, and returns the names on which it has no hold that it means to keep.
func (l *Lender) Hold(ctx context.Context, owner group.ID, names []string) (lacking []string, err error) {
	lacking = []string{}
	err = l.change(func() error {
		isLease := map[string]bool{}
		for _, name := range names {
			object, err := l.Stat(ctx, owner, name)
			if at := owner + "/" + name; err != nil || strings.Contains(name, "/") || object.Lease && l.mayHold(owner, at) != nil {
				lacking = append(lacking, name)
			} else {
				isLease[at] = object.Lease
			}
		}
		if len(isLease) == 0 {
			return nil
		}
		return l.secure(owner, owner, isLease)
	})
	return lacking, err
}

// Release deletes an owner's objects.
func (l *Lender) Release(owner group.ID, names []string, leasesOnly bool) error {
	return l.change(func() error {
		defer l.Recount(owner)
		for _, name := range names {
			at, err := l.place(owner, name)
			if err == nil {
				err = l.remove(at + leaseSuffix)
			}
			if err == nil && !leasesOnly {
				err = l.remove(at)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}
