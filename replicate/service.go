package replicate

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

// mostInvitation bounds how long a token lasts.
const mostInvitation = 30 * 24 * time.Hour

// service implements wire.Devices. The IDL describes each call.
type service struct {
	rpc.Greeting
	*system
}

// attend runs a call that ends when its caller hangs up.
func attend[T any](ctx context.Context, do func(context.Context) (T, error)) (T, error) {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	result, err := do(ctx)
	return result, rpc.Fail(err)
}

// asMember is attend for a call that needs networking.
func asMember[T any](ctx context.Context, s service, do func(context.Context, *member.Member) (T, error)) (T, error) {
	return attend(ctx, func(ctx context.Context) (result T, err error) {
		m, err := s.current()
		if err != nil {
			return result, err
		}
		return do(ctx, m)
	})
}

func (s service) Start(ctx context.Context, settings map[string]string, attributes []string) error {
	_, err := attend(ctx, func(ctx context.Context) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		return nil, s.start(ctx, settings, attributes)
	})
	return err
}

func (s service) start(ctx context.Context, settings map[string]string, attributes []string) (err error) {
	before, changes := s.Volume.Settings().Peer, config.Typed(settings)
	if before == nil && (settings[config.Name] == "" || settings[config.Listen] == "") {
		return errors.New("the first start needs --name and --listen")
	} else if before == nil {
		before = &config.Peer{}
	}
	if address, given := settings[config.Listen]; given {
		if changes[config.Listen], err = usable(address, before.Listen); err != nil {
			return err
		}
	}
	if len(attributes) > 0 {
		if changes[config.Attributes], err = withAttributes(before.Attributes, attributes); err != nil {
			return err
		}
	}
	edit := config.SetTable(config.PeerTable, changes)
	if _, err = edit.Preview(s.Store.Config()); err == nil {
		err = s.Volume.Edit(ctx, edit)
	}
	if err != nil {
		return err
	}
	m, err := s.current()
	if err == nil {
		err = m.Announce()
	}
	if err != nil {
		return err
	}
	if m.Probe(ctx); ctx.Err() == nil {
		err = m.Shed(ctx)
	}
	if err != nil {
		return fmt.Errorf("the settings are in force, but %w. It keeps them meanwhile, and goes on trying", err)
	}
	return nil
}

// usable tries an address, and gives port 0 a number, since others must find the device again after a restart.
func usable(address, current string) (string, error) {
	if err := config.Address(address, true); err != nil {
		return "", err
	}
	host, port, _ := net.SplitHostPort(address)
	if oldHost, oldPort, _ := net.SplitHostPort(current); port == oldPort {
		return address, nil
	} else if port == "0" && oldPort != "" && host == oldHost {
		return current, nil
	}
	listener, err := net.Listen("tcp", address)
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return "", fmt.Errorf("cannot listen on %s (%w); give a free port on an address of this machine", address, op.Err)
	} else if err != nil {
		return "", err
	}
	defer listener.Close()
	_, port, _ = net.SplitHostPort(listener.Addr().String())
	return net.JoinHostPort(host, port), nil
}

// withAttributes sets some, and takes away those whose value is empty.
func withAttributes(old, given []string) ([]string, error) {
	byKey := map[string]string{}
	for _, text := range slices.Concat(old, given) {
		attribute, err := config.Attribute(text)
		if err != nil {
			return nil, err
		}
		if key, value, _ := strings.Cut(attribute, "="); value == "" {
			delete(byKey, key)
		} else {
			byKey[key] = attribute
		}
	}
	return slices.Sorted(maps.Values(byKey)), nil
}

func (s service) Invite(ctx context.Context, storageOnly bool, seconds int64, readOnly bool) (string, error) {
	return asMember(ctx, s, func(_ context.Context, m *member.Member) (string, error) {
		if seconds < 1 || seconds > int64(mostInvitation.Seconds()) {
			return "", errors.New("a token lasts from a second to 30 days")
		} else if err := m.Announce(); err != nil {
			return "", err
		}
		token, err := m.Device.Group.Invite(group.Role{StorageOnly: storageOnly, ReadOnly: readOnly}, time.Duration(seconds)*time.Second)
		return token.String(), err
	})
}

func (s service) Join(ctx context.Context, text string) error {
	_, err := asMember(ctx, s, func(ctx context.Context, m *member.Member) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		token, err := group.ParseToken(text)
		if err != nil {
			return nil, err
		}
		g := m.Device.Group
		if _, stored := m.Device.Pool.Shares(); g.Roster().Group != token.Group && (len(g.Others()) > 0 || stored > 0 || m.Device.Lender.Kept() > 0) {
			return nil, errors.New("this device is in another group; take it out with harmonium peer leave, start it again, then join")
		}
		return nil, m.Join(ctx, token)
	})
	return err
}

func (s service) Devices(ctx context.Context) ([]*wire.Device, error) {
	return asMember(ctx, s, describe)
}

func (s service) Remove(ctx context.Context, name string, lost, release, force bool) ([]string, error) {
	return asMember(ctx, s, func(ctx context.Context, m *member.Member) ([]string, error) {
		return s.remove(ctx, m, strings.ToLower(name), lost, release, force)
	})
}

func (s service) StartBackup(ctx context.Context, settings map[string]string) error {
	_, err := attend(ctx, func(ctx context.Context) (any, error) {
		if now := s.Volume.Settings(); len(now.Places()) == 0 {
			return nil, errors.New("there is nowhere to back up to; first add a remote with harmonium remote add, or turn networking on with harmonium peer start")
		}
		return nil, s.Volume.Edit(ctx, config.SetTable(config.BackupTable, config.Typed(settings)))
	})
	return err
}

func (s service) StopBackup(ctx context.Context, erase bool) error {
	_, err := attend(ctx, func(ctx context.Context) (any, error) {
		if erase && s.Volume.Settings().Cloudlet != nil {
			return nil, errors.New("the cloudlet's master copies are a backup; first run harmonium cloudlet stop")
		}
		resume := s.backups.Pause()
		err := s.Volume.Edit(ctx, config.RemoveTable(config.BackupTable))
		if resume(); err == nil && erase {
			err = s.backups.Erase(ctx)
		}
		return nil, err
	})
	return err
}

func (s service) Backup(ctx context.Context, now, replace bool) (*wire.BackupStatus, error) {
	return attend(ctx, func(ctx context.Context) (*wire.BackupStatus, error) {
		s.Volume.Follow(ctx)
		return s.backups.Status(ctx, now, replace)
	})
}

func (s service) Recover(ctx context.Context, device, text string) (*wire.Recovery, error) {
	return attend(ctx, func(ctx context.Context) (*wire.Recovery, error) {
		var key *object.Key
		if text != "" {
			if key = store.ParseKey(text); key == nil {
				return nil, errors.New("that is not a key")
			}
		}
		return s.backups.Recover(ctx, strings.ToLower(device), key)
	})
}
