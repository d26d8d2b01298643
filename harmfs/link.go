package harmfs

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/harmfs/internal/tree"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// reportEvery is how long changes gather, and urgentEvery the same while writers wait.
	reportEvery = 200 * time.Millisecond
	urgentEvery = 10 * time.Millisecond
	// patience is how long writers wait for a runtime that does not answer a report.
	patience = 2 * time.Second
)

// link is the shim's side of its dealings with the runtime.
type link struct {
	ctx     context.Context
	runtime *rpc.Client[wire.Runtime]
	tree    *tree.Tree
	log     *slog.Logger

	// reporting keeps reports in order.
	reporting sync.Mutex
	attached  bool
}

func newLink(ctx context.Context, s store.Store, log *slog.Logger) *link {
	return &link{ctx: ctx, runtime: rpc.Runtime(s.RuntimeSocket()), log: log}
}

// run reports changes in batches, until ctx ends.
func (l *link) run(ctx context.Context) {
	for budget := &l.tree.Budget; ctx.Err() == nil; {
		watching := l.tree.Poll()
		var err error
		if l.tree.HasChanges() || budget.Waiting() || !l.isAttached() {
			err = l.report()
		}
		sleep(ctx, urgentEvery)
		if budget.Waiting() && err == nil {
			continue
		}
		if !watching && err == nil {
			select {
			case <-l.tree.Changes:
			case <-budget.Urgent:
				continue
			case <-ctx.Done():
			}
		}
		select {
		case <-time.After(reportEvery):
		case <-budget.Urgent:
		case <-ctx.Done():
		}
	}
}

func (l *link) isAttached() bool {
	l.reporting.Lock()
	defer l.reporting.Unlock()
	return l.attached
}

// report sends what has changed, or everything if the runtime is a new one.
func (l *link) report() error {
	l.reporting.Lock()
	defer l.reporting.Unlock()
	if l.attached && l.send() == nil {
		return nil
	}
	err := l.call(func(runtime wire.Runtime) error { return runtime.Attach(l.ctx, int32(os.Getpid())) })
	if err == nil {
		l.tree.Restart()
		err = l.send()
	}
	if l.attached = err == nil; !l.attached {
		l.tree.Budget.Set(nil)
	}
	return err
}

func (l *link) send() error {
	changes := l.tree.TakeChanges()
	for more := true; more; {
		var report *wire.Report
		report, more = changes.Next()
		err := l.call(func(runtime wire.Runtime) error {
			budget, err := runtime.Notify(l.ctx, report)
			l.tree.Budget.Set(budget)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// call has no time-out: a report that was given up could still be carried out, after a newer one.
func (l *link) call(do func(wire.Runtime) error) error {
	silence := time.AfterFunc(patience, func() { l.tree.Budget.Set(nil) })
	defer silence.Stop()
	return l.runtime.Do(l.ctx, func(runtime wire.Runtime, _ []byte) error { return do(runtime) })
}

// Fetch implements tree.Runtime. Its errors carry no errno, so that programs see EIO whatever the cause.
func (l *link) Fetch(ranges []*wire.Range, use func(i int, data []byte, zeros int64, err error)) {
	ctx, cancel := context.WithTimeout(l.ctx, l.tree.Budget.ReadTimeout())
	defer cancel()
	fetch := func(runtime wire.Runtime, window []byte) error {
		spans, err := runtime.Fetch(ctx, ranges)
		if err != nil {
			return err
		} else if len(spans) != len(ranges) {
			return errors.New("the runtime answered for other ranges than it was asked")
		}
		for i, span := range spans {
			switch length := ranges[i].Length; {
			case span.Error != nil:
				use(i, nil, 0, errors.New(*span.Error))
			case span.Zeros > 0:
				use(i, nil, span.Zeros, nil)
			default:
				use(i, window[:length], 0, nil)
			}
			window = window[ranges[i].Length:]
		}
		return nil
	}
	err := l.runtime.Do(ctx, fetch)
	for errors.Is(err, rpc.ErrUnreachable) && sleep(ctx, 20*time.Millisecond) {
		err = l.runtime.Do(ctx, fetch)
	}
	if err != nil {
		l.log.Error("a contracted file could not be read", "cause", err)
		for i := range ranges {
			use(i, nil, 0, errors.New(err.Error()))
		}
	}
}

// Run implements tree.Runtime. A job that a dying runtime takes with it is given to the next.
func (l *link) Run(ctx context.Context, job *wire.Job, dst []byte) (outcome *wire.Outcome, err error) {
	const mostTries = 3
	var deadline time.Time
	for tries := 0; ; {
		began := time.Now()
		err = l.runtime.Do(ctx, func(runtime wire.Runtime, window []byte) (err error) {
			if outcome, err = runtime.Run(ctx, job); err == nil {
				copy(dst, window)
			}
			return err
		})
		if deadline.IsZero() || time.Since(began) > time.Second {
			deadline, tries = time.Now().Add(l.tree.Budget.ReadTimeout()), tries+1
		}
		if !errors.Is(err, rpc.ErrUnreachable) || tries > mostTries || time.Now().After(deadline) || l.ctx.Err() != nil || !sleep(ctx, 20*time.Millisecond) {
			return outcome, err
		}
	}
}
