// Package harmfs is the file system shim. It owns a store's files and their handles, and serves them through FUSE.
package harmfs

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Shim is an open store. It works with the store's runtime whether or not it is mounted.
type Shim struct {
	stripper
	store   store.Store
	tree    *tree.Tree
	link    *shim.Link
	server  *rpc.Server
	folder  *rpc.Server
	log     *slog.Logger
	stop    context.CancelFunc
	running sync.WaitGroup
}

type stripper = shim.Stripper

// Prepare takes the lock of the store at the given absolute path, and makes a store there if the directory is empty or
// missing. Closing the lock releases it.
func Prepare(path string) (lock io.Closer, err error) {
	s := store.Store(path)
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	if lock, err = s.LockVolume(5 * time.Second); err != nil {
		return nil, err
	}
	if err = checkStore(s); errors.Is(err, store.ErrAbsent) {
		err = s.Create()
	}
	if err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	return lock, nil
}

func checkStore(s store.Store) error { return s.CheckVolume("the volume of store " + string(s)) }

// Open starts the shim of the store at the given absolute path. The caller holds the lock from Prepare until after
// Close. log may be nil.
func Open(path string, log *slog.Logger) (*Shim, error) {
	if err := checkStore(store.Store(path)); err != nil {
		return nil, err
	}
	log = cmp.Or(log, slog.New(slog.DiscardHandler))
	ctx, stop := context.WithCancel(context.Background())
	s := &Shim{store: store.Store(path), log: log, stop: stop}
	s.link = shim.NewLink(ctx, s.store, log)
	var err error
	if s.tree, err = tree.Open(s.store, s.link, log); err != nil {
		stop()
		return nil, err
	}
	s.link.Items, s.stripper = s.tree, shim.NewStripper(s.tree.Strip)
	if s.server, err = rpc.Serve(s.store.ShimSocket(), wire.NewShimProcessor(newService(s.tree, s.link))); err == nil {
		if s.folder, err = rpc.Serve(s.store.FolderSocket(), wire.NewFolderProcessor(folder{ctx: ctx, tree: s.tree})); err != nil {
			s.server.Close()
		}
	}
	if err != nil {
		stop()
		_ = s.tree.Close()
		return nil, err
	}
	s.running.Go(s.link.Keep)
	s.running.Go(func() { s.scan(ctx) })
	s.running.Go(func() { s.settle(ctx) })
	return s, nil
}

// scan finds the store's files, and keeps trying any directory that it could not read.
func (s *Shim) scan(ctx context.Context) {
	for !s.tree.Scan(ctx) && wake.Sleep(ctx, time.Minute, nil) {
	}
}

// settle waits before each round so that many expansions share one sync.
func (s *Shim) settle(ctx context.Context) {
	for wake.Sleep(ctx, 5*time.Second, nil) {
		s.tree.Settle()
	}
}

// Flush tells the runtime of every change so far. It fails if there is no runtime.
func (s *Shim) Flush() error { return s.link.Report() }

// Close returns when everything is on disk. A mount must have ended first.
func (s *Shim) Close() error {
	s.stop()
	s.tree.Graph.Pause()
	s.server.Close()
	s.folder.Close()
	s.running.Wait()
	defer s.link.Close()
	return s.tree.Close()
}
