package harmfs

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// long runs a call that ends when its caller hangs up, and reports what it has changed.
func (s *service) long(ctx context.Context, do func(context.Context) error) error {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	err := do(ctx)
	_ = s.link.report() // a runtime that misses it is told everything when it is back
	return rpc.Fail(err)
}

func (s *service) Create(ctx context.Context, request *wire.MotifRequest, recipe *wire.Recipe) (item int64, err error) {
	err = s.long(ctx, func(ctx context.Context) (err error) {
		if err = complete(recipe); err == nil && request != nil {
			item, err = s.tree.Graph.Create(ctx, request, recipe)
		}
		return err
	})
	return item, err
}

func complete(recipe *wire.Recipe) error {
	if recipe == nil || recipe.Traits == nil || recipe.Account == nil {
		return errors.New("a recipe needs traits and an account")
	}
	return nil
}

func (s *service) Bind(ctx context.Context, name string, recipe *wire.Recipe) error {
	return s.long(ctx, func(ctx context.Context) error {
		if err := complete(recipe); err != nil {
			return err
		}
		return s.tree.Graph.Attach(ctx, name, recipe)
	})
}

func (s *service) Unbind(ctx context.Context, name, template string, account *wire.Account) error {
	return s.long(ctx, func(ctx context.Context) error { return s.tree.Graph.Detach(ctx, name, template, given(account)) })
}

func (s *service) Refresh(ctx context.Context, name string, force bool, account *wire.Account) error {
	return s.long(ctx, func(ctx context.Context) error { return s.tree.Graph.Refresh(ctx, name, force, given(account)) })
}

// given undoes Thrift, which sends a missing account as an empty one. That is root's, and root may do anything.
func given(account *wire.Account) *wire.Account {
	if account == nil || account.UID == 0 {
		return nil
	}
	return account
}

func (s *service) Motifs(ctx context.Context, name string, after []byte, account *wire.Account) ([]*wire.Motif, error) {
	page, err := s.tree.Graph.List(ctx, name, string(after), given(account))
	return page, rpc.Fail(err)
}

func (s *service) MotifsOf(ctx context.Context, item int64) ([]*wire.Motif, error) {
	motifs, err := s.tree.Graph.Describe(ctx, item)
	return motifs, rpc.Fail(err)
}

func (s *service) Offer(ctx context.Context, items []int64, wait bool) (answers []*wire.Grounds, err error) {
	err = s.long(ctx, func(ctx context.Context) (err error) {
		if slices.ContainsFunc(items, s.tree.Graph.Knows) {
			s.tree.Settle() // an input that has just been expanded is ground only once that is durable
		}
		answers, err = s.tree.Graph.Offer(ctx, items, wait)
		return err
	})
	return answers, err
}

func (s *service) Ground(ctx context.Context, items []int64, deep bool) (answers []*wire.Grounds, err error) {
	err = s.long(ctx, func(ctx context.Context) (err error) {
		answers, err = s.tree.Graph.Ground(ctx, items, deep)
		return err
	})
	return answers, err
}

func (s *service) Backlog(context.Context) (*wire.Backlog, error) { return s.tree.Graph.Backlog(), nil }

func (s *service) Repair(ctx context.Context) ([]string, error) {
	dropped, err := s.tree.Graph.Repair(ctx)
	if err != nil || dropped == 0 {
		return nil, rpc.Fail(err)
	}
	return []string{fmt.Sprintf("files whose motifs were given up, as gone or unreadable: %d", dropped)}, nil
}

func (s *service) Pause(context.Context) error {
	s.tree.Graph.Pause()
	return nil
}

func (s *service) ReadInput(ctx context.Context, job int64, input int32, offset int64, length int32) error {
	window, err := rpc.Window(ctx, int64(length))
	if err != nil {
		return err
	}
	return rpc.Fail(s.tree.Graph.ReadInput(ctx, job, int(input), offset, window))
}

func (s *service) Started(_ context.Context, job int64, session int32, apart bool) error {
	return rpc.Fail(s.tree.Graph.Started(job, int(session), apart))
}
