package volume

import (
	"context"
	"fmt"
	"os/signal"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/shim"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime"
)

// ServeShared is a runtime on a socket, until the process is told to end.
func ServeShared(ctx context.Context, socket, budget string, dashboard part.Dashboard) error {
	log := becomeDaemon("runtime")
	ctx, stop := signal.NotifyContext(ctx, unix.SIGINT, unix.SIGTERM)
	defer stop()
	socket, err := filepath.Abs(socket)
	if err != nil {
		return err
	}
	return runtime.Serve(ctx, socket, budget, func(store string) runtime.Options {
		return runtimeOptions(store, log.With("store", store), dashboard, false)
	})
}

// CheckShared fails if the volume's settings name a shared runtime that is away.
func (v Volume) CheckShared() error {
	if settings, err := config.Load(v.Store.Config()); err == nil && settings.Runtime != "" {
		return shim.CheckShared(settings.Runtime)
	}
	return nil
}

// AskShared returns the user's volumes at a shared runtime, after it has set its budget, if one is given.
func AskShared(ctx context.Context, socket, budget string) (*wire.Members, error) {
	ctx, cancel := context.WithTimeout(ctx, restartPatience)
	defer cancel()
	daemon := rpc.Daemon(filepath.Clean(socket))
	defer daemon.Close()
	members, err := rpc.Call(ctx, daemon, func(d wire.Daemon) (*wire.Members, error) {
		if budget != "" {
			if err := d.SetBudget(ctx, budget); err != nil {
				return nil, err
			}
		}
		return d.Members(ctx)
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", Shown(socket), err)
	}
	return members, nil
}
