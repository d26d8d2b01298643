package rpc

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wake"
)

// UntilHangUp returns, for a long call, a context that also ends when the caller has gone.
func UntilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	conn, served := ctx.Value(connKey{}).(*serverConn)
	ctx, cancel := context.WithCancel(ctx)
	if !served {
		return ctx, cancel
	}
	go func() {
		defer cancel()
		for !conn.hungUp() {
			if !wake.Sleep(ctx, 50*time.Millisecond, nil) {
				return
			}
		}
	}()
	return ctx, cancel
}

// Connection returns a channel that is the same for every call on one connection, and is closed when that ends.
func Connection(ctx context.Context) <-chan struct{} { return ctx.Value(connKey{}).(*serverConn).ended }

func (c *serverConn) hungUp() (gone bool) {
	raw, err := c.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
			gone = ready > 0
		})
	}
	return gone || err != nil
}
