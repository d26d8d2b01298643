package shim

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// hosts asks the shared runtime whether it would run a store of this process.
func hosts(ctx context.Context, socket string) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	daemon := rpc.Daemon(socket)
	defer daemon.Close()
	var namespace unix.Stat_t
	_ = unix.Stat("/proc/self/ns/mnt", &namespace) // no daemon has the inode 0
	return rpc.Call(ctx, daemon, func(d wire.Daemon) (bool, error) { return d.Hosts(ctx, int64(namespace.Ino)) })
}

// CheckShared fails unless a shared runtime answers at a socket.
func CheckShared(socket string) error {
	if _, err := hosts(context.Background(), socket); errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("the runtime at %s is there, but silent; continue or end its process", socket)
	} else if err != nil {
		return fmt.Errorf("%w; start it with harmonium runtime --socket %s", err, socket)
	}
	return nil
}

// RunRuntime gives a store a runtime until ctx or that runtime ends, and returns why it did.
//
// That is the shared one at the socket whenever it will do. It will not for another user or container, because it
// would run their motifs with its own rights and files. Then, and while it is away, own runs one that shares only the budget.
func RunRuntime(ctx context.Context, s store.Store, socket string, own func(context.Context) error) error {
	if socket == "" {
		return own(ctx)
	}
	if hosted, _ := hosts(ctx, socket); !hosted {
		if err := standIn(ctx, socket, own); err != nil || ctx.Err() != nil {
			return err
		}
	}
	daemon := rpc.Daemon(socket)
	defer daemon.Close()
	err := daemon.Do(ctx, func(d wire.Daemon, _ []byte) error { return d.Serve(ctx, []byte(s)) })
	if lock, err := s.LockRuntime(30 * time.Second); err == nil { // it may only have been told to let go
		lock.Close()
	}
	return err
}

// standIn returns nil once the shared runtime can take over.
func standIn(ctx context.Context, socket string, own func(context.Context) error) error {
	ctx, relieve := context.WithCancel(ctx)
	defer relieve()
	go func() {
		for wake.Sleep(ctx, time.Second, nil) {
			if hosted, _ := hosts(ctx, socket); hosted {
				relieve()
			}
		}
	}()
	if err := own(ctx); ctx.Err() == nil {
		return err
	}
	return nil
}
