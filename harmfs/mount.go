package harmfs

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// MountOptions are the settings that only a new mount can change.
type MountOptions struct {
	AllowOther  bool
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

// deviceOf sends no request.
func deviceOf(dir string) uint64 {
	var st unix.Statx_t
	_ = unix.Statx(unix.AT_FDCWD, dir, unix.AT_STATX_DONT_SYNC, 0, &st)
	return unix.Mkdev(st.Dev_major, st.Dev_minor)
}

// kernel implements tree.Kernel.
type kernel struct {
	server *fuse.Server
	log    *slog.Logger
	// wanted is the setting, and passthrough says that it has not failed.
	wanted      bool
	passthrough atomic.Bool
	dir         string
	device      atomic.Uint64
}

func (k *kernel) Path() string {
	if device := k.device.Load(); device == 0 || device != deviceOf(k.dir) {
		return ""
	}
	return k.dir
}

func (k *kernel) Appeared(dir int64, name string) {
	k.server.EntryNotify(uint64(dir), name)
	k.server.InodeNotify(uint64(dir), 0, 0)
}

func (k *kernel) Pass(fd int) int32 {
	if !k.passthrough.Load() {
		return 0
	}
	id, errno := k.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)})
	if errno == 0 {
		return id
	}
	if errno != unix.ENOMEM && k.passthrough.Swap(false) {
		k.log.Info("passthrough is not available; files go through the page cache", "cause", errno)
	}
	return 0
}

func (k *kernel) TryPass(fd int) error {
	switch {
	case k.server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH == 0:
		return errors.New("this kernel lacks it; it needs Linux 6.9, built with CONFIG_FUSE_PASSTHROUGH")
	case os.Geteuid() != 0:
		return errors.New("it needs a mount by root")
	case !k.wanted:
		return errors.New("it was turned off when the volume was mounted")
	}
	id, errno := k.server.RegisterBackingFd(&fuse.BackingMap{Fd: int32(fd)})
	if errno != 0 {
		return fmt.Errorf("the kernel refuses it (%w); it needs CAP_SYS_ADMIN, and a store that is not on overlayfs", errno)
	}
	k.Unpass(id)
	return nil
}

func (k *kernel) Unpass(backingID int32) { _ = k.server.UnregisterBackingFd(backingID) }

func (k *kernel) Store(node int64, data []byte) bool {
	return k.server.InodeNotifyStoreCache(uint64(node), 0, data).Ok()
}

func (k *kernel) Stale(node int64) { k.server.InodeNotify(uint64(node), -1, 0) }

func (k *kernel) Replaced(node int64) { k.server.InodeNotify(uint64(node), 0, 0) }
