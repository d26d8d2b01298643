package harmfs

import (
	"cmp"
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func (s *service) Inspect(ctx context.Context, item, generation, offset int64, length int32) (*wire.Span, error) {
	if length < 0 {
		return nil, rpc.Failf("the length is negative")
	}
	var failed bool
	span, err := readInto(ctx, item, (length+tree.DiskBlock-1)&^(tree.DiskBlock-1), func(window []byte) (int64, error) {
		zeros, err := s.tree.Inspect(item, generation, offset, window[:length])
		failed = errors.Is(err, unix.EIO)
		return zeros, err
	})
	if failed {
		return &wire.Span{Error: new("the disk fails to read it")}, nil
	}
	return span, err
}

func (s *service) Vouch(_ context.Context, proofs []*wire.Proof) ([]*wire.Refusal, error) {
	refusals, err := s.tree.Vouch(proofs)
	return refusals, rpc.Fail(cmp.Or(err, s.Link.Report()))
}

func (s *service) Mend(ctx context.Context, item, generation, offset int64, length int32) error {
	_, err := readInto(ctx, item, length, func(window []byte) (int64, error) { return 0, s.tree.Mend(item, generation, offset, window) })
	return err
}
