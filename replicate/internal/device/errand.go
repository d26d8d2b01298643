package device

import (
	"context"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// Errands answers the calls that peer.thrift has for policies, from members that may sync.
type Errands func(ctx context.Context, caller group.ID, errand peerwire.Errand, request []byte) (answer []byte, err error)

func (s service) Errand(ctx context.Context, errand peerwire.Errand) error {
	return s.attended(ctx, func(caller group.ID, request []byte) ([]byte, error) {
		if !s.d.Group.Roster().Reads(caller) || s.d.Errands == nil {
			return nil, link.Refusef("a storage-only member has no part in that")
		}
		return s.d.Errands(ctx, caller, errand, request)
	})
}

// attended runs a call whose request and answer are attachments.
func (s service) attended(ctx context.Context, answer func(caller group.ID, request []byte) ([]byte, error)) error {
	return s.do(ctx, func(caller group.ID) error {
		call := link.CallOf(ctx)
		free, err := s.reserve(ctx, call.Attached())
		if err != nil {
			return err
		}
		defer free()
		request := make([]byte, call.Attached())
		if err := call.Receive(request); err != nil {
			return err
		}
		data, err := answer(caller, request)
		if err == nil {
			call.Attach(data, nil)
		}
		return err
	})
}
