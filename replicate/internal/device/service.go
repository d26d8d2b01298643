package device

import (
	"cmp"
	"context"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// A transfer of up to smallBytes is not worth a buffer that is used again.
const smallBytes = 16 << 10

// service implements peerwire.Peer. The IDL describes each call.
type service struct{ d *Device }

// ask runs a call of a member.
func ask[T any](ctx context.Context, s service, answer func(caller group.ID) (T, error)) (result T, err error) {
	caller := link.CallOf(ctx).Caller
	if err = s.d.Group.Admit(caller); err == nil {
		result, err = answer(caller)
	}
	return result, link.Fail(err)
}

func (s service) do(ctx context.Context, do func(caller group.ID) error) error {
	_, err := ask(ctx, s, func(caller group.ID) (any, error) { return nil, do(caller) })
	return err
}

func term(seconds int64) time.Duration {
	return time.Duration(min(max(seconds, 0), lend.Seconds(config.MostLease))) * time.Second
}

func (s service) Join(ctx context.Context, secret []byte) ([]*peerwire.Signed, error) {
	statements, err := s.d.Group.Joined(link.CallOf(ctx).Caller, secret)
	return statements, link.Fail(err)
}

func (s service) Exchange(ctx context.Context, statements []*peerwire.Signed) ([]*peerwire.Signed, error) {
	statements, err := s.d.Group.Exchanged(link.CallOf(ctx).Caller, statements)
	return statements, link.Fail(err)
}

func (s service) Greet(ctx context.Context, state *peerwire.State) (*peerwire.State, error) {
	return ask(ctx, s, func(caller group.ID) (*peerwire.State, error) {
		// An heir that sees its own roster here takes the answer for all that this device has for it.
		followed, err := s.d.Group.Roster().Digest(), s.d.Lender.Follow(ctx)
		answer := s.d.Group.Greeted(caller, state)
		answer.Roster = followed
		return answer, err
	})
}

func (s service) Recommend(ctx context.Context) ([]*peerwire.Advert, error) {
	return ask(ctx, s, func(group.ID) ([]*peerwire.Advert, error) { return s.d.Planner.Recommend(), nil })
}

func (s service) Leave(ctx context.Context, first bool) error {
	return s.do(ctx, func(caller group.ID) error {
		if !s.d.Group.Roster().Full(caller) {
			return link.Refusef("only a full member can remove another")
		}
		return s.d.Leave(first)
	})
}

func (s service) Entrust(ctx context.Context, key []byte) error {
	return s.do(ctx, func(caller group.ID) error { return s.d.Group.Entrusted(caller, key) })
}

func (s service) KeyOf(ctx context.Context, device string) ([]byte, error) {
	return ask(ctx, s, func(caller group.ID) ([]byte, error) { return s.d.Group.KeyFor(caller, device) })
}

// reserve waits for memory.
func (s service) reserve(ctx context.Context, bytes int64) (free func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, link.Stall)
	defer cancel()
	if err := s.d.memory.Acquire(ctx, bytes); err != nil {
		return nil, link.Refusef("it is too busy")
	}
	return func() { s.d.memory.Release(bytes) }, nil
}

// buffer is reserve, with the memory itself. Buffers come in a few sizes, so that they fit again.
func (s service) buffer(ctx context.Context, bytes int64) (data []byte, free func(), err error) {
	if free, err = s.reserve(ctx, bytes); err != nil || bytes <= smallBytes {
		return make([]byte, min(bytes, smallBytes)), free, err
	}
	class, release := bits.Len64(uint64(bytes-1)/smallBytes), free
	buffer, _ := s.d.buffers[class].Get().(*[]byte)
	if buffer == nil {
		buffer = new(make([]byte, smallBytes<<class))
	}
	return (*buffer)[:bytes], func() {
		s.d.buffers[class].Put(buffer)
		release()
	}, nil
}

