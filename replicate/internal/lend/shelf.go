package lend

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// mostObjects bounds a listing.
	mostObjects = 1 << 22
	sampleBytes = 32
)

// Shelf is what one member keeps for one owner. It implements objstore.Store.
type Shelf struct {
	Group  *group.Group
	Device group.ID
	// Owner is empty for this device.
	Owner group.ID
	// Term makes what is put a lease.
	Term time.Duration
	// Stall is link.Stall if it is 0.
	Stall time.Duration
}

// Call makes calls to the member.
func (s Shelf) Call(ctx context.Context, calls func(*link.Client) error) error {
	return s.Group.Call(ctx, s.Device, cmp.Or(s.Stall, link.Stall), calls)
}

func (s Shelf) timed(ctx context.Context, bytes int, calls func(*link.Client) error) error {
	return s.Call(ctx, func(c *link.Client) error {
		began := s.Group.Now()
		err := calls(c)
		if err == nil {
			s.Group.Transferred(s.Device, bytes, s.Group.Now().Sub(began))
		}
		return err
	})
}

// Seconds is a term as it travels.
func Seconds(term time.Duration) int64 { return int64((term + time.Second - 1) / time.Second) }

// MakeDir implements objstore.Store.
func (s Shelf) MakeDir(ctx context.Context, dir string) error {
	return s.Call(ctx, func(c *link.Client) error { return c.MakeDir(ctx, dir) })
}

// Put implements objstore.Store.
func (s Shelf) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	return s.timed(ctx, len(data), func(c *link.Client) error {
		c.Attach(data, pace)
		return c.Put(ctx, s.Owner, name, Seconds(s.Term))
	})
}

// Deliver is Put that does not take the member's word: it reads a part back, from a place that the member cannot foresee.
func (s Shelf) Deliver(ctx context.Context, name string, data []byte) error {
	if err := s.Put(ctx, name, data, nil); err != nil || len(data) == 0 {
		return err
	}
	var random [4]byte
	_, _ = io.ReadFull(s.Group.Random, random[:]) // any place will do
	sample := make([]byte, min(sampleBytes, len(data)))
	offset := int(binary.LittleEndian.Uint32(random[:])>>1) % (len(data) - len(sample) + 1)
	err := s.Get(ctx, name, int64(offset), sample, nil)
	if err == nil && !bytes.Equal(sample, data[offset:][:len(sample)]) || errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) {
		return link.Refusef("it does not have what it said that it had stored")
	}
	return err
}

// Get implements objstore.Store.
func (s Shelf) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	return s.timed(ctx, len(dst), func(c *link.Client) error {
		if err := c.Get(ctx, s.Owner, name, offset, int32(len(dst))); err != nil {
			return err
		}
		return c.Receive(dst, pace)
	})
}

// Stat implements objstore.Store.
func (s Shelf) Stat(ctx context.Context, name string) (info objstore.Info, err error) {
	err = s.Call(ctx, func(c *link.Client) error {
		object, err := c.Stat(ctx, s.Owner, name)
		if err == nil {
			info = objstore.Info{Name: name, Size: object.Size, DiskBytes: object.Size}
		}
		return err
	})
	return info, err
}

// Objects lists a directory of the shelf. "" is its top.
func (s Shelf) Objects(ctx context.Context, dir string) (all []*peerwire.Object, err error) {
	err = s.Call(ctx, func(c *link.Client) error {
		all = nil
		for after, short := "", false; !short; {
			page, err := c.Objects(ctx, dir, after, s.Owner)
			if err != nil {
				return err
			}
			for _, o := range page {
				if o.Name <= after || !objectName().MatchString(o.Name) || o.Size < 0 || o.Size > objstore.MaxObject || len(all) == mostObjects {
					return fmt.Errorf("its listing is out of order, names what cannot be, or has over %d objects", mostObjects)
				}
				all, after = append(all, o), o.Name
			}
			short = len(page) < PageObjects
		}
		return nil
	})
	return all, err
}

// PageObjects are in each page of a listing but the last.
const PageObjects = 4096

// List implements objstore.Store.
func (s Shelf) List(ctx context.Context, dir string) ([]objstore.Info, error) {
	objects, err := s.Objects(ctx, dir)
	infos := make([]objstore.Info, len(objects))
	for i, o := range objects {
		infos[i] = objstore.Info{Name: o.Name, Size: o.Size, DiskBytes: o.Size}
	}
	return infos, err
}

// Delete implements objstore.Store.
func (s Shelf) Delete(ctx context.Context, name string) error {
	return s.Call(ctx, func(c *link.Client) error { return c.Release(ctx, []string{name}, false) })
}

// Close implements objstore.Store.
func (Shelf) Close() error { return nil }
