// Package backing works on the files in a store's tree. Every call is relative to a descriptor and follows no
// symbolic link, so no path is too long and none leads out of the store.
package backing

import (
	"errors"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Ref is the entry Name of the directory FD or, if Name is empty, the file FD itself, which may be an O_PATH one.
type Ref struct {
	FD   int
	Name string
}

// Stat is what the tree needs to know of a file.
type Stat = unix.Statx_t

// path serves the calls that have no form relative to a descriptor.
func (r Ref) path() string {
	if r.Name == "" {
		return "/proc/self/fd/" + strconv.Itoa(r.FD)
	}
	return "/proc/self/fd/" + strconv.Itoa(r.FD) + "/" + r.Name
}

func (r Ref) at() int {
	if r.Name == "" {
		return unix.AT_EMPTY_PATH
	}
	return unix.AT_SYMLINK_NOFOLLOW
}

// either picks the form of a call for r: on an open file, through an O_PATH descriptor, or on a named entry.
func either[T any](r Ref, open func(int) (T, error), follow, named func(string) (T, error)) (T, error) {
	if r.Name != "" {
		return named(r.path())
	}
	result, err := open(r.FD)
	if errors.Is(err, unix.EBADF) {
		return follow(r.path())
	}
	return result, err
}

// Stat fills st.
func (r Ref) Stat(st *Stat) error {
	return unix.Statx(r.FD, r.Name, r.at(), unix.STATX_BASIC_STATS|unix.STATX_BTIME, st)
}

// Open opens the file, in such a way that reading it leaves its access time alone.
func (r Ref) Open(flags int) (int, error) {
	dir, name := r.FD, r.Name
	if name == "" {
		dir, name = unix.AT_FDCWD, r.path()
	} else {
		flags |= unix.O_NOFOLLOW
	}
	for flags |= unix.O_CLOEXEC | unix.O_NOATIME; ; {
		fd, err := unix.Openat(dir, name, flags, 0)
		switch {
		case errors.Is(err, unix.EINTR):
		case errors.Is(err, unix.EPERM) && flags&unix.O_NOATIME != 0: // another user's file
			flags &^= unix.O_NOATIME
		default:
			return fd, err
		}
	}
}

// Chmod sets the permission bits.
func (r Ref) Chmod(mode uint32) error {
	if r.Name != "" {
		fd, err := r.Open(unix.O_PATH)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		r = Ref{FD: fd}
	} else if err := unix.Fchmod(r.FD, mode); !errors.Is(err, unix.EBADF) {
		return err
	}
	return unix.Chmod(r.path(), mode)
}

// Chown sets the owner and the group. -1 keeps one.
func (r Ref) Chown(uid, gid int) error { return unix.Fchownat(r.FD, r.Name, uid, gid, r.at()) }

// SetTimes sets the access and modification times, as utimensat does.
func (r Ref) SetTimes(atime, mtime unix.Timespec) error {
	return unix.UtimesNanoAt(r.FD, r.Name, []unix.Timespec{atime, mtime}, r.at())
}

// SetMtime sets the modification time alone.
func (r Ref) SetMtime(mtime unix.StatxTimestamp) error {
	return r.SetTimes(unix.Timespec{Nsec: unix.UTIME_OMIT}, unix.Timespec{Sec: mtime.Sec, Nsec: int64(mtime.Nsec)})
}

// Link gives the file another name.
func (r Ref) Link(to Ref) error {
	if r.Name == "" {
		return unix.Linkat(unix.AT_FDCWD, r.path(), to.FD, to.Name, unix.AT_SYMLINK_FOLLOW)
	}
	return unix.Linkat(r.FD, r.Name, to.FD, to.Name, 0)
}

// Readlink returns a symbolic link's target.
func (r Ref) Readlink() ([]byte, error) {
	target := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(r.FD, r.Name, target)
	return target[:max(n, 0)], err
}

// GetXattr reads an extended attribute, or its length if dst is empty.
func (r Ref) GetXattr(name string, dst []byte) (int, error) {
	if r.Name != "" {
		// Linux lacks that call before 6.13, and a container may forbid it.
		if n, err := r.getXattrAt(name, dst); !errors.Is(err, unix.ENOSYS) && !errors.Is(err, unix.EPERM) {
			return n, err
		}
	}
	return either(r, func(fd int) (int, error) { return unix.Fgetxattr(fd, name, dst) },
		func(path string) (int, error) { return unix.Getxattr(path, name, dst) },
		func(path string) (int, error) { return unix.Lgetxattr(path, name, dst) })
}

// getXattrAt spares the walk through /proc, which a scan would make for every file.
func (r Ref) getXattrAt(name string, dst []byte) (int, error) {
	entry, entryErr := unix.BytePtrFromString(r.Name)
	attribute, err := unix.BytePtrFromString(name)
	if entryErr != nil || err != nil {
		return 0, unix.EINVAL
	}
	args := struct { // xattr_args, on a machine of 64 bits
		value   *byte
		size, _ uint32
	}{value: unsafe.SliceData(dst), size: uint32(len(dst))}
	n, _, errno := unix.Syscall6(unix.SYS_GETXATTRAT, uintptr(r.FD), uintptr(unsafe.Pointer(entry)), unix.AT_SYMLINK_NOFOLLOW,
		uintptr(unsafe.Pointer(attribute)), uintptr(unsafe.Pointer(&args)), unsafe.Sizeof(args))
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// SetXattr writes an extended attribute.
func (r Ref) SetXattr(name string, value []byte, flags int) error {
	_, err := either(r, func(fd int) (any, error) { return nil, unix.Fsetxattr(fd, name, value, flags) },
		func(path string) (any, error) { return nil, unix.Setxattr(path, name, value, flags) },
		func(path string) (any, error) { return nil, unix.Lsetxattr(path, name, value, flags) })
	return err
}

// RemoveXattr removes an extended attribute.
func (r Ref) RemoveXattr(name string) error {
	_, err := either(r, func(fd int) (any, error) { return nil, unix.Fremovexattr(fd, name) },
		func(path string) (any, error) { return nil, unix.Removexattr(path, name) },
		func(path string) (any, error) { return nil, unix.Lremovexattr(path, name) })
	return err
}

// ListXattrs returns the names of the extended attributes.
func (r Ref) ListXattrs() ([]string, error) {
	const mostNames = 64 << 10 // XATTR_LIST_MAX
	for _, room := range []int{512, mostNames} {
		list := make([]byte, room)
		n, err := either(r, func(fd int) (int, error) { return unix.Flistxattr(fd, list) },
			func(path string) (int, error) { return unix.Listxattr(path, list) },
			func(path string) (int, error) { return unix.Llistxattr(path, list) })
		if errors.Is(err, unix.ERANGE) {
			continue
		} else if err != nil {
			return nil, err
		}
		var names []string
		for list = list[:n]; len(list) > 0; {
			name := unix.ByteSliceToString(list)
			names, list = append(names, name), list[len(name)+1:]
		}
		return names, nil
	}
	return nil, unix.E2BIG
}

// Names lists the directory.
func (r Ref) Names() ([]string, error) {
	fd, err := r.Open(unix.O_RDONLY | unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	var names []string
	for buffer := make([]byte, 8<<10); ; {
		n, err := unix.ReadDirent(fd, buffer)
		if err != nil || n == 0 {
			return names, err
		}
		_, _, names = unix.ParseDirent(buffer[:n], -1, names)
	}
}
