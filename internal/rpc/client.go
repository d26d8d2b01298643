package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const maxIdle = 8

// ErrUnreachable marks a call that got no answer. It may or may not have been carried out.
var ErrUnreachable = errors.New("is not answering")

type greeter interface {
	Hello(ctx context.Context, version int32) error
}

// Client makes calls to a service S, any number at once, each on a connection of its own.
type Client[S greeter] struct {
	name, path string
	bind       func(thrift.TClient) S

	mu     sync.Mutex
	idle   []*clientConn[S]
	closed bool
}

// Runtime returns a client of the runtime at the given socket. It connects at the first call.
func Runtime(path string) *Client[wire.Runtime] {
	return &Client[wire.Runtime]{name: "runtime", path: path, bind: func(c thrift.TClient) wire.Runtime { return wire.NewRuntimeClient(c) }}
}

// Shim returns a client of the shim at the given socket. It connects at the first call.
func Shim(path string) *Client[wire.Shim] {
	return &Client[wire.Shim]{name: "shim", path: path, bind: func(c thrift.TClient) wire.Shim { return wire.NewShimClient(c) }}
}

// Folder returns a client of HarmFS's socket for sync. It connects at the first call.
func Folder(path string) *Client[wire.Folder] {
	return &Client[wire.Folder]{name: "shim", path: path, bind: func(c thrift.TClient) wire.Folder { return wire.NewFolderClient(c) }}
}

// Daemon returns a client of the daemon at the given socket. It connects at the first call.
func Daemon(path string) *Client[wire.Daemon] {
	return &Client[wire.Daemon]{name: "runtime", path: path, bind: func(c thrift.TClient) wire.Daemon { return wire.NewDaemonClient(c) }}
}

// Devices returns a client of the group and the backups at the given socket. It connects at the first call.
func Devices(path string) *Client[wire.Devices] {
	return &Client[wire.Devices]{name: "runtime", path: path, bind: func(c thrift.TClient) wire.Devices { return wire.NewDevicesClient(c) }}
}

// Call returns the result of one call that needs no window.
func Call[S greeter, T any](ctx context.Context, c *Client[S], call func(S) (T, error)) (result T, err error) {
	err = c.Do(ctx, func(service S, _ []byte) error {
		result, err = call(service)
		return err
	})
	return result, err
}

// Do lends a connection and its window to use, which must return the error of the last call that it made.
// When ctx ends, a call under way fails.
func (c *Client[S]) Do(ctx context.Context, use func(service S, window []byte) error) error {
	conn, err := c.take()
	if err != nil {
		return fmt.Errorf("the %s %w (%w)", c.name, ErrUnreachable, err)
	}
	intact := context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Unix(1, 0)) })
	if conn.windowFD >= 0 {
		err = conn.service.Hello(ctx, wire.PROTOCOL_VERSION)
	}
	if err == nil {
		err = use(conn.service, conn.window)
	}
	broken := conn.failure != nil
	if !intact() || broken || !c.giveBack(conn) {
		conn.close()
	}
	if failure, ok := errors.AsType[*wire.Failure](err); ok {
		return errors.New(failure.Message)
	}
	if broken && err != nil && errors.Is(ctx.Err(), context.Canceled) {
		return fmt.Errorf("the %s %w (%w)", c.name, ErrUnreachable, ctx.Err())
	}
	if broken && err != nil {
		c.dropIdle() // they led to the same process
		return fmt.Errorf("the %s %w (%w)", c.name, ErrUnreachable, conn.failure)
	}
	return err
}

// Close ends the idle connections. Calls under way end theirs when they return.
func (c *Client[S]) Close() {
	c.mu.Lock()
	c.closed = true
	c.mu.Unlock()
	c.dropIdle()
}

func (c *Client[S]) dropIdle() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.idle {
		conn.close()
	}
	c.idle = nil
}

func (c *Client[S]) giveBack(conn *clientConn[S]) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed || len(c.idle) >= maxIdle {
		return false
	}
	c.idle = append(c.idle, conn)
	return true
}

func (c *Client[S]) take() (*clientConn[S], error) {
	c.mu.Lock()
	if last := len(c.idle) - 1; last >= 0 {
		defer c.mu.Unlock()
		conn := c.idle[last]
		c.idle = c.idle[:last]
		return conn, nil
	}
	c.mu.Unlock()
	socket, err := withAddress(c.path, func(address *net.UnixAddr) (*net.UnixConn, error) {
		return net.DialUnix("unix", nil, address)
	})
	if err != nil {
		return nil, err
	}
	if isShared(c.path) {
		if server, err := peerOf(socket); err != nil || server.UID != 0 {
			socket.Close()
			return nil, errors.New("its shared socket is held by a user other than root")
		}
	}
	conn := &clientConn[S]{UnixConn: socket}
	if conn.window, conn.windowFD, err = newWindow(); err != nil {
		socket.Close()
		return nil, err
	}
	protocol := newProtocol(thrift.NewStreamTransportRW(conn))
	conn.service = c.bind(thrift.NewTStandardClient(protocol, protocol))
	return conn, nil
}

// clientConn sends its window with its first bytes, and remembers a failure of the socket.
type clientConn[S any] struct {
	*net.UnixConn
	service  S
	window   []byte
	windowFD int // -1 once sent
	failure  error
}

func (c *clientConn[S]) Read(p []byte) (int, error) { return c.note(c.UnixConn.Read(p)) }

func (c *clientConn[S]) Write(p []byte) (int, error) {
	if c.windowFD < 0 {
		return c.note(c.UnixConn.Write(p))
	}
	n, _, err := c.WriteMsgUnix(p, unix.UnixRights(c.windowFD), nil)
	unix.Close(c.windowFD)
	c.windowFD = -1
	return c.note(n, err)
}

func (c *clientConn[S]) note(n int, err error) (int, error) {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		c.failure = op.Err // without the address, which means nothing to a user
	} else if err != nil {
		c.failure = err
	}
	return n, err
}

func (c *clientConn[S]) close() {
	c.Close()
	_ = unix.Munmap(c.window)
	if c.windowFD >= 0 {
		unix.Close(c.windowFD)
	}
}
