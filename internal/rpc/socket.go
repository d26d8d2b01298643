// Package rpc carries Thrift calls over Unix sockets, with a window of shared memory for an item's bytes.
package rpc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/apache/thrift/lib/go/thrift"
	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const maxMessage = 16 << 20

// isShared reports whether a socket is in the abstract namespace, where anyone may connect, or listen first.
func isShared(path string) bool { return strings.HasPrefix(path, "@") }

// withAddress gives use a short name for path, because a socket's address has at most 107 bytes.
func withAddress[T any](path string, use func(*net.UnixAddr) (T, error)) (T, error) {
	if isShared(path) {
		return use(&net.UnixAddr{Net: "unix", Name: path})
	}
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		var none T
		return none, &os.PathError{Op: "socket", Path: path, Err: err}
	}
	defer unix.Close(dir)
	result, err := use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir, filepath.Base(path))})
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		err = &os.PathError{Op: "socket", Path: path, Err: errno}
	}
	return result, err
}

func newProtocol(transport thrift.TTransport) *thrift.TBinaryProtocol {
	limits := &thrift.TConfiguration{MaxFrameSize: maxMessage, MaxMessageSize: maxMessage, TBinaryStrictRead: new(true)}
	return thrift.NewTBinaryProtocolConf(thrift.NewTFramedTransportConf(transport, limits), limits)
}

// serverProtocol bounds the structs of a call. Answers have no such bound, since some are lists of very small ones.
func serverProtocol(transport thrift.TTransport) thrift.TProtocol {
	return &wire.Binary{TBinaryProtocol: newProtocol(transport)}
}

// Greeting implements the hello call of every service.
type Greeting struct{}

// Hello refuses a caller of another protocol version.
func (Greeting) Hello(_ context.Context, version int32) error {
	if version != wire.PROTOCOL_VERSION {
		return Failf("the daemon speaks protocol %d and the caller %d; unmount the volume and mount it again with this harmonium",
			wire.PROTOCOL_VERSION, version)
	}
	return nil
}

// Failf returns an error that reaches the caller as it is worded.
func Failf(format string, args ...any) error {
	return &wire.Failure{Message: fmt.Sprintf(format, args...)}
}

// Fail words err for the caller. It passes nil through.
func Fail(err error) error {
	if err == nil {
		return nil
	}
	return &wire.Failure{Message: err.Error()}
}
