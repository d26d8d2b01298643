package harmfs

import (
	"cmp"
	"context"
	"sync"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// service implements wire.Shim. The IDL describes each call.
type service struct {
	shim.Service
	tree *tree.Tree

	capturing sync.Mutex
	capture   *tree.Capture
}

func newService(t *tree.Tree, link *shim.Link) *service {
	return &service{Service: shim.Service{Graph: t.Graph, Link: link}, tree: t}
}

func (s *service) Flush(_ context.Context, durable bool) error {
	s.tree.AwaitDrops()
	s.tree.Poll()
	if durable {
		s.tree.Settle()
		s.tree.Graph.Sweep()
	}
	err := s.Link.Report()
	if err == nil && durable {
		err = s.tree.Sync()
	}
	return rpc.Fail(err)
}

func (s *service) Read(ctx context.Context, item, generation, offset int64, length int32) (*wire.Span, error) {
	return readInto(ctx, item, length, func(window []byte) (int64, error) { return s.tree.ReadItem(item, generation, offset, window) })
}

func (s *service) WillRead(_ context.Context, items []int64) error {
	s.tree.WillRead(items)
	return nil
}

func (s *service) Contract(_ context.Context, proofs []*wire.Proof) ([]*wire.Refusal, error) {
	refusals := s.tree.Contract(proofs)
	return refusals, rpc.Fail(s.Link.Report())
}

func (s *service) Expand(ctx context.Context, items []int64, wait bool) ([]*wire.Refusal, error) {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	refusals := s.tree.Expand(ctx, items, wait)
	return refusals, rpc.Fail(s.Link.Report())
}

func (s *service) Browse(_ context.Context, name []byte, recursive bool, after []byte) ([]*wire.Entry, error) {
	entries, err := s.tree.Browse(string(name), recursive, string(after))
	return entries, rpc.Fail(err)
}

func (s *service) BreakDown(_ context.Context, question *wire.Question) (*wire.Breakdown, error) {
	breakdown, err := s.tree.BreakDown(cmp.Or(question, &wire.Question{}))
	return breakdown, rpc.Fail(err)
}

func (s *service) Passthrough(context.Context) (string, error) {
	if err := s.tree.TryPassthrough(); err != nil {
		return err.Error(), nil
	}
	return "", nil
}

func (s *service) Names(_ context.Context, items []int64) (map[int64][][]byte, error) {
	return s.tree.Names(items), nil
}

func (s *service) Pin(_ context.Context, name []byte, pinned bool) error {
	err := s.tree.Pin(string(name), pinned)
	if err == nil {
		err = s.tree.Sync()
	}
	return rpc.Fail(err)
}
