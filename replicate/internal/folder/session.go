package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// mostAnswers bounds a session. The next goes on from there.
const mostAnswers = 1024

func (f *Folder) about(id roster.ID, err error) error {
	return fmt.Errorf("with %s: %w", f.roster().Name(id), err)
}

// pull is one session with a source.
func (f *Folder) pull(ctx context.Context, source roster.ID) (err error) {
	if err := f.sessions.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.sessions.Release(1)
	var bytes int64
	var back bool
	f.locked(func() { f.filling, back = len(f.spots) == 1, !f.partner(source).settled })
	more, rejected := true, error(nil)
	for n := 0; more && err == nil && n < mostAnswers; n++ {
		var d *cim.Delivery
		if d, err = f.ask(ctx, source, &bytes); err == nil {
			more, err = f.absorb(ctx, source, d)
			rejected = cmp.Or(d.Rejected, rejected)
		}
	}
	if isAbsent(err) {
		err = errors.Join(err, f.ledger.Lose(source))
	}
	concluded := f.change(func() error {
		p, parent := f.partner(source), f.replica.Parent()
		if p.triedAt, p.failure = time.Now(), cmp.Or(err, rejected); isAbsent(err) {
			p.failure, p.child = nil, false
			f.replica.Absent(source)
		} else if err == nil {
			p.syncedAt, p.bytes, p.asked = p.triedAt, bytes, p.asked || more
			f.ledger.SetLender(source, f.replica.Partner(source).Retiring)
		}
		if f.replica.ChooseParent(f.up); f.replica.Parent() != parent {
			f.edition++
		}
		f.replica.Settle()
		f.noteReplicas()
		return nil
	})
	f.locked(func() { f.receiving = false })
	if back && err == nil {
		f.refetch.Store(true)
		f.Volume.Reconsider()
	}
	wake.Signal(f.wake)
	return cmp.Or(err, concluded, rejected)
}

// ask makes one request, and checks the answer. It adds to bytes what those take.
func (f *Folder) ask(ctx context.Context, source roster.ID, bytes *int64) (*cim.Delivery, error) {
	var request, received []byte
	err := f.change(func() error {
		if request = wire.Encode("", f.replica.Request(source)); f.settings == nil {
			return errPaused
		}
		return nil
	})
	if err == nil {
		err = f.Device().Group.Call(ctx, source, link.Stall, func(c *link.Client) (err error) {
			c.Attach(request, nil)
			if err = c.Pull(ctx); err == nil {
				received, err = c.ReceiveAll()
			}
			return err
		})
	}
	answer := new(peerwire.Answer)
	if *bytes += int64(len(request) + len(received)); err != nil {
		return nil, err
	} else if wire.Decode(received, answer) != nil {
		return nil, errors.New("its answer is malformed")
	}
	d, err := cim.Check(f.roster(), source, answer, f.Device().Each)
	if err == nil && d.Rejected != nil { // the writer may be news
		if _, err = f.Device().Group.Greet(ctx, source); err == nil {
			d, err = cim.Check(f.roster(), source, answer, f.Device().Each)
		}
	}
	return d, err
}

// absorb takes holds on a delivery's content before it takes the versions, since the source may then discard those.
func (f *Folder) absorb(ctx context.Context, source roster.ID, d *cim.Delivery) (more bool, err error) {
	var contents []object.Content
	for _, v := range d.Versions {
		if content := v.Content(); content.Size > 0 {
			contents = append(contents, content)
			f.ledger.Need(content, 1)
			defer f.ledger.Need(content, -1)
		}
	}
	if err := f.ledger.Secure(ctx, source, contents); err != nil {
		return false, err
	} else if err := f.fetchSequential(ctx, source, d.Versions); err != nil {
		return false, err
	}
	err = f.change(func() error {
		more = f.replica.Absorb(d)
		f.receiving, f.partner(source).child = true, d.Child(f.partner(source).child)
		if f.filling {
			wake.Signal(f.wake)
		}
		return nil
	})
	if err == nil && d.Concludes() { // it may have fetched what this device could not contract
		f.Volume.Reconsider()
	}
	return more, err
}

// Pull implements device.Syncer.
func (f *Folder) Pull(caller group.ID, encoded []byte) ([]byte, error) {
	request := new(peerwire.Request)
	if wire.Decode(encoded, request) != nil {
		return nil, errors.New("the request is malformed")
	}
	var answer *peerwire.Answer
	err := f.change(func() (err error) {
		if answer, err = f.replica.Answer(caller, request, cim.PageVersions); f.replica.Partner(caller) == nil {
			f.partner(caller).asked = true
			wake.Signal(f.talk)
		}
		if len(f.dirty) > 0 {
			wake.Signal(f.wake)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return wire.Encode("", answer), nil
}

// TagKeys implements device.Syncer.
func (f *Folder) TagKeys() []string {
	const most = 1024
	keys := map[string]bool{}
	f.locked(func() {
		for v := range f.replica.All() {
			for i := 0; i < len(v.Tags) && len(keys) < most; i++ {
				keys[v.Tags[i].Key] = true
			}
		}
	})
	return slices.Sorted(maps.Keys(keys))
}

// Borrow implements device.Syncer.
func (f *Folder) Borrow(ctx context.Context, caller group.ID, contents []byte, own bool) (*peerwire.Holds, error) {
	return f.ledger.Grant(ctx, caller, contents, own)
}

// GiveBack implements device.Syncer.
func (f *Folder) GiveBack(caller group.ID, contents []byte, ticket int64) (*peerwire.Holds, error) {
	defer wake.Signal(f.wake)
	defer f.Volume.Reconsider() // the caller may have the content now, and so grant a hold on it
	return f.ledger.TakeBack(caller, contents, ticket)
}

// Borrowed implements device.Syncer.
func (f *Folder) Borrowed(caller group.ID) (*peerwire.Holds, []byte) { return f.ledger.Lent(caller) }

// Blobs implements device.Syncer.
func (f *Folder) Blobs(ctx context.Context, wants []*peerwire.Want, dst []byte) ([]int32, error) {
	return f.Supply.Blobs(ctx, wants, dst), nil
}

// lenders implements holds.Lenders.
type lenders struct{ f *Folder }

func (l lenders) call(ctx context.Context, id roster.ID, call func(*link.Client) (*peerwire.Holds, error)) (answer *peerwire.Holds, err error) {
	err = l.f.Device().Group.Call(ctx, id, link.Stall, func(c *link.Client) (err error) {
		answer, err = call(c)
		return err
	})
	return answer, err
}

func (l lenders) Borrow(ctx context.Context, id roster.ID, contents []byte, own bool) (*peerwire.Holds, error) {
	return l.call(ctx, id, func(c *link.Client) (*peerwire.Holds, error) { return c.Borrow(ctx, contents, own) })
}

func (l lenders) GiveBack(ctx context.Context, id roster.ID, contents []byte, ticket int64) (*peerwire.Holds, error) {
	return l.call(ctx, id, func(c *link.Client) (*peerwire.Holds, error) { return c.GiveBack(ctx, contents, ticket) })
}

func (l lenders) Borrowed(ctx context.Context, id roster.ID) (answer *peerwire.Holds, contents []byte, err error) {
	answer, err = l.call(ctx, id, func(c *link.Client) (*peerwire.Holds, error) {
		answer, err := c.Borrowed(ctx)
		if err == nil {
			contents, err = c.ReceiveAll()
		}
		return answer, err
	})
	return answer, contents, err
}
