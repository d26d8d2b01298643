package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// mostMissing bounds the names in a report.
const mostMissing = 100

// Recover brings a lost store back into this one, which must be empty, or goes on with that. key may be nil if a full
// member has it, and device may be empty if the key leaves no doubt.
func (b *Backups) Recover(ctx context.Context, device string, key *object.Key) (report *wire.Recovery, err error) {
	if !b.recovering.TryLock() {
		return nil, errors.New("a recovery is under way already")
	}
	defer b.recovering.Unlock()
	var begun *recovery
	err = b.inTurn(ctx, "recovery", func(ctx context.Context) (err error) {
		begun, key, err = b.prepare(ctx, device, key)
		return err
	})
	own, _ := b.Store.Key()
	rekey := err == nil && (own == nil || *own != *key)
	if rekey {
		err = b.Volume.Rekey(ctx, key)
	}
	if err != nil {
		return nil, err
	}
	restored := false
	err = b.inTurn(ctx, "recovery", func(ctx context.Context) (err error) {
		if err = b.request(ctx, begun); err == nil && b.memory.Recovery.isOpen() {
			restored, err = b.advance(ctx)
			b.noteRecovery(err)
		}
		if err == nil {
			report, err = b.report(ctx)
		}
		return err
	})
	if b.Stir(); restored {
		b.Volume.Refill()
	}
	if err != nil && rekey {
		err = fmt.Errorf("%w. This volume has the lost one's key now, in place of its own", err)
	}
	return report, err
}

// prepare changes nothing. It returns the recovery to begin, or nil for one that has begun.
func (b *Backups) prepare(ctx context.Context, device string, key *object.Key) (*recovery, *object.Key, error) {
	if len(b.destinations) == 0 {
		return nil, nil, errors.New("there is nowhere to recover from; first join the lost device's group with harmonium peer start and peer join, or add its remote under the name that it had")
	}
	own, _ := b.Store.Key()
	if last := b.memory.Recovery; last != nil && (last.isOpen() || last.Restored) && own != nil && (key == nil || *key == *own) &&
		(device == "" || device == last.Name || strings.HasPrefix(last.Lost, device)) {
		return nil, own, nil
	} else if err := b.checkEmpty(ctx); err != nil {
		return nil, nil, err
	}
	r := &recovery{Name: device, Until: time.Now().Add(lateNews)}
	var unknown error
	if peers := b.peers(); peers != nil {
		peers.Probe(ctx)
		var lost *roster.Device
		if lost, unknown = findLost(peers.Device.Group, device, key); lost != nil && key == nil {
			key = peers.Device.Group.FindKey(ctx, lost.ID)
		}
		if unknown == nil {
			r.Lost, r.Name = lost.ID, lost.Name()
		} else if len(b.destinations) == 1 {
			return nil, nil, unknown
		}
	}
	if key == nil {
		return nil, nil, errors.Join(unknown, errors.New("the lost volume's key is needed, and no member within reach has it; give what harmonium key export printed there with --key-file"))
	} else if r.Lost != "" {
		return r, key, nil
	} else if err := b.checkRemotes(ctx, r, key); err != nil {
		return nil, nil, errors.Join(unknown, err)
	}
	return r, key, nil
}

func (b *Backups) checkEmpty(ctx context.Context) error {
	return b.eachNode(ctx, func(_ wire.Shim, _ []byte, node *wire.Node) error {
		if node.Inode == nil || string(node.Name) != "." {
			return fmt.Errorf("a recovery needs an empty volume, and this has %.80q; make a new one", node.Name)
		}
		return nil
	})
}

// findLost takes a name, or the start of an ID. Of a device and one that has taken its place, it picks the later.
// One that has been released comes with an error, since only its key is of use.
func findLost(g *group.Group, device string, key *object.Key) (*roster.Device, error) {
	r := g.Roster()
	named := slices.DeleteFunc(slices.Clone(r.All()), func(d *roster.Device) bool { return d.ID == g.Self || device != "" && !d.Answers(device) })
	found := slices.DeleteFunc(slices.Clone(named), func(d *roster.Device) bool { return key != nil && !bytes.Equal(d.Card.KeyMark, group.KeyMark(key)) })
	for _, heir := range slices.Clone(found) {
		found = slices.DeleteFunc(found, func(d *roster.Device) bool {
			return slices.Contains(r.Forebears(heir.ID), d.ID) && !slices.Contains(r.Forebears(d.ID), heir.ID)
		})
	}
	if kept := slices.DeleteFunc(slices.Clone(found), func(d *roster.Device) bool { return d.Released }); len(kept) > 0 {
		found = kept
	}
	switch {
	case len(r.All()) == 1:
		return nil, errors.New("this device is alone in its group; first join the lost device's, with harmonium peer join")
	case len(named) == 0:
		return nil, fmt.Errorf("the group has no other device %.70q; harmonium peer list shows those that it has", device)
	case len(found) == 0 && device == "":
		return nil, errors.New("that is the key of no device in the group")
	case len(found) == 0:
		return nil, fmt.Errorf("that is not the key of %s; give what harmonium key export printed there", named[0].Name())
	case len(found) > 1 || device == "" && key == nil:
		return nil, fmt.Errorf("say which device is lost, by giving --device the ID of one of %s", roster.Describe(found))
	case found[0].Released:
		return found[0], fmt.Errorf("%s has left the group, or was removed with --release, so the members keep nothing for it", found[0].Name())
	}
	return found[0], nil
}

