package replicate

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// checkRelease fails if files may still need what the group keeps for a lost device.
func (s *system) checkRelease(ctx context.Context, g *group.Group, id group.ID, force bool) error {
	name, member := g.Name(id), g.Roster().Member(id) != nil
	switch readers := absentReaders(g, id); {
	case len(readers) > 0:
		return fmt.Errorf("%s is away, and may read files from the cloudlet of %s; bring it up, remove it first, or leave out --release", g.Name(readers[0]), name)
	case force:
		return nil
	case member && g.Standing(id).Up:
		return fmt.Errorf("%s is up, and its files may need what the group keeps for it; remove it without --lost, or add --force", name)
	case !slices.ContainsFunc(g.Roster().Recoveries(), func(r roster.Recovery) bool { return r.Lost == id }):
		return fmt.Errorf("no device has recovered %s, so --release would delete what is left of it; first run harmonium recover, or add --force", name)
	}
	err := s.checkInherited(ctx, g, id)
	if err == nil {
		err = s.checkSalvaged(ctx, g, member)
	}
	if err != nil {
		return fmt.Errorf("--release might delete the only copy of some files of %s, unless you add --force: %w", name, err)
	}
	return nil
}

// checkInherited is for the heir, which gets no holds of the lost device's sync until it syncs itself.
func (s *system) checkInherited(ctx context.Context, g *group.Group, lost group.ID) error {
	if !slices.Contains(g.Roster().Forebears(g.Self), lost) {
		return nil
	} else if err := s.backups.CheckMerged(); err != nil {
		return err
	}
	missing, _, err := s.Volume.Missing(ctx)
	if err == nil && missing > 0 {
		return fmt.Errorf("%d recovered files have no content yet; if it synced, first run harmonium sync start and sync now here", missing)
	}
	return err
}

// checkSalvaged is for what policies have placed through a replica, which is fetched back only once that has been removed.
func (s *system) checkSalvaged(ctx context.Context, g *group.Group, member bool) error {
	policies := g.Policies()
	if policies.Unread != nil || !slices.ContainsFunc(policies.Placements, func(p *config.Placement) bool { return !p.Forbids() }) {
		return policies.Unread
	} else if member {
		return errors.New("policies may have placed them through it; first remove it with --lost alone, which fetches them back")
	}
	var report compliance.Report
	text, err := s.planner.Status(ctx)
	if err == nil {
		err = json.Unmarshal([]byte(text), &report)
	}
	if err == nil && report.Missing.Count > 0 {
		return fmt.Errorf("%d files have no copy yet; wait until harmonium policy status shows none missing", report.Missing.Count)
	}
	return err
}

// absentReaders are the members that share a device's cloudlet, and are out of reach.
func absentReaders(g *group.Group, id group.ID) []group.ID {
	writer := g.Roster().Device(id)
	if writer == nil || writer.Card.Cloudlet == nil {
		return nil
	}
	return slices.DeleteFunc(g.Others(), func(other group.ID) bool {
		cloudlet := g.Roster().Device(other).Card.Cloudlet
		return other == id || cloudlet == nil || cloudlet.Place != writer.Card.Cloudlet.Place || g.Standing(other).Up
	})
}
