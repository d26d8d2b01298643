package folder

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/consensus"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// A version that has arrived is left to its writer to commit for helpAfter. One that was written here overrules those
// that were committed meanwhile for overruleFor, and is a conflict after that.
const helpAfter, overruleFor = 300 * time.Millisecond, time.Minute

// An agreement is what a device knows of a sequential name's place in the log. It is under Folder.mu.
type agreement struct {
	// version is the one to show, or nil for none, if known is set.
	version *cim.Version
	known   bool
	// own has been written here, and not been committed or refused yet.
	own       *cim.Version
	writtenAt time.Time
}

func (a *agreement) isPending() bool { return a != nil && a.own != nil }

// The methods from here to agree need mu.

// isSequential is false for a name that is, or was, a directory.
func (f *Folder) isSequential(s *spot, live []*cim.Version) bool {
	p := f.policies()
	if !p.Orders() || s.below > 0 || s.placed && (s.shown == nil || s.shown.Form == cim.Directory) || len(live) > 0 && live[0].Form == cim.Directory {
		return false
	}
	c := p.ConsistencyOf(s.name)
	if c != nil && c.Level == config.Sequential && s.order == nil {
		s.order = new(agreement)
	}
	return c != nil && c.Level == config.Sequential
}

func (f *Folder) askAbout(name string) {
	if _, asked := f.unagreed[name]; !asked {
		f.unagreed[name] = time.Now().Add(helpAfter)
	}
}

// wrote follows a version that this device has made of what is in the volume.
func (f *Folder) wrote(s *spot, v *cim.Version) {
	if v.Form == cim.Directory || !f.isSequential(s, nil) {
		s.order = nil
		return
	}
	if *s.order = (agreement{known: true, own: v, writtenAt: time.Now()}); v.Form != cim.Deleted {
		s.order.version = v
	}
	f.askAbout(s.name)
}

// agreed returns the live version that may be shown, if any. Unless it stands, the name stays as it is until the log
// has been asked, since a version that is seen before it is committed might be taken back.
func (f *Folder) agreed(s *spot, live []*cim.Version) (agreed []*cim.Version, stands bool) {
	v := s.shown
	if s.order.known {
		v = s.order.version
	}
	if v != nil {
		agreed = []*cim.Version{v}
	}
	if !slices.Equal(live, agreed) {
		f.askAbout(s.name)
	}
	return agreed, v == nil || slices.Contains(live, v)
}

// next returns the version that is to stand for a name, given the last that the log has. If that is another, it is to be
// committed. It returns nil if there is none.
func (f *Folder) next(s *spot, last *cim.Version) (*cim.Version, error) {
	live, own := f.replica.Live(cim.ItemOf(s.name)), s.order.own
	if own != nil && (last != nil && last.Supersedes(own) || time.Since(s.order.writtenAt) > overruleFor || own.Form != cim.Deleted && s.shown != own) {
		own, s.order.own = nil, nil
	}
	var standing *cim.Version
	if last != nil && last.Form != cim.Deleted {
		standing = f.replica.Version(last.Dot)
	}
	switch {
	case own != nil && standing != nil:
		v, err := f.replica.Overrule(own, last)
		if err == nil && own.Form != cim.Deleted {
			f.place(s, v, s.item)
			s.order.version = v
		}
		s.order.own = v
		return v, err
	case own != nil:
		return own, nil
	case standing != nil:
		for _, v := range live {
			if writer := v.Device(); v != standing && f.writable() && (writer == f.self() || f.roster().Member(writer) == nil) {
				if err := f.replica.Yield(v, standing); err != nil {
					return nil, err
				}
			}
		}
		return standing, nil
	case len(live) > 0:
		return live[0], nil
	}
	for _, v := range s.versions(f.replica) {
		if last != nil && v.Supersedes(last) {
			return v, nil
		}
	}
	return nil, nil
}

