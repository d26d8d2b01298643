package replicate

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

func (s *system) Mirror(remote string) object.Mirror { return s.mirror.Of(remote) }

func (s *system) Fellows() replication.Holder { return s.mirror.Fellows() }

// openMember returns nil while networking is off.
func (s *system) openMember() *member.Member {
	m, _ := s.current()
	return m
}

func (s service) StartCloudlet(ctx context.Context, settings map[string]string) error {
	_, err := planning(ctx, s, func(ctx context.Context) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		now, remote := s.Volume.Settings(), strings.ToLower(settings[config.RemoteKey])
		if before := now.Cloudlet; before != nil && remote != "" && remote != before.Remote {
			return nil, fmt.Errorf("the cloudlet is on remote %q; to move it, first run harmonium cloudlet stop", before.Remote)
		} else if before != nil {
			remote = cmp.Or(remote, before.Remote)
		}
		if err := now.CheckCloudlet(remote); err != nil {
			return nil, err
		} else if err := s.Volume.Edit(ctx, config.SetTable(config.CloudletTable, config.Typed(settings))); err != nil {
			return nil, err
		}
		return nil, s.mirror.Begin(ctx)
	})
	return err
}

func (s service) StopCloudlet(ctx context.Context, force bool) error {
	_, err := planning(ctx, s, func(ctx context.Context) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		if s.Volume.Settings().Cloudlet == nil {
			return nil, nil
		}
		if !force {
			if err := s.mirror.CheckStop(ctx); err != nil {
				return nil, fmt.Errorf("the cloudlet stays on, because the peers may have the only copy of something: %w. To give their copies up anyway, add --force", err)
			}
		}
		if err := s.Volume.Edit(ctx, config.RemoveTable(config.CloudletTable)); err != nil {
			return nil, err
		}
		return nil, s.mirror.End(ctx)
	})
	return err
}

func (s service) Cloudlet(ctx context.Context, now bool) (*wire.CloudletStatus, error) {
	return planning(ctx, s, func(ctx context.Context) (*wire.CloudletStatus, error) { return s.mirror.Status(ctx, now) })
}
