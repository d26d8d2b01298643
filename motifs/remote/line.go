package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/objstore/patient"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const (
	// recoveryWait is how long a read waits for one more try to reach a remote that is failing.
	recoveryWait = time.Second
	// refusalLasts is how long a remote that has refused a write, as a full one does, is not offered another.
	refusalLasts = 10 * time.Second
)

// A line is the way to a site, and knows how that is doing. While it is down, calls fail at once.
// It implements objstore.Store, but reports an object as not found only if the site itself is there.
type line struct {
	name    string
	backend *patient.Store
	site    site
	stall   time.Duration
	// asked receives when someone wants a round of contact.
	asked chan struct{}

	mu        sync.Mutex
	down      *keeping.Unreachable
	downSince time.Time
	// refusal is the last write that was refused, until refusalEnds.
	refusal     error
	refusalEnds time.Time
	// synced says that the repo has learnt the site's packs, and ready that the store may write there.
	synced, ready bool
	// unready is why the last round failed, and doubted says that the site may differ from what the repo knows.
	unready error
	doubted bool
	// nextRound is closed when the next round of contact to begin has ended.
	nextRound chan struct{}
}

// newLine returns a line that is down for good if broken is not nil.
func newLine(o keeping.RemoteOptions, backend *patient.Store, s site, broken error) *line {
	l := &line{name: o.Remote.Name, stall: o.Stall, backend: backend, site: s, asked: make(chan struct{}, 1), nextRound: make(chan struct{})}
	if broken != nil {
		l.down = &keeping.Unreachable{Message: fmt.Sprintf("remote %q cannot be used: %v", l.name, broken)}
		close(l.nextRound)
	}
	return l
}

func (l *line) ask() {
	wake.Signal(l.asked)
}

// fail takes the line down.
func (l *line) fail(cause error, began time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if errors.Is(cause, context.DeadlineExceeded) {
		if cause = errors.New("it is too slow for read_timeout"); l.backend.LimitsDownloads() {
			cause = errors.New("at its download_limit it is too slow for read_timeout")
		}
	}
	failure := &keeping.Unreachable{Message: fmt.Sprintf("remote %q is unreachable (%v); check it, then retry", l.name, cause)}
	if l.down == nil {
		l.downSince = began
		l.ask()
	}
	if failure.Until = l.downSince.Add(l.stall); errors.Is(cause, objstore.ErrRefused) || errors.Is(cause, errNoMarker) {
		failure.Until = l.downSince.Add(recoveryWait) // that is an answer, and waiting seldom changes it
	}
	l.down = failure
	return failure
}

// unmarked is errNoMarker, in the words of fail.
type unmarked struct{ error }

func (u unmarked) Unwrap() []error { return []error{u.error, errNoMarker} }

// reach brings the line up if the site answers.
func (l *line) reach(ctx context.Context) error {
	began := time.Now()
	if err := l.site.checkMarker(ctx, l.backend); errors.Is(err, errNoMarker) {
		return unmarked{l.fail(err, began)}
	} else if err != nil {
		return l.fail(err, began)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.down = nil
	return nil
}

func (l *line) call(ctx context.Context, writing bool, request func() error) error {
	if err := l.health().Reading; err != nil {
		return err
	}
	began := time.Now()
	err := request()
	if errors.Is(err, objstore.ErrNotFound) {
		if err := l.reach(ctx); err != nil {
			return err
		}
		err = request() // the site may have been away for just that moment
	}
	if err != nil && writing {
		l.doubt() // it may have left something behind
	}
	switch {
	case err == nil, errors.Is(err, objstore.ErrShort), errors.Is(err, context.Canceled):
		return err
	case errors.Is(err, objstore.ErrNotFound):
		return cmp.Or(l.reach(ctx), err)
	case writing && errors.Is(err, objstore.ErrRefused):
		l.mu.Lock()
		defer l.mu.Unlock()
		l.refusal = &keeping.Unreachable{Message: fmt.Sprintf("remote %q refuses writes (%v); check its space and permissions", l.name, err)}
		l.refusalEnds = time.Now().Add(refusalLasts)
		return l.refusal
	}
	return l.fail(err, began)
}

func (l *line) MakeDir(ctx context.Context, dir string) error {
	return l.call(ctx, true, func() error { return l.backend.MakeDir(ctx, dir) })
}

func (l *line) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	return l.call(ctx, true, func() error { return l.backend.Put(ctx, name, data, pace) })
}

func (l *line) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	return l.call(ctx, false, func() error { return l.backend.Get(ctx, name, offset, dst, pace) })
}

func (l *line) Stat(ctx context.Context, name string) (info objstore.Info, err error) {
	err = l.call(ctx, false, func() (err error) {
		info, err = l.backend.Stat(ctx, name)
		return err
	})
	return info, err
}

func (l *line) List(ctx context.Context, dir string) (infos []objstore.Info, err error) {
	err = l.call(ctx, false, func() (err error) {
		infos, err = l.backend.List(ctx, dir)
		return err
	})
	return infos, err
}

func (l *line) Delete(ctx context.Context, name string) error {
	return l.call(ctx, true, func() error { return l.backend.Delete(ctx, name) })
}

func (l *line) Close() error {
	if l.backend == nil {
		return nil
	}
	return l.backend.Close()
}
