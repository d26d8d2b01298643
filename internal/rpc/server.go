package rpc

import (
	"context"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sys/unix"
)

// mostOfOthers bounds the connections of each user but the server's own.
const mostOfOthers = 128

// TuneThrift stops generated Thrift servers from starting a goroutine and a timer for every call, which doubles the
// time of a short one. It is a setting of the whole process, to be made before any server starts.
func TuneThrift() { thrift.ServerConnectivityCheckInterval = 0 }

// Server answers calls on one socket.
type Server struct {
	path     string
	listener *net.UnixListener
	stop     context.CancelFunc
	running  sync.WaitGroup

	mu   sync.Mutex
	open map[int32]int
}

// Serve replaces whatever is at path with a socket, and answers calls on it until Close.
// The permissions of the socket's directory decide who may call.
func Serve(path string, processor thrift.TProcessor) (*Server, error) {
	remove(path)
	listener, err := withAddress(path, func(address *net.UnixAddr) (*net.UnixListener, error) {
		return net.ListenUnix("unix", address)
	})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false)
	ctx, stop := context.WithCancel(context.Background())
	s := &Server{path: path, listener: listener, stop: stop, open: map[int32]int{}}
	s.running.Go(func() {
		for {
			conn, err := listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				time.Sleep(50 * time.Millisecond) // out of descriptors, for now
				continue
			}
			caller, err := peerOf(conn)
			if err != nil {
				conn.Close()
				continue
			}
			if s.count(caller.UID, +1) > mostOfOthers && int(uint32(caller.UID)) != os.Geteuid() {
				conn.Close()
			}
			s.running.Go(func() {
				defer s.count(caller.UID, -1)
				answer(ctx, &serverConn{UnixConn: conn}, processor)
			})
		}
	})
	return s, nil
}

func (s *Server) count(uid int32, change int) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open[uid] += change
	return s.open[uid]
}

// Close cancels the calls under way, and waits for them.
func (s *Server) Close() {
	s.listener.Close()
	s.stop()
	s.running.Wait()
	remove(s.path)
}

func remove(path string) {
	if !isShared(path) {
		_ = os.Remove(path)
	}
}

func answer(ctx context.Context, c *serverConn, processor thrift.TProcessor) {
	ctx, cancel := context.WithCancel(context.WithValue(ctx, connKey{}, c))
	defer cancel()
	c.ended = ctx.Done()
	context.AfterFunc(ctx, func() { c.Close() })
	protocol := serverProtocol(thrift.NewStreamTransportRW(c))
	for more := true; more && ctx.Err() == nil; {
		more, _ = processor.Process(ctx, protocol, protocol) // an error has gone to the caller, or ends the connection
	}
	if c.window != nil {
		_ = unix.Munmap(c.window)
	}
}

// serverConn takes the window from the first bytes of a connection.
type serverConn struct {
	*net.UnixConn
	ended   <-chan struct{}
	started bool
	window  []byte
}

func (c *serverConn) Read(p []byte) (int, error) {
	if c.started {
		return c.UnixConn.Read(p)
	}
	c.started = true
	control := make([]byte, unix.CmsgSpace(4))
	n, length, _, _, err := c.ReadMsgUnix(p, control)
	if err != nil {
		return 0, err
	}
	messages, _ := unix.ParseSocketControlMessage(control[:length])
	for _, message := range messages {
		fds, _ := unix.ParseUnixRights(&message)
		for _, fd := range fds {
			if c.window == nil && err == nil {
				c.window, err = mapWindow(fd)
			}
			unix.Close(fd)
		}
	}
	return n, err
}
