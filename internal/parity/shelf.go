package parity

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

const (
	suffix     = ".parity1"
	partSuffix = ".part"
)

// A Shelf is a directory with a file of parity for each subject, which is a name without '_' or '/'. The file's name says
// all that reading it takes, so it has no header that could be damaged. It is safe for concurrent use.
type Shelf struct {
	dir string

	mu    sync.Mutex
	files map[string]file
	bytes int64
}

type file struct {
	size, diskBytes int64
	level           int
}

// Open makes nothing, and removes what an interrupted write has left.
func Open(dir string) (*Shelf, error) {
	s := &Shelf{dir: dir, files: map[string]file{}}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return s, err
	}
	for _, entry := range entries {
		var f file
		subject, rest, _ := strings.Cut(entry.Name(), "_")
		_, unparsed := fmt.Sscanf(rest, "%d_%d", &f.size, &f.level)
		info, err := entry.Info()
		switch path := filepath.Join(dir, entry.Name()); {
		case strings.HasSuffix(path, partSuffix):
			_ = os.Remove(path)
		case err == nil && unparsed == nil && f.size > 0 && f.level > 0 && f.level <= 100 && s.path(subject, f) == path:
			f.diskBytes = disk.Allocated(info)
			s.set(subject, f)
		}
	}
	return s, nil
}

func (s *Shelf) path(subject string, f file) string {
	return filepath.Join(s.dir, fmt.Sprintf("%s_%d_%d%s", subject, f.size, f.level, suffix))
}

// set records a subject's file, or with the zero value that it has none, and deletes any other. It needs mu.
func (s *Shelf) set(subject string, f file) {
	old, had := s.files[subject]
	if had && (old.size != f.size || old.level != f.level) {
		_ = os.Remove(s.path(subject, old)) // the next Open sees what is left
	}
	if s.files[subject], s.bytes = f, s.bytes+f.diskBytes-old.diskBytes; f.level == 0 {
		delete(s.files, subject)
	}
}

func (s *Shelf) get(subject string) file {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.files[subject]
}

// Level is that of a subject's parity, in percent, or 0 if it has none.
func (s *Shelf) Level(subject string) int { return s.get(subject).level }

// Bytes is the disk that the files and the drafts take.
func (s *Shelf) Bytes() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.bytes
}

// Subjects lists those that have parity.
func (s *Shelf) Subjects() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.files))
}

// Remove deletes a subject's parity, if it has any.
func (s *Shelf) Remove(subject string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.set(subject, file{})
}

// at is where the parity of the segment at an offset begins.
func (f file) at(offset int64) int64 { return Size(offset, f.level) }

// gridAt lays out the segment at an offset, in the memory of an earlier one if that will do.
func (f file) gridAt(offset int64, earlier grid) grid {
	l := layoutOf(int(min(segmentSize, f.size-offset)), f.level)
	g := grid{l, slices.Grow(earlier.data[:0], l.padded())[:l.padded()], slices.Grow(earlier.parity[:0], l.length())[:l.length()]}
	clear(g.data)
	return g
}