// checkRemotes fails unless some remote has a backup to recover under a key.
func (b *Backups) checkRemotes(ctx context.Context, r *recovery, key *object.Key) error {
	var failures []error
	for _, d := range b.destinations {
		if d.peers != nil {
			continue
		}
		var heads []candidate
		err := b.Volume.Visit(ctx, d.Name, key, func(objects objstore.Store, dir string) (err error) {
			heads, err = b.candidates(ctx, d, objects, dir, key)
			return err
		})
		switch suited := slices.IndexFunc(heads, r.suits); {
		case suited >= 0:
			return b.checkKind(heads[suited].head)
		case errors.Is(err, objstore.ErrNotFound):
			err = errors.New("it has nothing under that key; check the key, and that the remote has the name that it had on the lost volume")
		case err == nil && len(heads) > 0:
			err = fmt.Errorf("it has a backup of %q, and none of %q", heads[0].head.Name, r.Name)
		case err == nil:
			err = errors.New("it has no backup of that volume, on which harmonium backup start was not run, or has not finished")
		}
		failures = append(failures, fmt.Errorf("remote %q: %w", d.Name, err))
	}
	return errors.Join(failures...)
}

// request asks the group for what it keeps of the lost device, and has every place say what it has.
func (b *Backups) request(ctx context.Context, begun *recovery) error {
	if begun != nil {
		for _, d := range b.destinations {
			if d.peers == nil {
				begun.Awaited = append(begun.Awaited, awaited{Remote: d.Name, Name: d.Remote.Name()})
			} else if g := d.peers.Device.Group; begun.Lost != "" {
				for _, id := range slices.DeleteFunc(g.Others(), func(id group.ID) bool { return slices.Contains(g.Roster().Forebears(begun.Lost), id) }) {
					begun.Awaited = append(begun.Awaited, awaited{Device: id, Name: g.Name(id)})
				}
			}
		}
		if err := b.remember(func(m *memory) { m.Recovery = begun }); err != nil {
			return err
		}
	}
	if err := b.succeed(ctx); err != nil {
		return err
	}
	var ids []group.ID
	for _, a := range b.memory.Recovery.Awaited {
		if a.Device != "" {
			ids = append(ids, a.Device)
		}
	}
	for _, d := range b.destinations {
		if d.Probe(ctx); d.peers != nil {
			d.peers.Await(ctx, ids)
		}
	}
	return nil
}

// succeed puts the request in the roster, which every member passes on, and keeps for those who are away.
func (b *Backups) succeed(ctx context.Context) error {
	peers, lost := b.peers(), b.memory.Recovery.Lost
	if peers == nil || peers.Device.Group.Roster().Device(lost) == nil {
		return nil
	}
	g := peers.Device.Group
	if slices.Contains(g.Roster().Forebears(g.Self), lost) {
		return nil
	} else if err := g.Succeed(lost); err != nil {
		return err
	}
	peers.Device.Pool.Doubt()
	peers.RelearnSoon()
	return ctx.Err()
}

// report looks at the volume as it is now.
func (b *Backups) report(ctx context.Context) (*wire.Recovery, error) {
	r := b.memory.Recovery
	if !r.Restored {
		return nil, fmt.Errorf("no backup of %s is within reach%s", r.Name, r.waiting())
	}
	if r.Unread {
		if err := b.remember(func(m *memory) { m.Recovery.Unread = false }); err != nil {
			return nil, err
		}
	}
	report := &wire.Recovery{Head: r.Base, Problems: r.Problems, Awaited: r.awaitedNames()}
	miss := func(name []byte) {
		if report.MissingItems++; len(report.Missing) < mostMissing {
			report.Missing = append(report.Missing, name)
		}
	}
	leaning := map[int64][]byte{}
	err := b.eachNode(ctx, func(_ wire.Shim, _ []byte, node *wire.Node) error {
		switch content := object.ContentOf(node.Hash, node.Size); {
		case node.GetLeaning() && node.Inode != nil && !node.GetRetained(): // a database's templates are its program's
			leaning[node.Item] = node.Name
		case !node.GetAbsent() || !isKept(node) || b.Volume.Keeps(content):
		case !slices.ContainsFunc(b.destinations, func(d *destination) bool { return d.canGive(content) }):
			miss(node.Name)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return report, b.ungrounded(ctx, leaning, miss)
}

// canGive reports whether a destination has all of some content within reach.
func (d *destination) canGive(content object.Content) bool {
	if d.peers == nil {
		return d.Holds(content) && d.Health().Reading == nil
	}
	return d.hasEach(content, d.peers.Device.Pool.Reachable)
}

// ungrounded gives miss the names of those leaning items that their motifs cannot bring back.
func (b *Backups) ungrounded(ctx context.Context, leaning map[int64][]byte, miss func([]byte)) error {
	for items := range slices.Chunk(slices.Sorted(maps.Keys(leaning)), stepsPerCall) {
		answers, err := rpc.Call(ctx, b.Shim, func(shim wire.Shim) ([]*wire.Grounds, error) { return shim.Ground(ctx, items, false) })
		if err != nil {
			return err
		}
		for _, answer := range answers {
			if answer.Refusal != nil {
				miss(leaning[answer.Item])
			}
		}
	}
	return nil
}
