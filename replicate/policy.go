package replicate

import (
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
)

func (s *system) Vetoes() replication.Vetoes { return s.planner.Vetoes() }

func (s *system) Shelf(device string) objstore.Store {
	return lend.Later(func() (lend.Shelf, error) {
		m, err := s.current()
		if err != nil {
			return lend.Shelf{}, err
		}
		return lend.Shelf{Group: m.Device.Group, Device: device}, nil
	})
}

// planning is attend for a call that is to see the settings as they are now.
func planning[T any](ctx context.Context, s service, do func(context.Context) (T, error)) (T, error) {
	return attend(ctx, func(ctx context.Context) (T, error) {
		s.Volume.Follow(ctx)
		return do(ctx)
	})
}

func (s service) PlanPolicies(ctx context.Context, path, text string) (string, error) {
	return planning(ctx, s, func(ctx context.Context) (string, error) { return s.planner.Plan(ctx, path, text) })
}

func (s service) PolicyStatus(ctx context.Context) (string, error) {
	return planning(ctx, s, s.planner.Status)
}

func (s service) PolicyText(ctx context.Context) (string, error) {
	return planning(ctx, s, func(context.Context) (string, error) { return s.planner.Text() })
}

func (s service) ApplyPolicies(ctx context.Context, path, text string, newQuorum bool) error {
	_, err := planning(ctx, s, func(ctx context.Context) (any, error) { return nil, s.planner.Apply(ctx, path, text, newQuorum) })
	return err
}

func (s service) SetOffer(ctx context.Context, name string, settings, environment map[string]string) error {
	_, err := planning(ctx, s, func(ctx context.Context) (any, error) {
		return nil, s.planner.SetOffer(ctx, name, settings, environment)
	})
	return err
}

// Order waits a moment for a runtime that has only just started.
func (s service) Order(ctx context.Context, name []byte, moment wire.Moment) error {
	_, err := attend(ctx, func(ctx context.Context) (any, error) {
		f, err := s.currentFolder()
		for try := 0; err != nil && s.syncs() && try < 100; try++ {
			time.Sleep(50 * time.Millisecond)
			f, err = s.currentFolder()
		}
		if err != nil {
			return nil, err
		}
		return nil, f.Order(ctx, string(name), moment)
	})
	return err
}
