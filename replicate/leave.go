package replicate

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const askEvery = 100 * time.Millisecond

// leave hands on what the device keeps for others, unless it is forced, and then brings back what it has on them.
func (s *system) leave(ctx context.Context, m *member.Member, force bool) (notes []string, err error) {
	s.commanding.Lock()
	defer s.commanding.Unlock()
	if m.Closed() {
		return nil, errors.New("its settings changed meanwhile; retry")
	}
	if s.syncs() {
		return nil, errors.New("it syncs, so other devices may need what it has; first run harmonium sync stop there")
	}
	if s.Volume.Settings().Cloudlet != nil {
		return nil, errors.New("it has a cloudlet; first run harmonium cloudlet stop there")
	}
	placed, _ := filepath.Glob(filepath.Join(s.Store.Lent(), "*", "*", "*.pack"))
	if !force && slices.ContainsFunc(placed, func(path string) bool { return filepath.Base(filepath.Dir(path)) != device.CopiesDir }) {
		return nil, errors.New("policies keep copies on it; run harmonium peer start --lend 0 there, and wait until harmonium policy status shows that they have moved")
	}
	for _, r := range s.Volume.Settings().Remotes { // a forced sync stop leaves these, and their lenders would delete what they have
		if !strings.HasPrefix(r.URL, config.PeerScheme+"://") {
			continue
		} else if _, err := s.Volume.RemoveRemote(ctx, r.Name, false); err != nil {
			return nil, fmt.Errorf("a policy has put its files on a lender; bring that up, or run harmonium remote remove there: %w", err)
		}
	}
	if err := m.HandOver(ctx); err != nil && (!force || ctx.Err() != nil) {
		return nil, err
	} else if err != nil {
		notes = append(notes, fmt.Sprintf("%v. It stays in %s", err, s.Store.Lent()))
	}
	if err = s.Volume.Leave(ctx); err != nil {
		m.Device.Lender.SetLeaving(false)
	}
	return notes, err
}

// askedToLeave answers another member at once, since leaving ends the very connection that it asks on.
func (s *system) askedToLeave(first bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if first && !s.leaving {
		s.leaving, s.unleft = true, nil
		s.leaveAsked <- struct{}{}
	} else if !s.leaving && s.unleft == nil {
		return errors.New("it has started anew meanwhile; retry")
	}
	return s.unleft
}

func (s *system) leaveWhenAsked(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-s.leaveAsked:
		}
		m, err := s.current()
		if err == nil {
			s.Log.Info("another member has asked this device to leave the group")
			_, err = s.leave(ctx, m, false)
		}
		s.mu.Lock()
		s.leaving, s.unleft = false, err
		s.mu.Unlock()
	}
}

func (s *system) remove(ctx context.Context, m *member.Member, name string, lost, release, force bool) (notes []string, err error) {
	g := m.Device.Group
	id := g.Self
	if name != "" {
		m.Probe(ctx)
		id, err = pick(g, name, lost && release)
	}
	switch {
	case err != nil:
		return nil, err
	case id == g.Self && name != "" && lost:
		return nil, fmt.Errorf("%s is this device; harmonium peer leave takes it out of the group", name)
	case id == g.Self:
		if notes, err = s.leave(ctx, m, force); err != nil {
			return nil, fmt.Errorf("this device stays in the group: %w", err)
		}
		return append(notes, "this device has left its group, and networking is off"), nil
	case !g.Roster().Full(g.Self):
		return nil, errors.New("only a full member can remove another; run this on one")
	case !lost:
		err = dismiss(ctx, g, id)
	default:
		if release {
			if err := s.checkRelease(ctx, g, id, force); err != nil {
				return nil, err
			}
		}
		if only := m.Device.Pool.OnlyOn(id); only > 0 {
			notes = append(notes, fmt.Sprintf("%s of this device's data was on %s alone. harmonium fsck names any files that needed it; inviting %[2]s again brings them back",
				size.Format(only), g.Name(id)))
		}
		if err = g.Remove(id, release); err == nil {
			err = m.Device.Lender.Follow(ctx)
		}
	}
	if err == nil {
		g.Announce(ctx)
		m.Probe(ctx)
	}
	return notes, err
}

// pick finds a member, or with former any device that has something to release. Of namesakes it prefers one that is
// not this device, which may have taken a lost one's name.
func pick(g *group.Group, name string, former bool) (group.ID, error) {
	found := slices.DeleteFunc(slices.Clone(g.Roster().All()), func(d *roster.Device) bool { return !d.Answers(name) || d.Released || d.Removed && !former })
	if len(found) > 1 {
		found = slices.DeleteFunc(found, func(d *roster.Device) bool { return d.ID == g.Self })
	}
	switch len(found) {
	case 0:
		return "", fmt.Errorf("the group has no device %.70q; harmonium peer list shows those that it has", name)
	case 1:
		return found[0].ID, nil
	}
	return "", fmt.Errorf("several devices have that name; give the ID of one of %s", roster.Describe(found))
}

// dismiss asks a member to leave, and waits until it has.
func dismiss(ctx context.Context, g *group.Group, id group.ID) error {
	for first := true; ; first = false {
		err := g.Call(ctx, id, link.Stall, func(c *link.Client) error { return c.Leave(ctx, first) })
		if g.Roster().Member(id) == nil {
			return nil
		} else if _, silent := errors.AsType[group.Unanswered](err); silent {
			return fmt.Errorf("%w, so it cannot hand on what it keeps; bring it up, or add --lost if it is gone for good", err)
		} else if err != nil {
			return fmt.Errorf("%s stays in the group: %w", g.Name(id), err)
		}
		time.Sleep(askEvery)
	}
}
