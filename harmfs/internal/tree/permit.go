package tree

import (
	"errors"
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Calls on a socket do not pass the kernel's checks on the mount, so those are made on the store's files.

func (h host) Find(account *wire.Account, name string, access lineage.Access) (int64, error) {
	parts := split(name)
	if len(parts) == 0 || path.IsAbs(name) || parts[0] == ".." || strings.ContainsRune(name, 0) {
		return 0, errors.New("that is not the name of a file in the volume")
	}
	n := h.root
	for i, part := range parts {
		if n.dir == nil {
			return 0, unix.ENOTDIR
		}
		if err := h.may(account, n, unix.X_OK); err != nil {
			return 0, err
		}
		next, err := h.find(n, part)
		switch creating := access == lineage.ToCreate && i == len(parts)-1; {
		case err != nil:
			return 0, err
		case creating && next != nil:
			return 0, unix.EEXIST
		case creating:
			return n.id, h.may(account, n, unix.W_OK)
		case next == nil:
			return 0, unix.ENOENT
		}
		n = next
	}
	if !n.isFile() {
		return 0, errors.New("it is not a regular file")
	}
	return n.id, h.mayUse(account, n, access)
}

func (h host) Permit(account *wire.Account, item int64, access lineage.Access) error {
	n := h.Node(item)
	if n == nil {
		return errGone
	} else if account == nil || account.UID == 0 && os.Geteuid() == 0 {
		return nil
	}
	var dirs []*Node
	n.mu.Lock()
	h.mu.Lock()
	for _, l := range n.links {
		if !h.hidden(l) {
			dirs = append(dirs, l.parent)
		}
	}
	if k := n.kin.Load(); len(dirs) == 0 && k != nil && k.lastDir != nil {
		dirs = append(dirs, k.lastDir)
	}
	ways := make([][]*Node, len(dirs))
	for i, dir := range dirs {
		for ways[i] = []*Node{dir}; len(dir.links) > 0; ways[i] = append(ways[i], dir) {
			dir = dir.links[0].parent
		}
	}
	h.mu.Unlock()
	own := n.owner == uint32(account.UID) || os.Geteuid() != 0
	n.mu.Unlock()
	var err error
	for _, way := range ways {
		err = nil
		for i := 0; err == nil && i < len(way); i++ {
			err = h.may(account, way[i], unix.X_OK)
		}
		if err == nil {
			break
		}
	}
	if names, _ := h.places(n); names == 0 && own {
		err = nil // its directory may be gone too
	} else if len(ways) == 0 {
		err = errors.New("it is another user's, and has been deleted")
	}
	if err != nil {
		return err
	}
	return h.mayUse(account, n, access)
}

// mayUse lets an owner give motifs to a read-only file, whose mode is theirs to change.
func (t *Tree) mayUse(account *wire.Account, n *Node, access lineage.Access) error {
	if access == lineage.ToRead {
		return t.may(account, n, unix.R_OK)
	}
	var st backing.Stat
	if err := t.Stat(n, &st); err != nil || account == nil || st.Uid == uint32(account.UID) || int(st.Uid) == os.Geteuid() && st.Uid != 0 {
		return err
	}
	return t.may(account, n, unix.R_OK|unix.W_OK)
}

// may asks the kernel, so that ACLs count. A shim that is not root has only its own user's motifs.
func (t *Tree) may(account *wire.Account, n *Node, mode uint32) error {
	if account == nil || account.UID == 0 && os.Geteuid() == 0 {
		return nil
	}
	fd := none
	err := t.locked(n, func(r backing.Ref) (err error) {
		fd, err = r.Open(unix.O_PATH)
		return err
	})
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	check := func() error { return unix.Faccessat2(fd, "", mode, unix.AT_EACCESS|unix.AT_EMPTY_PATH) }
	if os.Geteuid() != 0 {
		return check()
	}
	groups := make([]int, len(account.Groups))
	for i, group := range account.Groups {
		groups[i] = int(uint32(group))
	}
	if err := backing.AsUser(int(uint32(account.UID)), int(uint32(account.Gid)), groups, check); err != nil {
		return fmt.Errorf("%w to user %d", err, uint32(account.UID))
	}
	return nil
}
