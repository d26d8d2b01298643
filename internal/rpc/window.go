package rpc

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// newWindow returns a window and the descriptor to pass to the callee.
func newWindow() ([]byte, int, error) {
	fd, err := unix.MemfdCreate("harmonium-window", unix.MFD_CLOEXEC|unix.MFD_ALLOW_SEALING)
	if err != nil {
		return nil, -1, err
	}
	var window []byte
	if err = unix.Ftruncate(fd, wire.WINDOW_BYTES); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_SHRINK)
	}
	if err == nil {
		window, err = mapWindow(fd)
	}
	if err != nil {
		unix.Close(fd)
		return nil, -1, err
	}
	return window, fd, nil
}

// mapWindow insists on the seal, without which the other process could shrink the file and so crash this one.
func mapWindow(fd int) ([]byte, error) {
	var st unix.Stat_t
	seals, err := unix.FcntlInt(uintptr(fd), unix.F_GET_SEALS, 0)
	if err != nil || seals&unix.F_SEAL_SHRINK == 0 || unix.Fstat(fd, &st) != nil || st.Size < wire.WINDOW_BYTES {
		return nil, errors.New("the window is not a sealed memfd of WINDOW_BYTES")
	}
	return unix.Mmap(fd, 0, wire.WINDOW_BYTES, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

type connKey struct{}

// Window returns the first length bytes of the window of the connection that a call came on.
func Window(ctx context.Context, length int64) ([]byte, error) {
	c, _ := ctx.Value(connKey{}).(*serverConn)
	if c == nil || c.window == nil {
		return nil, Failf("this call needs a window: a sealed memfd, sent with the first bytes of the connection")
	}
	if length < 0 || length > wire.WINDOW_BYTES {
		return nil, Failf("%d bytes do not fit in the window of %d", length, wire.WINDOW_BYTES)
	}
	return c.window[:length:length], nil
}
