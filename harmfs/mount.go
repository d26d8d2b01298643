package harmfs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// MountOptions are the settings that only a new mount can change.
type MountOptions struct {
	_ [0]func() // so that any field can be added
	// AllowOther lets other users in.
	AllowOther bool
	// Passthrough lets the kernel read and write resident files directly, if the program is root. The command sets it by default.
	Passthrough bool
}

// Mount serves the store at dir. ended is closed once it has been unmounted, by anyone, and the last request is done.
func (s *Shim) Mount(dir string, options MountOptions) (ended <-chan struct{}, err error) {
	root := os.Geteuid() == 0
	opts := &fuse.MountOptions{
		FsName: string(s.store), Name: "harmfs", AllowOther: options.AllowOther,
		MaxWrite: 1 << 20, MaxBackground: 64,
		EnableSymlinkCaching: true, ExplicitDataCacheControl: true,
		ExtraCapabilities: fuse.CAP_ATOMIC_O_TRUNC | fuse.CAP_DONT_MASK | fuse.CAP_HANDLE_KILLPRIV_V2 | fuse.CAP_NO_OPENDIR_SUPPORT,
		Logger:            slog.NewLogLogger(s.log.Handler(), slog.LevelWarn),
		Debug:             os.Getenv("HARMONIUM_FUSE_DEBUG") != "",
	}
	if root {
		opts.DirectMountStrict, opts.DirectMountFlags = true, unix.MS_NOSUID|unix.MS_NODEV|unix.MS_NOATIME
	} else {
		opts.Options = []string{"noatime"}
	}
	// When only root can use the mount there is nothing to check, and checking costs a request after each create.
	if !root || options.AllowOther {
		opts.Options = append(opts.Options, "default_permissions")
	}
	opts.EnableAcl = options.AllowOther
	k := &kernel{log: s.log, dir: dir, wanted: options.Passthrough}
	if k.passthrough.Store(root && options.Passthrough); !k.passthrough.Load() {
		opts.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	}
	if k.server, err = fuse.NewServer(newFileSystem(s.tree, k), dir, opts); err != nil {
		return nil, fmt.Errorf("cannot mount %s: %w", dir, err)
	}
	s.tree.Mounted(k)
	done := make(chan struct{})
	go func() {
		defer close(done)
		k.server.Serve()
	}()
	// A top directory that its owner cannot search refuses the look-up by which go-fuse waits, but is mounted.
	if err := k.server.WaitMount(); err != nil && !errors.Is(err, unix.EACCES) {
		return nil, errors.Join(fmt.Errorf("cannot mount %s: %w", dir, err), k.server.Unmount())
	}
	k.device.Store(deviceOf(dir))
	return done, nil
}
