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
	return s.do(ctx, func(caller group.ID) error {
		call := link.CallOf(ctx)
		if !s.d.Group.Roster().Reads(caller) || s.d.Errands == nil {
			return link.Refusef("a storage-only member has no part in that")
		}
		free, err := s.reserve(ctx, call.Attached())
		if err != nil {
			return err
		}
		defer free()
		request := make([]byte, call.Attached())
		if err := call.Receive(request); err != nil {
			return err
		}
		answer, err := s.d.Errands(ctx, caller, errand, request)
		if err == nil {
			call.Attach(answer, nil)
		}
		return err
	})
}
