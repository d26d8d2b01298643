// Package patient wraps an object store so that a call survives a passing fault, keeps to a bandwidth, and always ends.
package patient

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/time/rate"

	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const (
	tries      = 4
	firstPause = 40 * time.Millisecond
	// A listing shows no progress until it ends, so it may take this many times longer than a stall.
	listingPatience = 10
)

// Options say how patient to be.
type Options struct {
	// Stall is how long a call may go without progress. It is then not tried again.
	Stall time.Duration
	// Upload and Download are bytes a second, for all calls together. 0 is no limit.
	Upload, Download int64
}

// Store implements objstore.Store. A call returns when its context ends, even if the back end cannot be interrupted.
type Store struct {
	inner            objstore.Store
	stall            time.Duration
	upload, download *rate.Limiter
}

// New wraps a store.
func New(inner objstore.Store, o Options) *Store {
	s := &Store{inner: inner, stall: o.Stall, upload: rate.NewLimiter(rate.Inf, objstore.MaxPiece), download: rate.NewLimiter(rate.Inf, objstore.MaxPiece)}
	s.Limit(o.Upload, o.Download)
	return s
}

// Limit changes the bytes a second, for transfers under way too.
func (s *Store) Limit(upload, download int64) {
	for limiter, perSecond := range map[*rate.Limiter]int64{s.upload: upload, s.download: download} {
		if perSecond > 0 {
			limiter.SetLimit(rate.Limit(perSecond))
		} else {
			limiter.SetLimit(rate.Inf)
		}
	}
}

// LimitsDownloads reports whether there is a limit on downloads.
func (s *Store) LimitsDownloads() bool { return s.download.Limit() != rate.Inf }

// wait takes bytes from the limiter a tenth of a second's worth at a time, so that it soon follows a new limit.
func wait(ctx context.Context, limiter *rate.Limiter, bytes int) error {
	for bytes > 0 {
		n := int(min(rate.Limit(bytes), 1+limiter.Limit()/10))
		if err := limiter.WaitN(ctx, n); err != nil {
			return err
		}
		bytes -= n
	}
	return nil
}

// A Stall is a call that got no answer in time.
type Stall time.Duration

func (s Stall) Error() string { return fmt.Sprintf("no answer for %v", time.Duration(s)) }

// attempt runs one try. Time spent waiting for the limiter is no stall.
func attempt[T any](ctx context.Context, stall time.Duration, limiter *rate.Limiter, try func(context.Context, objstore.Pace) (T, error)) (T, error) {
	type result struct {
		value T
		err   error
	}
	// The back end's context ends only if it is given up, so that a success costs it no connection.
	inner, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	watchdog := time.NewTimer(stall)
	defer watchdog.Stop()
	done := make(chan result, 1)
	go func() {
		defer giveUp()
		value, err := try(inner, func(bytes int) error {
			watchdog.Stop()
			defer watchdog.Reset(stall)
			return wait(inner, limiter, bytes)
		})
		done <- result{value, err}
	}()
	var r result
	select {
	case r = <-done:
	case <-watchdog.C:
		giveUp()
		r.err = Stall(stall)
	case <-ctx.Done():
		giveUp()
		r.err = ctx.Err()
	}
	return r.value, r.err
}

func retry[T any](ctx context.Context, stall time.Duration, limiter *rate.Limiter, try func(context.Context, objstore.Pace) (T, error)) (T, error) {
	for n, pause := 1, firstPause; ; n, pause = n+1, 3*pause {
		value, err := attempt(ctx, stall, limiter, try)
		final := errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) || errors.Is(err, objstore.ErrRefused)
		if err == nil || final || n == tries || errors.As(err, new(Stall)) {
			return value, err
		}
		if !wake.Sleep(ctx, pause+rand.N(pause), nil) {
			return value, err
		}
	}
}

func (s *Store) do(ctx context.Context, limiter *rate.Limiter, try func(context.Context, objstore.Pace) error) error {
	_, err := retry(ctx, s.stall, limiter, func(ctx context.Context, pace objstore.Pace) (any, error) { return nil, try(ctx, pace) })
	return err
}

// MakeDir implements objstore.Store.
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	return s.do(ctx, nil, func(ctx context.Context, _ objstore.Pace) error { return s.inner.MakeDir(ctx, dir) })
}

// Put implements objstore.Store, at this store's pace and not the caller's.
func (s *Store) Put(ctx context.Context, name string, data []byte, _ objstore.Pace) error {
	return s.do(ctx, s.upload, func(ctx context.Context, pace objstore.Pace) error { return s.inner.Put(ctx, name, data, pace) })
}

// Get implements objstore.Store, at this store's pace and not the caller's.
func (s *Store) Get(ctx context.Context, name string, offset int64, dst []byte, _ objstore.Pace) error {
	return s.do(ctx, s.download, func(ctx context.Context, pace objstore.Pace) error { return s.inner.Get(ctx, name, offset, dst, pace) })
}

// Stat implements objstore.Store.
func (s *Store) Stat(ctx context.Context, name string) (objstore.Info, error) {
	return retry(ctx, s.stall, nil, func(ctx context.Context, _ objstore.Pace) (objstore.Info, error) { return s.inner.Stat(ctx, name) })
}

// List implements objstore.Store.
func (s *Store) List(ctx context.Context, dir string) ([]objstore.Info, error) {
	return retry(ctx, listingPatience*s.stall, nil, func(ctx context.Context, _ objstore.Pace) ([]objstore.Info, error) { return s.inner.List(ctx, dir) })
}

// Delete implements objstore.Store.
func (s *Store) Delete(ctx context.Context, name string) error {
	return s.do(ctx, nil, func(ctx context.Context, _ objstore.Pace) error { return s.inner.Delete(ctx, name) })
}

// Close implements objstore.Store.
func (s *Store) Close() error { return s.inner.Close() }
