package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

// statusPatience is how long a status waits for other work, in order to be fresh.
const statusPatience = 2 * time.Second

var errRestoring = errors.New("a recovery has not finished; run harmonium recover again")

// A report is how a destination was when it was last tended.
type report struct {
	wire.Destination
	level level
}

func (b *Backups) publish(d *destination, s survey, failure error) {
	r := &report{wire.Destination{Name: d.Name, Copies: int32(b.copiesAt(d)), LackingItems: s.lacking}, d.level}
	if k := d.newest(); k != nil {
		r.Head = k.head
	} else if len(d.kept) > 0 {
		failure = cmp.Or(failure, d.kept[len(d.kept)-1].unreadable)
	}
	if err := cmp.Or(b.broken, d.failure, failure); err != nil && r.Copies > 0 && !errors.Is(err, context.Canceled) && !d.Health().Connecting {
		r.Problems = []string{err.Error()}
	}
	if r.Copies > 0 {
		r.Problems = append(r.Problems, d.problems...)
	}
	if err := d.tooNew(); err != nil {
		r.Problems = append(r.Problems, "no space is freed there, because "+err.Error())
	} else if err := b.checkFreeing(d); err != nil && r.Copies == 0 { // or else a round says so
		r.Problems = append(r.Problems, err.Error()+", with backups on there")
	}
	d.report.Store(r)
}

// peers returns nil outside a group. It needs the turn.
func (b *Backups) peers() *member.Member {
	if i := slices.IndexFunc(b.destinations, func(d *destination) bool { return d.peers != nil }); i >= 0 {
		return b.destinations[i].peers
	}
	return nil
}

// Status describes the backups. With now, it first backs up what has changed, and makes the copies that are lacking.
// replace is the user's word that the last backups may go.
func (b *Backups) Status(ctx context.Context, now, replace bool) (_ *wire.BackupStatus, err error) {
	status := &wire.BackupStatus{}
	if !now {
		b.refresh(ctx)
	} else if status.Problems, err = b.now(ctx, map[bool]occasion{false: demanded, true: replacing}[replace]); err != nil {
		return nil, err
	}
	settings := b.Volume.Settings()
	edition, err := b.edition(ctx)
	if err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	places := 0
	for _, d := range b.destinations {
		r := d.report.Load()
		if r == nil {
			r = &report{Destination: wire.Destination{Name: d.Name, Copies: int32(b.copiesAt(d))}}
		}
		if places += int(r.Copies); r.Copies > 0 || r.Head != nil {
			one := r.Destination
			one.Current = r.level == b.levelOf(d, edition, settings)
			status.Destinations = append(status.Destinations, &one)
		}
	}
	if status.Running = settings.Backup != nil; status.Running && places < max(1, settings.Backup.Copies) {
		status.Problems = append(status.Problems, fmt.Sprintf("copies is %d, and there is a place for %d; add a remote, or join a group", max(1, settings.Backup.Copies), places))
	}
	return status, nil
}

func (b *Backups) refresh(ctx context.Context) {
	patience, cancel := context.WithTimeout(ctx, statusPatience)
	defer cancel()
	ctx, done, err := b.take(ctx, patience)
	if err != nil {
		return
	}
	defer done()
	for _, d := range b.destinations {
		if d.Health().Connecting {
			d.Probe(ctx)
		}
		b.tend(ctx, d)
	}
}

// now returns why some copies could not be made.
func (b *Backups) now(ctx context.Context, why occasion) (problems []string, err error) {
	if settings := b.Volume.Settings(); settings.Backup == nil && (why != replacing || settings.Cloudlet == nil) {
		return nil, errors.New("backups are off; turn them on with harmonium backup start")
	}
	err = b.inTurn(ctx, "backup", func(ctx context.Context) error {
		if b.memory.Recovery.isRestoring() {
			return errRestoring
		}
		for _, d := range b.destinations {
			if d.peers != nil {
				_ = d.peers.Relearn(ctx) // it fails only with ctx
			} else if b.copiesAt(d) > 0 {
				d.Probe(ctx)
			}
			if b.copiesAt(d) > 0 {
				b.backUp(ctx, d, why)
			}
			if b.tend(ctx, d); d.peers == nil || d.report.Load().LackingItems == 0 {
				continue
			}
			err := d.peers.CopyNow(ctx)
			if b.tend(ctx, d); d.report.Load().LackingItems > 0 {
				problems = append(problems, cmp.Or(err, d.peers.Device.Pool.NoTaker(nil)).Error())
			}
		}
		return nil
	})
	return problems, err
}

func (b *Backups) inTurn(ctx context.Context, work string, do func(context.Context) error) error {
	ctx, done, err := b.take(ctx, ctx)
	if err != nil {
		return err
	}
	defer done()
	if err = do(ctx); ctx.Err() != nil {
		return fmt.Errorf("the %s was interrupted; retry", work)
	}
	return err
}

// Erase deletes the store's backups. Their content goes with the next reclaim, as far as nothing else needs it.
func (b *Backups) Erase(ctx context.Context) error {
	return b.inTurn(ctx, "deletion", func(ctx context.Context) (failure error) {
		if b.memory.Recovery.isOpen() {
			if err := b.closeRecovery(); err != nil {
				return err
			}
		}
		for _, d := range b.destinations {
			d.Probe(ctx)
			err := b.load(ctx, d)
			for err == nil && len(d.kept) > 0 {
				err = b.drop(ctx, d, d.kept[0])
			}
			if last, wrote := b.memory.Written[d.Name]; err == nil && wrote {
				err = b.remember(func(m *memory) { m.Written[d.Name] = written{Tried: last.Tried} })
			}
			d.partial, d.level = nil, level{}
			if b.tend(ctx, d); err != nil {
				failure = fmt.Errorf("the backup at %s stays: %w", d.Remote.Name(), err)
			}
		}
		b.Volume.Released()
		return failure
	})
}

// Attention lists what needs the user's.
func (b *Backups) Attention() (lines []string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.broken != nil {
		lines = append(lines, b.broken.Error())
	}
	for _, d := range b.destinations {
		if r := d.report.Load(); r != nil && len(r.Problems) > 0 {
			lines = append(lines, fmt.Sprintf("the backup to %s is not complete: %s", d.Remote.Name(), r.Problems[0]))
		}
	}
	return append(lines, b.memory.Recovery.attention()...)
}
