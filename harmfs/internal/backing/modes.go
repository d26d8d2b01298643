package backing

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"sync"

	"golang.org/x/sys/unix"
)

// Modes lets a shim that is not root work on its user's read-only and set-id files.
//
// It widens a file's mode for a moment, and first notes the true mode in a symbolic link. A link is metadata, so a
// journal orders it before the chmod without an fsync, and a crash in that moment is undone at the next start.
type Modes struct {
	dir    string
	prefix string
	root   bool

	mu sync.Mutex
	// left are the notes that a crash left, by name.
	left map[string]uint32
}

// OpenModes uses the directory dir for notes.
func OpenModes(dir string) (*Modes, error) {
	var st unix.Stat_t
	if err := errors.Join(os.MkdirAll(dir, 0o700), unix.Stat(dir, &st)); err != nil {
		return nil, err
	}
	// In a copy of the store, the inode numbers of the notes mean nothing. The prefix tells.
	m := &Modes{dir: dir, prefix: fmt.Sprintf("%d-", st.Ino), root: os.Geteuid() == 0, left: map[string]uint32{}}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		target, _ := os.Readlink(filepath.Join(dir, entry.Name()))
		if mode, err := strconv.ParseUint(target, 8, 12); err == nil {
			m.left[entry.Name()] = uint32(mode)
		}
	}
	return m, err
}

func (m *Modes) noteName(st *Stat) string { return m.prefix + strconv.FormatUint(st.Ino, 10) }

func widen(st *Stat, mode uint32) uint32 {
	if st.Mode&unix.S_IFMT == unix.S_IFDIR {
		return mode | 0o700
	}
	return mode&^(unix.S_ISUID|unix.S_ISGID) | 0o600
}

// Widened runs do while the owner may read and write the file, and leaves the mode as it was, although a write
// would clear its set-id bits. Calls for one file must not overlap.
func (m *Modes) Widened(r Ref, do func() error) error {
	if m.root {
		return do()
	}
	var st Stat
	if err := r.Stat(&st); err != nil {
		return err
	}
	mode := uint32(st.Mode) & 0o7777
	if widen(&st, mode) == mode || int(st.Uid) != os.Geteuid() {
		return do()
	}
	note := filepath.Join(m.dir, m.noteName(&st))
	if err := unix.Symlink(strconv.FormatUint(uint64(mode), 8), note); err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	err := r.Chmod(widen(&st, mode))
	if err == nil {
		err = do()
		if restoreErr := r.Chmod(mode); restoreErr != nil {
			return restoreErr // the note stays
		}
	}
	_ = unix.Unlink(note)
	return err
}

// Open opens a file whatever its mode.
func (m *Modes) Open(r Ref, flags int) (int, error) {
	fd, err := r.Open(flags)
	if errors.Is(err, unix.EACCES) {
		err = m.Widened(r, func() (err error) {
			fd, err = r.Open(flags)
			return err
		})
	}
	return fd, err
}

// Restore undoes a widening of the file that a crash interrupted. It comes before any other use of the file.
func (m *Modes) Restore(r Ref, st *Stat) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.left) == 0 {
		return nil
	}
	name := m.noteName(st)
	mode, ok := m.left[name]
	if !ok {
		return nil
	}
	if uint32(st.Mode)&0o7777 == widen(st, mode) {
		if err := errors.Join(r.Chmod(mode), r.Stat(st)); err != nil {
			return err
		}
	}
	delete(m.left, name)
	return os.Remove(filepath.Join(m.dir, name))
}

// Tidy removes the notes that are left once Restore has seen every file.
func (m *Modes) Tidy() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for name := range m.left {
		_ = os.Remove(filepath.Join(m.dir, name))
	}
	clear(m.left)
}
