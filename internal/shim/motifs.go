package shim

import (
	"context"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Service implements the calls of wire.Shim that need only the graph. The IDL describes each.
type Service struct {
	rpc.Greeting
	Graph *lineage.Graph
	Link  *Link
}

// Long runs a call that ends when its caller hangs up, and reports what it has changed.
func (s Service) Long(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	err := do(ctx)
	_ = s.Link.Report() // a runtime that misses it is told everything when it is back
	return rpc.Fail(err)
}

func (s Service) Unbind(ctx context.Context, name, template string, account *wire.Account) error {
	return s.Long(ctx, func(ctx context.Context) error { return s.Graph.Detach(ctx, name, template, given(account)) })
}

func (s Service) Refresh(ctx context.Context, name string, force bool, account *wire.Account) error {
	return s.Long(ctx, func(ctx context.Context) error { return s.Graph.Refresh(ctx, name, force, given(account)) })
}

// given undoes Thrift, which sends a missing account as an empty one. That is root's, and root may do anything.
func given(account *wire.Account) *wire.Account {
	if account == nil || account.UID == 0 {
		return nil
	}
	return account
}

func (s Service) Motifs(ctx context.Context, name string, after []byte, account *wire.Account) ([]*wire.Motif, error) {
	page, err := s.Graph.List(ctx, name, string(after), given(account))
	return page, rpc.Fail(err)
}

func (s Service) MotifsOf(ctx context.Context, item int64) ([]*wire.Motif, error) {
	motifs, err := s.Graph.Describe(ctx, item)
	return motifs, rpc.Fail(err)
}

func (s Service) Offer(ctx context.Context, items []int64, wait bool) (answers []*wire.Grounds, err error) {
	err = s.Long(ctx, func(ctx context.Context) (err error) {
		answers, err = s.Graph.Offer(ctx, items, wait)
		return err
	})
	return answers, err
}

func (s Service) Ground(ctx context.Context, items []int64, deep bool) (answers []*wire.Grounds, err error) {
	err = s.Long(ctx, func(ctx context.Context) (err error) {
		answers, err = s.Graph.Ground(ctx, items, deep)
		return err
	})
	return answers, err
}

func (s Service) Backlog(context.Context) (*wire.Backlog, error) { return s.Graph.Backlog(), nil }

func (s Service) Repair(ctx context.Context) ([]string, error) {
	dropped, err := s.Graph.Repair(ctx)
	if err != nil || dropped == 0 {
		return nil, rpc.Fail(err)
	}
	return []string{fmt.Sprintf("items whose motifs were given up, as gone or unreadable: %d", dropped)}, nil
}

func (s Service) Pause(context.Context) error {
	s.Graph.Pause()
	return nil
}

func (s Service) RestoreMotifs(ctx context.Context, nodes []*wire.Node) error {
	return s.Long(ctx, func(ctx context.Context) error { return s.Graph.Adopt(ctx, nodes) })
}
