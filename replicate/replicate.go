// Package replicate is a store's group of devices, its backups, its sync, its policies and its cloudlet. docs/devices.md begins their manual.
package replicate

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/anzere"
	"github.com/harmonium-fs/harmonium/replicate/internal/backup"
	"github.com/harmonium-fs/harmonium/replicate/internal/folder"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/mirror"
)

// system implements replication.System.
type system struct {
	replication.Options
	backups *backup.Backups
	planner *anzere.Planner
	mirror  *mirror.Mirror
	// left is what is kept for others while there is no member, as last measured.
	left atomic.Int64
	// commanding is held for a command that changes the device.
	commanding sync.Mutex
	// leaveAsked receives when another member has asked this one to leave.
	leaveAsked chan struct{}

	// opening is held to open or close folder, and guards ended.
	opening sync.Mutex
	folder  atomic.Pointer[folder.Folder]
	ended   bool

	mu sync.Mutex
	// last is the latest member that has opened.
	member, last *member.Member
	// unsynced is why there is no folder, although the store has a replica.
	unsynced error
	// unopened is why there is no member, although the settings ask for one.
	unopened error
	// leaving says that such a request is being followed, and unleft why the last was not.
	leaving bool
	unleft  error
}

// Part is for runtime.Options.Parts. Nothing listens or is sent until the store's settings ask for it.
func Part() part.Part { return part.New(func(s *part.Set) { s.Replicate = open }) }

func open(o replication.Options) replication.System {
	s := &system{Options: o, leaveAsked: make(chan struct{}, 1)}
	s.planner = anzere.New(anzere.Options{Options: o, Member: s.lastMember, Folder: s.folder.Load})
	s.mirror = mirror.New(mirror.Options{Options: o, Member: s.openMember, Folder: s.folder.Load, Backups: func() *backup.Backups { return s.backups }})
	s.backups = backup.Open(o, s.planner.Vetoes, s.mirror.Sharing())
	s.left.Store(disk.Usage(o.Store.Lent()))
	return s
}

func (s *system) OpenPeers(place keeping.RemoteOptions) (replication.Peers, error) {
	changed := place.Changed
	place.Changed = func() {
		changed()
		s.backups.Stir()
	}
	m, err := member.Open(member.Options{
		Options: s.Options, Place: place, Leave: s.askedToLeave, Syncer: s.syncer, Errands: s.planner.Errand, CloudletHost: s.mirror, Describe: s.mirror.Describe,
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.member, s.unopened = m, err; err != nil {
		return nil, err
	}
	s.last = m
	return m, nil
}

var errOff = errors.New("networking is off for this volume; turn it on with harmonium peer start")

// current returns the member, or why there is none.
func (s *system) current() (*member.Member, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.member != nil && !s.member.Closed() {
		return s.member, nil
	} else if s.unopened != nil {
		return nil, fmt.Errorf("networking cannot start: %w", s.unopened)
	}
	return nil, errOff
}

func (s *system) Run(ctx context.Context) error {
	defer s.closeSync()
	server, err := rpc.Serve(s.Store.DevicesSocket(), wire.NewDevicesProcessor(service{system: s}))
	if err == nil {
		defer server.Close()
	}
	if s.Passive {
		<-ctx.Done()
		return err
	}
	var beside sync.WaitGroup
	defer beside.Wait()
	beside.Go(func() { s.leaveWhenAsked(ctx) })
	beside.Go(func() { s.planner.Run(ctx) })
	beside.Go(func() { s.mirror.Run(ctx) })
	s.backups.Run(ctx)
	return err
}

func (s *system) Follow() {
	if m, _ := s.current(); m != nil {
		m.Wake()
	} else {
		s.left.Store(disk.Usage(s.Store.Lent()))
	}
	s.backups.Stir()
	s.followSync()
	s.mirror.Follow()
}

func (s *system) Pause() func() { return s.backups.Pause() }

func (s *system) CheckDisposable(ctx context.Context, place string) error {
	return s.backups.CheckDisposable(ctx, place)
}

func (s *system) Supersede(ctx context.Context, remote string) error {
	return s.backups.Supersede(ctx, remote)
}

func (s *system) Spare(place string) (iter.Seq[object.Content], func(), bool) {
	return s.backups.Spare(place)
}

func (s *system) LentBytes() int64 {
	if m, _ := s.current(); m != nil {
		return m.Device.Lender.Used()
	}
	return s.left.Load()
}

func (s *system) Attention() (lines []string) {
	if m, _ := s.current(); m != nil {
		lines = m.Attention()
	} else if s.left.Load() > 0 {
		lines = []string{"networking is off, so other devices cannot reach what " + s.Store.Lent() + " has for them; see harmonium peer start"}
	}
	return slices.Concat(lines, s.backups.Attention(), s.syncAttention(), s.planner.Attention(), s.mirror.Attention())
}
