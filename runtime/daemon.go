package runtime

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Serve is the runtime of whichever stores ask for one on a socket, until ctx ends. options gives those of each.
func Serve(ctx context.Context, socket string, options func(store string) Options) error {
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; name another path", socket)
	}
	other := rpc.Daemon(socket)
	defer other.Close()
	if err := other.Do(ctx, func(wire.Daemon, []byte) error { return nil }); !errors.Is(err, unix.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is in use; end the program that listens there, or name another path", socket)
	}
	server, err := rpc.Serve(socket, wire.NewDaemonProcessor(daemon{options: options}))
	if err != nil {
		return err
	}
	<-ctx.Done()
	server.Close()
	return nil
}

// daemon implements wire.Daemon.
type daemon struct {
	rpc.Greeting
	options func(store string) Options
}

func (d daemon) Serve(ctx context.Context, store []byte) error {
	if caller, err := rpc.Peer(ctx); err != nil || int(uint32(caller.UID)) != os.Geteuid() {
		return rpc.Failf("this runtime serves only user %d", os.Geteuid())
	} else if !filepath.IsAbs(string(store)) {
		return rpc.Failf("the store must be an absolute path")
	}
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	if err := Run(ctx, d.options(string(store))); err != nil {
		return rpc.Fail(err)
	}
	return rpc.Failf("the runtime has been told to end")
}