// takeName gives one caller at a time its turn with a name.
func (f *Folder) takeName(ctx context.Context, name string) (done func(), err error) {
	for mine := make(chan struct{}); ; {
		var other chan struct{}
		f.locked(func() {
			if other = f.agreeing[name]; other == nil {
				f.agreeing[name] = mine
			}
		})
		if other == nil {
			return func() {
				f.locked(func() { delete(f.agreeing, name) })
				close(mine)
			}, nil
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// agree returns when the volume has the last version that the log has of a name, which then includes any write here.
// A device that finds a later version commits that first, so whatever one has read, none reads anything older.
func (f *Folder) agree(ctx context.Context, log *consensus.Log, name string, closed bool) error {
	done, err := f.takeName(ctx, name)
	if err != nil {
		return err
	}
	defer done()
	for agreed, began := false, time.Now(); !agreed && err == nil; {
		if err = f.publishName(ctx, name, closed); err == nil {
			agreed, err = f.tryAgreeing(ctx, log, name)
		}
		switch {
		case agreed || err != nil:
		case time.Since(began) > 2*releaseWait && f.isBusy(ctx, name):
			err = errors.New("another device has changed it, and a program has had it open for writing here since before it was sequential; close that")
		case !wake.Sleep(ctx, rand.N(10*time.Millisecond+time.Since(began)/8), nil):
			err = ctx.Err()
		}
	}
	f.locked(func() {
		if s := f.spots[name]; err == nil {
			delete(f.unagreed, name)
		} else if closed && s != nil && s.order != nil {
			s.order.own = nil // its writer has been told that it may not count
		}
	})
	return err
}

func (f *Folder) tryAgreeing(ctx context.Context, log *consensus.Log, name string) (agreed bool, err error) {
	found, err := log.Get(ctx, name)
	var last, next *cim.Version
	if err == nil && found.Value != nil {
		if last, err = cim.Decode(found.Value); err == nil && !f.learn(ctx, last) {
			return false, nil
		}
	}
	ordered := false
	if err == nil {
		err = f.change(func() (err error) {
			if s := f.spots[name]; s != nil && f.isSequential(s, f.replica.Live(cim.ItemOf(name))) {
				ordered = true
				next, err = f.next(s, last)
			}
			return err
		})
	}
	if err != nil || !ordered {
		return err == nil, err
	}
	if next != nil && (last == nil || next.Dot != last.Dot) {
		if f.writable() {
			if err = f.spread(ctx, log, []string{name}, found.Voters); err == nil {
				found, err = log.Swap(ctx, name, found.Index, next.Encode())
			}
		}
		// A read-only member waits for another to commit, unless the name has not been used since it became sequential.
		if err != nil || !found.Swapped && (f.writable() || last != nil) {
			return false, err
		}
	}
	return f.show(ctx, name, next)
}

// learn reports whether the replica knows a version, after asking for it if need be.
func (f *Folder) learn(ctx context.Context, v *cim.Version) (known bool) {
	for _, id := range slices.Concat([]roster.ID{v.Device()}, f.readers(), []roster.ID{""}) {
		if f.locked(func() { known = f.replica.Knows(v) }); known {
			break
		} else if id != f.self() && f.up(id) {
			patience, cancel := context.WithTimeout(ctx, 8*time.Second)
			_ = f.pullSoon(patience, id) // a majority has it
			cancel()
		}
	}
	return known
}

// show puts a committed version in the volume, and reports whether that has nothing older now.
func (f *Folder) show(ctx context.Context, name string, v *cim.Version) (shown bool, err error) {
	err = f.inRound(ctx, func() error {
		f.locked(func() {
			s := f.spots[name]
			if shown = s == nil || s.order == nil || s.order.own != nil && s.order.own != v; shown {
				return
			}
			if *s.order, f.dirty[s] = (agreement{known: true}), struct{}{}; v != nil && v.Form != cim.Deleted {
				s.order.version = v
			}
		})
		if shown {
			return nil
		}
		return f.arrangeDirty(ctx, false)
	})
	f.locked(func() {
		s := f.spots[name]
		if shown = shown || s == nil || s.order == nil; !shown {
			wanted, _ := f.wish(s, false)
			_, stands := f.agreed(s, f.replica.Live(cim.ItemOf(name)))
			problem := f.problems[name]
			shown = s.shown == s.order.version || stands && s.shown == wanted || errors.Is(problem, errBusy) || errors.Is(problem, errInWay)
		}
	})
	return shown && err == nil, err
}

// agreeWhatIsDue brings in the versions that nobody here has opened yet.
func (f *Folder) agreeWhatIsDue(ctx context.Context) {
	var due []string
	f.locked(func() {
		for name, at := range f.unagreed {
			if time.Now().After(at) {
				due = append(due, name)
			}
		}
	})
	for _, name := range due {
		err := f.Order(ctx, name, wire.Moment_READING)
		f.locked(func() {
			if delete(f.unagreed, name); err != nil {
				f.unagreed[name] = time.Now().Add(3 * time.Second)
			}
		})
		if err != nil {
			return
		}
	}
}
