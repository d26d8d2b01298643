package folder

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

const (
	// slowLink is the bytes a second that a write is given to reach a majority, beyond read_timeout.
	slowLink = 256 << 10
	// releaseWait is how long a file may seem to be open for writing, although nobody has anything to commit.
	releaseWait = 1500 * time.Millisecond
)

// A refusal is why a name could last not be used. Without a name it is about all.
type refusal struct {
	name string
	err  error
}

func (r *refusal) Error() string {
	if r.name == "" {
		return fmt.Sprintf("files that are not eventual cannot be used: %v", r.err)
	}
	return fmt.Sprintf("%q is not eventual, and cannot be used: %v", r.name, r.err)
}

func (f *Folder) refuse(name string, err error) {
	if last := f.refusal.Swap(&refusal{name, err}); last == nil || last.err.Error() != err.Error() {
		f.Log.Warn("a file cannot be put in order", "name", name, "cause", err)
	}
}

// Refusal returns nil unless the last use of an ordered name has been refused.
func (f *Folder) Refusal() error {
	if r := f.refusal.Load(); r != nil {
		return r
	}
	return nil
}

// Order answers the shim.
func (f *Folder) Order(ctx context.Context, name string, moment wire.Moment) (err error) {
	settings := f.Volume.Settings()
	c := f.policies().ConsistencyOf(name)
	if c == nil || !cim.ValidName(name) || settings.Sync != nil && settings.Sync.Ignores(name, false) {
		return nil
	}
	patience := max(settings.ReadTimeout, 15*time.Second)
	if nodes, err := f.lookAgain(ctx, []string{name}); err == nil {
		patience += time.Duration(nodes[0].Size/slowLink) * time.Second
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err = f.FollowPolicies(ctx)
	switch log := f.log.Load(); {
	case err != nil || log == nil:
	case settings.Sync == nil:
		err = errPaused
	case moment != wire.Moment_READING && !f.writable():
		err = cim.ErrReadOnly
	case c.Level == config.Bounded:
		err = f.bound(ctx, log, c, name, moment)
	default:
		err = f.agree(ctx, log, name, moment == wire.Moment_WRITTEN)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		err = errors.New("its latest version has not got through in time; check the other devices with harmonium peer list")
	}
	if err == nil {
		f.refusal.Store(nil)
	} else if !errors.Is(err, context.Canceled) {
		f.refuse(name, err)
	}
	return err
}

// publishName makes a version of one name, if it has changed and is not open for writing.
func (f *Folder) publishName(ctx context.Context, name string, closed bool) error {
	for began := time.Now(); ; wake.Sleep(ctx, 2*time.Millisecond, nil) {
		err := f.inRound(ctx, func() error {
			err := f.gather(ctx)
			if f.stir(name); err == nil {
				err = f.publishStirred(ctx)
			}
			if _, unread := f.unread[name]; err != nil || !unread {
				return err
			}
			nodes, err := f.lookAgain(ctx, []string{name})
			if err != nil {
				return err
			}
			return f.publishFiles(ctx, nodes)
		})
		var problem error
		f.locked(func() { problem = f.problems[name] })
		switch wake.Signal(f.wake); {
		case err != nil || !closed:
			return err
		case errors.Is(problem, errBusy) && time.Since(began) > releaseWait:
			return nil // the last writer to close it commits
		case errors.Is(problem, errBusy):
		case problem != nil || f.isPublished(ctx, name):
			return problem
		}
	}
}

func (f *Folder) isPublished(ctx context.Context, name string) (published bool) {
	nodes, err := f.lookAgain(ctx, []string{name})
	f.locked(func() {
		s := f.spots[name]
		published = err == nil && (s != nil && s.shows(nodes[0]) || (s == nil || !s.placed) && stateOf(nodes[0]).Form == 0)
	})
	return published
}

func (f *Folder) isBusy(ctx context.Context, name string) bool {
	nodes, err := f.lookAgain(ctx, []string{name})
	return err == nil && nodes[0].GetBusy()
}
