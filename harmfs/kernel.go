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
