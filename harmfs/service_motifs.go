package harmfs

import (
	"context"
	"errors"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func (s *service) Create(ctx context.Context, request *wire.MotifRequest, recipe *wire.Recipe) (item int64, err error) {
	err = s.Long(ctx, func(ctx context.Context) (err error) {
		if err = s.complete(recipe); err == nil && request != nil {
			item, err = s.Graph.Create(ctx, request, recipe)
		}
		return err
	})
	return item, err
}

// complete checks and fills in a new recipe.
func (s *service) complete(recipe *wire.Recipe) error {
	if recipe == nil || recipe.Traits == nil || recipe.Account == nil {
		return errors.New("a recipe needs traits and an account")
	}
	if recipe.Root = s.tree.Path(); recipe.Root == "" {
		return errors.New("the volume is not mounted")
	}
	if recipe.Directory == "" && recipe.Traits.RunsCommand {
		recipe.Directory = recipe.Root
	}
	return nil
}

func (s *service) Bind(ctx context.Context, name string, recipe *wire.Recipe) error {
	return s.Long(ctx, func(ctx context.Context) error {
		if err := s.complete(recipe); err != nil {
			return err
		}
		return s.Graph.Attach(ctx, name, recipe)
	})
}

func (s *service) ReadInput(ctx context.Context, job int64, input int32, offset int64, length int32) error {
	window, err := rpc.Window(ctx, int64(length))
	if err != nil {
		return err
	}
	return rpc.Fail(s.Graph.ReadInput(ctx, job, int(input), offset, window))
}

func (s *service) Started(_ context.Context, job int64, session int32, apart bool) error {
	return rpc.Fail(s.Graph.Started(job, int(session), apart))
}

func (s *service) Offer(ctx context.Context, items []int64, wait bool) ([]*wire.Grounds, error) {
	if slices.ContainsFunc(items, s.Graph.Knows) {
		s.tree.Settle() // an input that has just been expanded is ground only once that is durable
	}
	return s.Service.Offer(ctx, items, wait)
}
