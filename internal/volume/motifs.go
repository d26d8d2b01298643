package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Peek returns what kind of file is at path. Unlike a stat it does not make a derived file anew.
func Peek(path string) (regular, directory bool, err error) {
	var st unix.Statx_t
	err = unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_DONT_SYNC, unix.STATX_TYPE, &st)
	return err == nil && st.Mode&unix.S_IFMT == unix.S_IFREG, err == nil && st.Mode&unix.S_IFMT == unix.S_IFDIR, err
}

// ConnectForMotifs is Connect, but a user who may not enter the store gets the socket for other users' motifs.
func (v Volume) ConnectForMotifs() *Conn {
	c := v.Connect()
	if errors.Is(unix.Access(v.Store.RuntimeSocket(), unix.W_OK), os.ErrPermission) {
		c.runtime, c.guest = rpc.Runtime(v.Store.SharedSocket()), true
	}
	return c
}

// AskOnce is Ask for a call that must not be repeated.
func AskOnce[T any](ctx context.Context, c *Conn, call func(wire.Runtime) (T, error)) (result T, err error) {
	if _, err = Ask(ctx, c, func(r wire.Runtime) (int, error) { return 0, r.Hello(ctx, wire.PROTOCOL_VERSION) }); err != nil {
		return result, err
	}
	if result, err = rpc.Call(ctx, c.runtime, call); errors.Is(err, rpc.ErrUnreachable) && ctx.Err() == nil {
		return result, fmt.Errorf("%w; see whether it was done, and if not, retry", err)
	}
	return result, err
}

// NameOf returns the name of a path, if that is in this volume.
func (v Volume) NameOf(path string) (name string, inside bool) {
	other, name, err := Find(path)
	return name, err == nil && other.Store == v.Store
}

// Path is the reverse of NameOf.
func (v Volume) Path(name string) string { return filepath.Join(v.Dir, name) }

// Paths is Path for each name, and keeps those that are empty.
func (v Volume) Paths(names [][]byte) []string {
	paths := make([]string, len(names))
	for i, name := range names {
		if len(name) > 0 {
			paths[i] = v.Path(string(name))
		}
	}
	return paths
}

// Directory returns a directory for a command, by default the present one, as an absolute path without symbolic links.
func Directory(path string) (string, error) { return canonical(cmp.Or(path, ".")) }

// Shown quotes a path that could break a line or steer the terminal.
func Shown(path string) string {
	if utf8.ValidString(path) && !strings.ContainsFunc(path, func(r rune) bool { return !unicode.IsGraphic(r) }) {
		return path
	}
	return strconv.Quote(path)
}
