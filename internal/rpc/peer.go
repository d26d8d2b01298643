package rpc

import (
	"context"
	"errors"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Peer returns the user at the other end of the connection that a call came on, as the kernel names it.
func Peer(ctx context.Context) (*wire.Account, error) {
	conn, served := ctx.Value(connKey{}).(*serverConn)
	if !served {
		return nil, errors.New("the call did not come on a socket")
	}
	return peerOf(conn.UnixConn)
}

func peerOf(conn *net.UnixConn) (account *wire.Account, err error) {
	err = withCredentials(conn, func(fd uintptr, credentials *unix.Ucred) (err error) {
		account = &wire.Account{UID: int32(credentials.Uid), Gid: int32(credentials.Gid)}
		account.Groups, err = peerGroups(fd, 64)
		return err
	})
	return account, err
}

// Listener returns the process that listens on a socket, which need not answer.
func Listener(path string) (pid int, err error) {
	conn, err := withAddress(path, func(address *net.UnixAddr) (*net.UnixConn, error) { return net.DialUnix("unix", nil, address) })
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	err = withCredentials(conn, func(_ uintptr, credentials *unix.Ucred) error {
		pid = int(credentials.Pid)
		return nil
	})
	return pid, err
}

func withCredentials(conn *net.UnixConn, use func(fd uintptr, peer *unix.Ucred) error) (failure error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	err = raw.Control(func(fd uintptr) {
		var credentials *unix.Ucred
		if credentials, failure = unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); failure == nil {
			failure = use(fd, credentials)
		}
	})
	return errors.Join(err, failure)
}

func peerGroups(fd uintptr, room uint32) ([]int32, error) {
	groups, length := make([]int32, room), 4*room
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, fd, unix.SOL_SOCKET, unix.SO_PEERGROUPS, uintptr(unsafe.Pointer(&groups[0])), uintptr(unsafe.Pointer(&length)), 0)
	if errno == unix.ERANGE {
		return peerGroups(fd, length/4)
	} else if errno != 0 {
		return nil, errno
	}
	return groups[:length/4], nil
}
