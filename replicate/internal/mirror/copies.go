package mirror

import (
	"context"
	"errors"
	"fmt"
	"path"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

// A peer may go so long without progress in a read, and in taking a copy.
const readStall, deliveryStall = 3 * time.Second, 10 * time.Second

// Of returns the mirror of a remote.
func (m *Mirror) Of(remote string) object.Mirror { return ofRemote{m, remote} }

type ofRemote struct {
	*Mirror
	name string
}

func (r ofRemote) On() bool { return r.Volume.Settings().IsCloudlet(r.name) }

func (r ofRemote) Read(ctx context.Context, pack string, size int64, bytes int, read func(objstore.Store) error, master func() error) error {
	o := r.owner()
	if o == nil {
		return master()
	}
	return o.read(ctx, o.entry(pack, size), bytes, read, master)
}

// FromEach implements object.Copies.
func (r ofRemote) FromEach(ctx context.Context, pack string, size int64, read func(objstore.Store) error) (damage []error, sound int) {
	o := r.owner()
	if o == nil {
		return nil, 0
	}
	e := o.entry(pack, size)
	o.node.ReadEach(ctx, e, func(id cloudlet.ID) error {
		err := read(o.copyOn(id, e))
		if err == nil {
			sound++
		} else if errors.Is(err, object.ErrDamaged) {
			damage = append(damage, fmt.Errorf("on %s, %w", o.member.Device.Group.Name(id), err))
		}
		return device.Silence(err)
	})
	return damage, sound
}

func (r ofRemote) Checked(bytes int) { r.locked(func() { r.tally.CopyingBytes += int64(bytes) }) }

// Written makes the first copies from memory, which costs no egress.
func (r ofRemote) Written(ctx context.Context, pack string, data []byte) {
	r.listing.Lock() // a list from before this pack must not come after it
	o := r.owner()
	r.listing.Unlock()
	if o == nil || !o.spread(ctx, o.entry(pack, int64(len(data))), func() ([]byte, error) { return data, nil }) {
		r.locked(func() { r.unplaced[pack] = true })
	}
}

// peerCopy is one member's copy of one object, whatever name it is asked for.
type peerCopy struct {
	lend.Shelf
	entry cloudlet.Entry
}

func (c peerCopy) Get(ctx context.Context, _ string, offset int64, dst []byte, pace objstore.Pace) error {
	return c.Shelf.Get(ctx, path.Join(device.CopiesDir, c.entry.Name), offset, dst, pace)
}

func (c peerCopy) Stat(context.Context, string) (objstore.Info, error) {
	return objstore.Info{Name: c.entry.Name, Size: c.entry.Size}, nil
}

func (o *owner) copyOn(id cloudlet.ID, e cloudlet.Entry) peerCopy {
	g := o.member.Device.Group
	return peerCopy{lend.Shelf{Group: g, Device: id, Owner: e.Owner, Stall: readStall + 8*g.Standing(id).Latency}, e}
}

// read counts so many bytes toward where they have come from.
func (o *owner) read(ctx context.Context, e cloudlet.Entry, bytes int, read func(objstore.Store) error, master func() error) error {
	source, err := o.node.Read(ctx, e, func(id cloudlet.ID) error { return device.Silence(read(o.copyOn(id, e))) }, master)
	o.locked(func() {
		if err == nil && source == cloudlet.Cloud {
			o.tally.CloudBytes += int64(bytes)
		} else if err == nil {
			o.tally.PeerBytes += int64(bytes)
		}
	})
	return err
}

// readWhole returns a verified copy of one of the owner's packs.
func (o *owner) readWhole(ctx context.Context, from objstore.Store, e cloudlet.Entry) ([]byte, error) {
	data := make([]byte, e.Size, e.Size+lend.TrailerBytes)
	if err := from.Get(ctx, path.Join(o.remote.Directory(), e.Name), 0, data, nil); err != nil {
		return nil, err
	}
	return data, o.remote.Verify(ctx, e.Name, data)
}

// readMaster is readWhole for the master copy, whose rot it notes.
func (o *owner) readMaster(ctx context.Context, e cloudlet.Entry) ([]byte, error) {
	data, err := o.readWhole(ctx, o.remote.Objects(), e)
	if data != nil {
		o.locked(func() { o.tally.CopyingBytes += e.Size })
	}
	if errors.Is(err, object.ErrDamaged) {
		o.Of(o.Remote).Lost(e.Name, true)
	}
	return data, err
}

// fetch returns a peer's copy or, with cloud, the master copy. It also reports whether it has met a peer's with wrong bytes.
func (o *owner) fetch(ctx context.Context, e cloudlet.Entry, cloud bool) (data []byte, spoiled bool, err error) {
	err = o.read(ctx, e, 0, func(from objstore.Store) (err error) {
		data, err = o.readWhole(ctx, from, e)
		spoiled = spoiled || errors.Is(err, object.ErrDamaged)
		return err
	}, func() (err error) {
		if !cloud {
			return objstore.ErrNotFound
		}
		data, err = o.readMaster(ctx, e)
		return err
	})
	return data, spoiled, err
}

// spread gives a pack the copies that it lacks, and reports whether it has any. It calls load at most once.
func (o *owner) spread(ctx context.Context, e cloudlet.Entry, load func() ([]byte, error)) bool {
	loaded := sync.OnceValues(func() ([]byte, error) {
		data, err := load()
		if err != nil {
			return nil, errors.New(err.Error()) // it says nothing of the taker
		}
		return lend.WithTrailer(e.Name, data), nil
	})
	return o.node.Spread(ctx, e, func(id cloudlet.ID) error {
		data, err := loaded()
		if err != nil {
			return err
		}
		shelf := lend.Shelf{Group: o.member.Device.Group, Device: id, Stall: deliveryStall}
		return device.Silence(shelf.Deliver(ctx, path.Join(device.CopiesDir, e.Name), data))
	})
}

// Cloud implements device.CloudletHost. It refuses a master copy until that is checked, and the master then asks again.
func (m *Mirror) Cloud(ctx context.Context, e cloudlet.Entry, offset int64, dst []byte) error {
	o := m.owner()
	if o == nil || e != o.entry(e.Name, o.remote.Size(e.Name)) || m.isLost(e.Name) {
		return link.Refusef("it has no sound master copy of that")
	}
	checked := false
	if m.locked(func() {
		if _, checked = m.checked[e.Name]; !checked {
			m.doubted[e.Name] = true
		}
	}); !checked {
		wake.Signal(m.tend)
		return link.Refusef("it has yet to check the master copy")
	}
	err := o.remote.Objects().Get(ctx, path.Join(o.remote.Directory(), e.Name), offset, dst, nil)
	if err == nil {
		m.locked(func() { m.tally.CopyingBytes += int64(len(dst)) })
	}
	return err
}
