package harmfs

import (
	"context"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func (s *service) Edition(context.Context) (int64, error) {
	s.tree.Poll()
	return s.tree.Edition(), nil
}

func (s *service) Capture(ctx context.Context, anew bool) error {
	return s.Long(ctx, func(ctx context.Context) (err error) {
		s.capturing.Lock()
		defer s.capturing.Unlock()
		if s.capture = nil; !anew {
			return nil
		}
		select {
		case <-s.Graph.Ready():
			s.capture, err = s.tree.Capture()
		case <-ctx.Done():
			err = ctx.Err()
		}
		return err
	})
}

func (s *service) Captured(context.Context) ([]*wire.Node, error) {
	s.capturing.Lock()
	defer s.capturing.Unlock()
	if s.capture == nil {
		return nil, rpc.Failf("there is no capture")
	}
	return s.capture.Next(), nil
}

func (s *service) Recapture(_ context.Context, name []byte) ([]*wire.Node, error) {
	if node := s.tree.Recapture(string(name)); node != nil {
		return []*wire.Node{node}, nil
	}
	return nil, nil
}

func (s *service) ReadCaptured(ctx context.Context, node *wire.Node, offset int64, length int32) (*wire.Span, error) {
	return readInto(ctx, node.Item, length, func(window []byte) (int64, error) { return s.tree.ReadCaptured(node, offset, window) })
}

func readInto(ctx context.Context, item int64, length int32, read func(window []byte) (zeros int64, err error)) (*wire.Span, error) {
	window, err := rpc.Window(ctx, int64(length))
	if err != nil {
		return nil, err
	}
	zeros, err := read(window)
	if err != nil {
		return nil, &wire.Refused{Refusal: tree.Refusal(item, err)}
	}
	return &wire.Span{Zeros: zeros}, nil
}

func (s *service) Restore(ctx context.Context, steps []*wire.Restoration) ([]string, error) {
	problems, err := s.tree.Restore(ctx, steps)
	return problems, rpc.Fail(err)
}
