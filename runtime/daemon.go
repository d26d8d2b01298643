package runtime

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Serve is the runtime of whichever stores ask for one on a socket, until ctx ends. options gives those of each.
// They share a budget, which is like 20G, 25% (of the disk of the working directory) or none. So do the stores of
// other users who can reach the socket, which keep runtimes of their own.
func Serve(ctx context.Context, socket, budget string, options func(store string) Options) error {
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; name another path", socket)
	}
	other := rpc.Daemon(socket)
	defer other.Close()
	if err := other.Do(ctx, func(wire.Daemon, []byte) error { return nil }); !errors.Is(err, unix.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s is in use; end the program that listens there, or name another path", socket)
	}
	d := daemon{socket: socket, options: options, ledger: newLedger()}
	if err := d.setBudget(budget); err != nil {
		return err
	}
	server, err := rpc.Serve(socket, wire.NewDaemonProcessor(d))
	if err != nil {
		return err
	}
	defer server.Close()
	if err := unix.Fchmodat(unix.AT_FDCWD, socket, 0o666, 0); err != nil {
		return fmt.Errorf("%s: %w", socket, err)
	}
	<-ctx.Done()
	return nil
}

// daemon implements wire.Daemon.
type daemon struct {
	rpc.Greeting
	socket  string
	options func(store string) Options
	ledger  *ledger
}

func fromOwnUser(ctx context.Context) bool {
	caller, err := rpc.Peer(ctx)
	return err == nil && int(uint32(caller.UID)) == os.Geteuid()
}

func (daemon) Hosts(ctx context.Context, mountNamespace int64) (bool, error) {
	var own unix.Stat_t
	return fromOwnUser(ctx) && unix.Stat("/proc/self/ns/mnt", &own) == nil && int64(own.Ino) == mountNamespace, nil
}

func (d daemon) Serve(ctx context.Context, store []byte) error {
	if !fromOwnUser(ctx) {
		return rpc.Failf("this runtime serves only user %d", os.Geteuid())
	} else if !filepath.IsAbs(string(store)) {
		return rpc.Failf("the store must be an absolute path")
	}
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	options := d.options(string(store))
	options.Shared = d.socket
	if err := Run(ctx, options); err != nil {
		return rpc.Fail(err)
	}
	return rpc.Failf("the runtime has been told to end")
}

func (d daemon) Claim(ctx context.Context, claim *wire.Claim) (*wire.Share, error) {
	caller, err := rpc.Peer(ctx)
	if err == nil {
		err = checkClaim(claim)
	}
	if err != nil {
		return nil, rpc.Fail(err)
	}
	return d.ledger.claim(rpc.Connection(ctx), caller.UID, claim), nil
}

func checkClaim(c *wire.Claim) error {
	if c == nil || len(c.Store) > unix.PathMax || len(c.Gains) > wire.MOST_GAINS {
		return errors.New("a claim is missing, or its path or its list of gains is too long")
	}
	sound := c.Weight >= 0.001 && c.Weight <= 1000 && min(c.Footprint, c.Floor, c.Held, c.Minimum, c.Maximum) >= 0 &&
		max(c.Footprint, c.Floor, c.Held, c.Minimum, c.Maximum) <= unlimited
	last := int64(0)
	for _, g := range c.Gains {
		sound, last = sound && g.Share >= last && g.Share <= unlimited && g.Saves > -1 && g.Saves < 1e12, g.Share
	}
	if !sound {
		return errors.New("a number in the claim is out of range, or its gains are out of order")
	}
	return nil
}

func (d daemon) Members(ctx context.Context) (*wire.Members, error) {
	caller, err := rpc.Peer(ctx)
	if err != nil {
		return nil, rpc.Fail(err)
	}
	members := d.ledger.membersOf(caller.UID)
	members.RuntimePid = int32(os.Getpid())
	return members, nil
}

func (d daemon) SetBudget(ctx context.Context, budget string) error {
	if !fromOwnUser(ctx) {
		return rpc.Failf("only user %d, who runs this runtime, may set its budget", os.Geteuid())
	}
	return rpc.Fail(d.setBudget(budget))
}

func (d daemon) setBudget(budget string) error {
	limit, err := size.Parse(budget)
	if err != nil {
		return err
	}
	total, _, err := disk.Space(".")
	if bytes, limited := limit.Bytes(total); !limited {
		d.ledger.setBudget(nil)
	} else if err != nil && bytes == 0 {
		return fmt.Errorf("the size of the disk is not known: %w", err)
	} else {
		d.ledger.setBudget(new(min(bytes, unlimited/2)))
	}
	return nil
}
