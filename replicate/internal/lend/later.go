package lend

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Later is a shelf whose group is looked up at each call, since networking may start after the remote that it serves
// has opened, or start anew. It implements objstore.Store.
type Later func() (Shelf, error)

func use[T any](l Later, call func(Shelf) (T, error)) (result T, err error) {
	s, err := l()
	if err != nil {
		return result, err
	}
	return call(s)
}

func (l Later) do(call func(Shelf) error) error {
	_, err := use(l, func(s Shelf) (any, error) { return nil, call(s) })
	return err
}

// MakeDir implements objstore.Store.
func (l Later) MakeDir(ctx context.Context, dir string) error {
	return l.do(func(s Shelf) error { return s.MakeDir(ctx, dir) })
}

// Put implements objstore.Store.
func (l Later) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	return l.do(func(s Shelf) error { return s.Put(ctx, name, data, pace) })
}

// Get implements objstore.Store.
func (l Later) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	return l.do(func(s Shelf) error { return s.Get(ctx, name, offset, dst, pace) })
}

// Stat implements objstore.Store.
func (l Later) Stat(ctx context.Context, name string) (objstore.Info, error) {
	return use(l, func(s Shelf) (objstore.Info, error) { return s.Stat(ctx, name) })
}

// List implements objstore.Store.
func (l Later) List(ctx context.Context, dir string) ([]objstore.Info, error) {
	return use(l, func(s Shelf) ([]objstore.Info, error) { return s.List(ctx, dir) })
}

// Delete implements objstore.Store.
func (l Later) Delete(ctx context.Context, name string) error {
	return l.do(func(s Shelf) error { return s.Delete(ctx, name) })
}

// Close implements objstore.Store.
func (Later) Close() error { return nil }
