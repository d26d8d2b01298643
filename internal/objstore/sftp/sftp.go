// Package sftp keeps objects in a directory of an SSH server.
package sftp

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"

	"github.com/pkg/sftp"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Store implements objstore.Store, on one connection that it makes whenever it has none.
type Store struct {
	config Config
	// dialing has room for the one caller who is connecting.
	dialing *semaphore.Weighted

	mu      sync.Mutex
	session *session
}

// New contacts nobody.
func New(c Config) *Store { return &Store{config: c, dialing: semaphore.NewWeighted(1)} }

func (s *Store) path(name string) string { return path.Join(s.config.Dir, name) }

func (s *Store) connect(ctx context.Context) (*session, error) {
	if err := s.dialing.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer s.dialing.Release(1)
	s.mu.Lock()
	current := s.session
	s.mu.Unlock()
	if current != nil {
		return current, nil
	}
	current, err := s.config.dial(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.session = current
	return current, err
}

func (s *Store) drop(failed *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if failed.socket.Close(); s.session == failed {
		s.session = nil
	}
}

// call ends the connection if ctx ends, because SFTP has no way to give up one request.
func (s *Store) call(ctx context.Context, request func(*sftp.Client) error) error {
	current, err := s.connect(ctx)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { s.drop(current) })()
	err = request(current.Client)
	_, answered := errors.AsType[*sftp.StatusError](err)
	switch {
	case err == nil, errors.Is(err, objstore.ErrShort):
		return err
	case errors.Is(err, fs.ErrNotExist):
		return objstore.ErrNotFound
	case answered, errors.Is(err, fs.ErrPermission):
		return objstore.Refusal(err)
	}
	s.drop(current)
	return err
}

// MakeDir implements objstore.Store.
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	return s.call(ctx, func(c *sftp.Client) error {
		if info, err := c.Stat(s.path(dir)); err == nil && info.IsDir() {
			return nil
		}
		if err := c.Mkdir(s.path(dir)); err != nil {
			return err
		}
		return syncDir(c, path.Dir(s.path(dir)))
	})
}

// Put implements objstore.Store. On a server without OpenSSH's extensions it is only as durable as a close is there.
func (s *Store) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	return s.call(ctx, func(c *sftp.Client) (err error) {
		part := s.path(name) + "." + rand.Text()[:8] + objstore.PartSuffix
		f, err := c.OpenFile(part, os.O_WRONLY|os.O_CREATE|os.O_EXCL)
		if err != nil {
			return err
		}
		defer func() {
			if err != nil {
				_ = c.Remove(part)
			}
		}()
		const inFlight = 64
		if _, err = f.ReadFromWithConcurrency(pace.Reader(bytes.NewReader(data)), inFlight); err == nil && canSync(c) {
			err = f.Sync()
		}
		if err = cmp.Or(err, f.Close()); err != nil {
			return err
		}
		if _, atomic := c.HasExtension("posix-rename@openssh.com"); atomic {
			err = c.PosixRename(part, s.path(name))
		} else if err = c.Rename(part, s.path(name)); err != nil && c.Remove(s.path(name)) == nil {
			err = c.Rename(part, s.path(name))
		}
		if err != nil {
			return err
		}
		return syncDir(c, path.Dir(s.path(name)))
	})
}

func canSync(c *sftp.Client) bool {
	_, ok := c.HasExtension("fsync@openssh.com")
	return ok
}

// syncDir makes a new name durable, on a server that lets a directory be opened as a file, as OpenSSH does.
func syncDir(c *sftp.Client, dir string) error {
	if !canSync(c) {
		return nil
	}
	f, err := c.Open(dir)
	if err == nil {
		err = cmp.Or(f.Sync(), f.Close())
	}
	if _, declined := errors.AsType[*sftp.StatusError](err); declined || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return err
}

// Get implements objstore.Store.
func (s *Store) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	return s.call(ctx, func(c *sftp.Client) error {
		f, err := c.Open(s.path(name))
		if err != nil {
			return err
		}
		defer func() { go f.Close() }() // waiting for its answer would add a round trip
		// The pieces are read side by side, so that all of them together cost one round trip.
		var pieces errgroup.Group
		err = pace.InPieces(dst, func(piece []byte, at int64) error {
			pieces.Go(func() error {
				if n, err := f.ReadAt(piece, offset+at); n < len(piece) {
					return err
				}
				return nil
			})
			return nil
		})
		if err = cmp.Or(pieces.Wait(), err); !errors.Is(err, io.EOF) {
			return err
		}
		// A connection that ends gives EOF too.
		if info, err := f.Stat(); err != nil || info.Size() >= offset+int64(len(dst)) {
			return io.ErrUnexpectedEOF
		}
		return objstore.ErrShort
	})
}

func describe(info fs.FileInfo) objstore.Info {
	return objstore.Info{Name: info.Name(), Size: info.Size(), DiskBytes: info.Size()}
}

// Stat implements objstore.Store.
func (s *Store) Stat(ctx context.Context, name string) (found objstore.Info, err error) {
	err = s.call(ctx, func(c *sftp.Client) error {
		info, err := c.Stat(s.path(name))
		if err == nil {
			found = describe(info)
		}
		return err
	})
	return found, err
}

// List implements objstore.Store.
func (s *Store) List(ctx context.Context, dir string) (infos []objstore.Info, err error) {
	err = s.call(ctx, func(c *sftp.Client) error {
		entries, err := c.ReadDirContext(ctx, s.path(dir))
		for _, entry := range entries {
			if !entry.IsDir() {
				infos = append(infos, describe(entry))
			}
		}
		if err == nil {
			_, err = c.Stat(s.path(dir)) // the library takes a connection that ends for the end of the listing
		}
		return err
	})
	return infos, err
}

// Delete implements objstore.Store.
func (s *Store) Delete(ctx context.Context, name string) error {
	return s.call(ctx, func(c *sftp.Client) error {
		err := c.Remove(s.path(name))
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if info, statErr := c.Stat(s.path(name)); statErr == nil && info.IsDir() {
			return nil
		}
		return err
	})
}

// Close implements objstore.Store.
func (s *Store) Close() error {
	s.mu.Lock()
	current := s.session
	s.mu.Unlock()
	if current != nil {
		s.drop(current)
	}
	return nil
}
