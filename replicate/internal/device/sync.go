package device

import (
	"context"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// MostWants bounds one call for blobs, and MostWanted its bytes.
const MostWants, MostWanted = 4096, 4 << 20

// Syncer answers the calls that peer.thrift has for sync, from members that may make them.
type Syncer interface {
	Pull(caller group.ID, request []byte) (answer []byte, err error)
	Nudge(ctx context.Context, caller group.ID, wait bool) error
	TagKeys() []string
	Borrow(ctx context.Context, caller group.ID, contents []byte, own bool) (*peerwire.Holds, error)
	GiveBack(caller group.ID, contents []byte, ticket int64) (*peerwire.Holds, error)
	Borrowed(caller group.ID) (holds *peerwire.Holds, contents []byte)
	// Blobs fills the start of dst.
	Blobs(ctx context.Context, wants []*peerwire.Want, dst []byte) (lengths []int32, err error)
}

var errNoSync = fmt.Errorf("it does not sync (%w)", objstore.ErrNotFound)

func syncing[T any](ctx context.Context, s service, answer func(Syncer, group.ID) (T, error)) (T, error) {
	return ask(ctx, s, func(caller group.ID) (result T, err error) {
		if !s.d.Group.Roster().Reads(caller) {
			return result, link.Refusef("a storage-only member cannot sync")
		} else if s.d.Syncer == nil {
			return result, errNoSync
		}
		syncer, err := s.d.Syncer()
		if err != nil {
			return result, err
		} else if syncer == nil {
			return result, errNoSync
		}
		return answer(syncer, caller)
	})
}

func (s service) Pull(ctx context.Context) error {
	_, err := syncing(ctx, s, func(syncer Syncer, caller group.ID) (any, error) {
		call := link.CallOf(ctx)
		request, free, err := s.buffer(ctx, call.Attached())
		if err != nil {
			return nil, err
		}
		defer free()
		if err := call.Receive(request); err != nil {
			return nil, err
		}
		answer, err := syncer.Pull(caller, request)
		call.Attach(answer, nil)
		return nil, err
	})
	return err
}

func (s service) Nudge(ctx context.Context, wait bool) error {
	_, err := syncing(ctx, s, func(syncer Syncer, caller group.ID) (any, error) { return nil, syncer.Nudge(ctx, caller, wait) })
	return err
}

func (s service) TagKeys(ctx context.Context) ([][]byte, error) {
	return syncing(ctx, s, func(syncer Syncer, _ group.ID) (keys [][]byte, _ error) {
		for _, key := range syncer.TagKeys() {
			keys = append(keys, []byte(key))
		}
		return append([][]byte{}, keys...), nil
	})
}

func (s service) Borrow(ctx context.Context, contents []byte, own bool) (*peerwire.Holds, error) {
	return syncing(ctx, s, func(syncer Syncer, caller group.ID) (*peerwire.Holds, error) {
		return syncer.Borrow(ctx, caller, contents, own)
	})
}

func (s service) GiveBack(ctx context.Context, contents []byte, ticket int64) (*peerwire.Holds, error) {
	return syncing(ctx, s, func(syncer Syncer, caller group.ID) (*peerwire.Holds, error) {
		return syncer.GiveBack(caller, contents, ticket)
	})
}

func (s service) Borrowed(ctx context.Context) (*peerwire.Holds, error) {
	return syncing(ctx, s, func(syncer Syncer, caller group.ID) (*peerwire.Holds, error) {
		holds, contents := syncer.Borrowed(caller)
		link.CallOf(ctx).Attach(contents, nil)
		return holds, nil
	})
}

func (s service) Blobs(ctx context.Context, wants []*peerwire.Want) ([]int32, error) {
	return syncing(ctx, s, func(syncer Syncer, _ group.ID) ([]int32, error) {
		room := int64(0)
		for _, want := range wants {
			content, ok := object.DecodeContent(want.Content)
			if !ok || want.Offset < 0 || want.Offset >= content.Size || want.Offset%object.ChunkSize != 0 {
				return nil, link.Refusef("that is no chunk of any content")
			}
			if want.Node != nil {
				room += object.MostNode
			} else {
				room += int64(content.ChunkLength(want.Offset))
			}
		}
		if len(wants) > MostWants || room > MostWanted {
			return nil, link.Refusef("a call is for at most %d blobs and %d bytes", MostWants, MostWanted)
		}
		data, done, err := s.buffer(ctx, room)
		if err != nil {
			return nil, err
		}
		lengths, err := syncer.Blobs(ctx, wants, data)
		total := 0
		for _, length := range lengths {
			total += int(length)
		}
		link.CallOf(ctx).Attach(data[:total], done)
		return lengths, err
	})
}
