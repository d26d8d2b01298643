// Package shim is what every shim needs in order to work with a runtime: the link, the budget and the calls on motifs.
package shim

import (
	"context"
	"errors"
	"iter"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// reportEvery is how long changes gather, and urgentEvery the same while writers wait.
	reportEvery = 200 * time.Millisecond
	urgentEvery = 10 * time.Millisecond
	// patience is how long writers wait for a runtime that does not answer a report.
	patience = 2 * time.Second
)

// Items is the shim, as the source of reports.
type Items interface {
	// Poll looks at the items that can change unseen, and reports whether there are any.
	Poll() bool
	HasChanges() bool
	// Changes receives when there is something to report.
	Changes() <-chan struct{}
	// Restart makes the next reports cover every item, for a runtime that knows none, and voids all earlier proofs.
	Restart()
	// Reports takes what has changed, in at least one page. After a round that is given up comes Restart.
	Reports() iter.Seq[*wire.Report]
}

// Link is a shim's side of its dealings with the runtime.
type Link struct {
	Runtime *rpc.Client[wire.Runtime]
	Budget  *Budget
	// Items must be set before the first report.
	Items Items

	ctx context.Context
	log *slog.Logger

	// reporting keeps reports in order.
	reporting sync.Mutex
	attached  bool
}

// NewLink returns a link to a store's runtime. Its calls end with ctx.
func NewLink(ctx context.Context, s store.Store, log *slog.Logger) *Link {
	return &Link{Budget: newBudget(), ctx: ctx, Runtime: rpc.Runtime(s.RuntimeSocket()), log: log}
}

// Close ends the connections.
func (l *Link) Close() { l.Runtime.Close() }

// Keep reports changes in batches, until the link's context ends.
func (l *Link) Keep() {
	for ctx, budget := l.ctx, l.Budget; ctx.Err() == nil; {
		watching := l.Items.Poll()
		var err error
		if l.Items.HasChanges() || budget.Waiting() || !l.isAttached() {
			err = l.Report()
		}
		wake.Sleep(ctx, urgentEvery, nil)
		if budget.Waiting() && err == nil {
			continue
		}
		if !watching && err == nil {
			select {
			case <-l.Items.Changes():
			case <-budget.urgent:
				continue
			case <-ctx.Done():
			}
		}
		wake.Sleep(ctx, reportEvery, budget.urgent)
	}
}

func (l *Link) isAttached() bool {
	l.reporting.Lock()
	defer l.reporting.Unlock()
	return l.attached
}

// Report sends what has changed, or everything if the runtime is a new one.
func (l *Link) Report() error {
	l.reporting.Lock()
	defer l.reporting.Unlock()
	if l.attached && l.send() == nil {
		return nil
	}
	err := l.call(func(runtime wire.Runtime) error { return runtime.Attach(l.ctx, int32(os.Getpid())) })
	if err == nil {
		l.Items.Restart()
		err = l.send()
	}
	if l.attached = err == nil; !l.attached {
		l.Budget.set(nil)
	}
	return err
}

func (l *Link) send() error {
	for report := range l.Items.Reports() {
		report.DiskBytes, report.WantedBytes = l.Budget.Bytes(), l.Budget.wanted.Load()
		err := l.call(func(runtime wire.Runtime) error {
			budget, err := runtime.Notify(l.ctx, report)
			l.Budget.set(budget)
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// call has no time-out: a report that was given up could still be carried out, after a newer one.
func (l *Link) call(do func(wire.Runtime) error) error {
	silence := time.AfterFunc(patience, func() { l.Budget.set(nil) })
	defer silence.Stop()
	return l.Runtime.Do(l.ctx, func(runtime wire.Runtime, _ []byte) error { return do(runtime) })
}

// Fetch calls use for each range, in order. data is nil if the range is zeros, and valid only during the call.
// Its errors carry no errno, so that programs see EIO whatever the cause.
func (l *Link) Fetch(ranges []*wire.Range, use func(i int, data []byte, zeros int64, err error)) {
	ctx, cancel := context.WithTimeout(l.ctx, l.Budget.ReadTimeout())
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
	err := l.Runtime.Do(ctx, fetch)
	for errors.Is(err, rpc.ErrUnreachable) && wake.Sleep(ctx, 20*time.Millisecond, nil) {
		err = l.Runtime.Do(ctx, fetch)
	}
	if err != nil {
		l.log.Error("a contracted item could not be read", "cause", err)
		for i := range ranges {
			use(i, nil, 0, errors.New(err.Error()))
		}
	}
}

// Run has the runtime run a job. One that a dying runtime takes with it is given to the next.
func (l *Link) Run(ctx context.Context, job *wire.Job, dst []byte) (outcome *wire.Outcome, err error) {
	const mostTries = 3
	var deadline time.Time
	for tries := 0; ; {
		began := time.Now()
		err = l.Runtime.Do(ctx, func(runtime wire.Runtime, window []byte) (err error) {
			if outcome, err = runtime.Run(ctx, job); err == nil {
				copy(dst, window)
			}
			return err
		})
		if deadline.IsZero() || time.Since(began) > time.Second {
			deadline, tries = time.Now().Add(l.Budget.ReadTimeout()), tries+1
		}
		if !errors.Is(err, rpc.ErrUnreachable) || tries > mostTries || time.Now().After(deadline) || l.ctx.Err() != nil || !wake.Sleep(ctx, 20*time.Millisecond, nil) {
			return outcome, err
		}
	}
}
