package replicate

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/folder"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

var errNoSync = errors.New("sync is off for this volume; turn it on with harmonium sync start")

func (s *system) lastMember() *member.Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last
}

// syncs reports whether the store has a replica, or is to have one.
func (s *system) syncs() bool {
	_, err := os.Stat(s.Store.Sync())
	return !s.Store.IsDatabase() && (err == nil || s.Volume.Settings().Sync != nil)
}

// followSync opens the replica once there is a device. It stays open until sync is stopped, since placeholders need it.
func (s *system) followSync() {
	if f := s.folder.Load(); f != nil {
		f.Follow()
		return
	}
	s.opening.Lock()
	defer s.opening.Unlock()
	if s.folder.Load() != nil || s.lastMember() == nil || !s.syncs() || s.ended {
		return
	}
	f, err := folder.Open(folder.Options{
		Options: s.Options, Device: func() *device.Device { return s.lastMember().Device }, Probe: func(ctx context.Context) { s.lastMember().Probe(ctx) },
	})
	s.folder.Store(f)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unsynced = err
}

func (s *system) closeSync() {
	s.opening.Lock()
	defer s.opening.Unlock()
	if s.ended = true; s.folder.Load() != nil {
		s.folder.Load().Close()
	}
}

// currentFolder returns the replica, or why there is none.
func (s *system) currentFolder() (*folder.Folder, error) {
	if f := s.folder.Load(); f != nil {
		return f, nil
	} else if !s.syncs() {
		return nil, errNoSync
	}
	_, err := s.current()
	s.mu.Lock()
	defer s.mu.Unlock()
	return nil, fmt.Errorf("sync cannot start: %w", cmp.Or(s.unsynced, err, errors.New("it is still opening")))
}

// syncer is device.Options.Syncer.
func (s *system) syncer() (device.Syncer, error) {
	f, err := s.currentFolder()
	if errors.Is(err, errNoSync) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return f, nil
}

func (s *system) Replicas() replication.Replicas {
	if f := s.folder.Load(); f != nil {
		return f.Supply
	}
	return nil
}

func (s *system) syncAttention() []string {
	f, err := s.currentFolder()
	if err == nil {
		return f.Attention()
	} else if errors.Is(err, errNoSync) {
		return nil
	}
	return []string{err.Error()}
}

// inFolder is attend for a call that needs the replica.
func inFolder[T any](ctx context.Context, s service, do func(context.Context, *folder.Folder) (T, error)) (T, error) {
	return attend(ctx, func(ctx context.Context) (result T, err error) {
		s.Volume.Follow(ctx)
		f, err := s.currentFolder()
		if err != nil {
			return result, err
		}
		return do(ctx, f)
	})
}

// tagKeys returns those in use, here and at the replicas within reach.
func (s *system) tagKeys(ctx context.Context, m *member.Member) (keys []string) {
	if f := s.folder.Load(); f != nil {
		keys = f.TagKeys()
	}
	m.Probe(ctx)
	for _, id := range m.Device.Group.Others() {
		if m.Device.Group.Standing(id).Up {
			_ = m.Device.Group.Call(ctx, id, 5*time.Second, func(c *link.Client) error { // it may not sync
				theirs, err := c.TagKeys(ctx)
				for _, key := range theirs {
					keys = append(keys, link.Printable(string(key)))
				}
				return err
			})
		}
	}
	slices.Sort(keys)
	return slices.Compact(keys)
}

func (s service) StartSync(ctx context.Context, text string, setIgnore bool, ignore []string) error {
	_, err := asMember(ctx, s, func(ctx context.Context, m *member.Member) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		filter, err := rule.CompileFilter(text)
		switch g := m.Device.Group; {
		case err != nil:
			return nil, err
		case s.Store.IsDatabase():
			return nil, errors.New("only a volume can sync, and this is a database")
		case !g.Roster().Reads(g.Self):
			return nil, errors.New("a storage-only or removed member cannot sync; join with a token of harmonium peer invite, without --storage-only")
		case filter.CheckTags(nil) != nil:
			if err := filter.CheckTags(s.tagKeys(ctx, m)); err != nil {
				return nil, err
			}
		}
		changes := map[string]any{}
		if text != "" {
			changes[config.Filter] = strings.TrimSpace(text)
		}
		if setIgnore {
			changes[config.Ignore] = append([]string{}, ignore...)
		}
		if err := s.Volume.Edit(ctx, config.SetTable(config.SyncTable, changes)); err != nil {
			return nil, err
		}
		s.followSync()
		_, err = s.currentFolder()
		return nil, err
	})
	return err
}

func (s service) StopSync(ctx context.Context, force bool) error {
	_, err := inFolder(ctx, s, func(ctx context.Context, f *folder.Folder) (any, error) {
		s.commanding.Lock()
		defer s.commanding.Unlock()
		if s.folder.Load() != f {
			return nil, nil
		}
		lasting := context.WithoutCancel(ctx)
		last := func() error { return s.Volume.Edit(lasting, config.RemoveTable(config.SyncTable)) }
		if err := s.planner.Withdraw(ctx, force, func() error { return f.Retire(ctx, force, last) }); err != nil {
			return nil, fmt.Errorf("sync stays on: %w", err)
		}
		s.opening.Lock()
		defer s.opening.Unlock()
		defer s.folder.Store(nil)
		return nil, f.Erase(lasting)
	})
	return err
}

func (s service) Sync(ctx context.Context, now bool) (*wire.SyncStatus, error) {
	if s.Volume.Follow(ctx); !now && !s.syncs() {
		return &wire.SyncStatus{}, nil
	}
	return inFolder(ctx, s, func(ctx context.Context, f *folder.Folder) (*wire.SyncStatus, error) {
		if !now {
			f.Refresh(ctx)
		} else if err := f.Now(ctx); err != nil {
			return nil, err
		}
		return f.Status(), nil
	})
}

func (s service) Trash(ctx context.Context, name []byte, after int64) ([]*wire.Trashed, error) {
	return inFolder(ctx, s, func(_ context.Context, f *folder.Folder) ([]*wire.Trashed, error) {
		return f.Trash(string(name), after), nil
	})
}

func (s service) Untrash(ctx context.Context, name []byte, id int64) (int64, error) {
	return inFolder(ctx, s, func(ctx context.Context, f *folder.Folder) (int64, error) { return f.Untrash(ctx, string(name), id) })
}

func (s service) EmptyTrash(ctx context.Context, name []byte) (int64, error) {
	return inFolder(ctx, s, func(_ context.Context, f *folder.Folder) (int64, error) { return f.EmptyTrash(string(name)) })
}