// awake fails if the device cannot afford to take or push a copy. It always serves reads, which others' files need.
func (s service) awake(caller group.ID) error {
	if caller != s.d.Group.Self && s.d.Meter.Left() == 0 {
		return link.Refusef("it has used up its power budget")
	}
	return nil
}

func (s service) Put(ctx context.Context, owner, name string, leaseSeconds int64) error {
	return s.do(ctx, func(caller group.ID) error {
		call := link.CallOf(ctx)
		if err := s.awake(caller); err != nil {
			return err
		}
		data, free, err := s.buffer(ctx, call.Attached())
		if err != nil {
			return err
		}
		defer free()
		if err := call.Receive(data); err != nil {
			return err
		}
		if isCopy, err := s.d.takeCopy(caller, cmp.Or(owner, caller), name, data); isCopy {
			return err
		}
		return s.d.Lender.Put(ctx, caller, cmp.Or(owner, caller), name, data, term(leaseSeconds))
	})
}

func (s service) Get(ctx context.Context, owner, name string, offset int64, length int32) error {
	return s.do(ctx, func(caller group.ID) error {
		if offset < 0 || length <= 0 || length > objstore.MaxObject {
			return link.Refusef("that is no range of an object")
		}
		data, done, err := s.buffer(ctx, int64(length))
		if err != nil {
			return err
		}
		if err = s.d.Lender.Get(ctx, cmp.Or(owner, caller), name, offset, data); err != nil {
			data = nil
		}
		link.CallOf(ctx).Attach(data, done)
		return err
	})
}

func (s service) Stat(ctx context.Context, owner, name string) (*peerwire.Object, error) {
	return ask(ctx, s, func(caller group.ID) (*peerwire.Object, error) {
		return s.d.Lender.Stat(ctx, cmp.Or(owner, caller), name)
	})
}

func (s service) Objects(ctx context.Context, dir, after, owner string) ([]*peerwire.Object, error) {
	return ask(ctx, s, func(caller group.ID) ([]*peerwire.Object, error) {
		r := s.d.Group.Roster()
		if owner = cmp.Or(owner, caller); owner != caller && (!r.Full(caller) || r.Device(owner) == nil || r.Member(owner) != nil) {
			return nil, link.Refusef("only a full member can list another's shelf, once that has been removed")
		}
		s.d.Lender.Recount(owner)
		objects, err := s.d.Lender.List(ctx, owner, dir)
		start, found := slices.BinarySearchFunc(objects, after, func(o *peerwire.Object, name string) int { return strings.Compare(o.Name, name) })
		if found {
			start++
		}
		return objects[start:min(len(objects), start+lend.PageObjects)], err
	})
}

func (s service) MakeDir(ctx context.Context, dir string) error {
	return s.do(ctx, func(caller group.ID) error { return s.d.Lender.MakeDir(ctx, caller, dir) })
}

func (s service) Release(ctx context.Context, names []string, leasesOnly bool) error {
	return s.do(ctx, func(caller group.ID) error { return s.d.Lender.Release(caller, names, leasesOnly) })
}

func (s service) Hold(ctx context.Context, names []string) ([]string, error) {
	return ask(ctx, s, func(caller group.ID) ([]string, error) { return s.d.Lender.Hold(ctx, caller, names) })
}

func (s service) Renew(ctx context.Context, seconds int64) error {
	return s.do(ctx, func(caller group.ID) error { return s.d.Lender.Renew(caller, term(seconds)) })
}

func (s service) Push(ctx context.Context, name, device string, leaseSeconds int64) error {
	return s.do(ctx, func(caller group.ID) error {
		object, err := s.d.Lender.Stat(ctx, caller, name)
		if err != nil {
			return err
		} else if s.awake(caller) != nil {
			return ErrExhausted // no refusal, which would be taken for the taker's
		}
		free, err := s.reserve(ctx, min(object.Size, objstore.MaxObject))
		if err != nil {
			return err
		}
		defer free()
		return s.d.Lender.Push(ctx, caller, name, device, term(leaseSeconds))
	})
}
