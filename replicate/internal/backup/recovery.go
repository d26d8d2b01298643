package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
)

// lateNews is how long a recovery waits for the places that it has not heard from.
const lateNews = 30 * 24 * time.Hour

// recovery is the store's last one. It is open until every place has said what it has.
type recovery struct {
	// Lost is empty if the group does not know the device.
	Lost group.ID `json:"lost,omitempty"`
	Name string   `json:"name"`
	// Base is the backup, at Place, that is being restored, or has been.
	Base     *wire.Head `json:"base,omitempty"`
	Place    string     `json:"place,omitempty"`
	Restored bool       `json:"restored"`
	// Mixed says that another was begun before it, and Places are all that some backup has been taken from.
	Mixed    bool      `json:"mixed,omitempty"`
	Places   []string  `json:"places,omitempty"`
	Awaited  []awaited `json:"awaited,omitempty"`
	Until    time.Time `json:"until"`
	Closed   bool      `json:"closed"`
	Problems []string  `json:"problems,omitempty"`
	// Unmerged says that a newer backup of a database has turned up, which only the lost device's shelves will keep.
	Unmerged bool `json:"unmerged,omitempty"`
	// Unread says that no recover command has reported the problems yet.
	Unread bool `json:"unread,omitempty"`
	// failure is why the last try did not work.
	failure error
}

type awaited struct {
	Name   string   `json:"name"`
	Device group.ID `json:"device,omitempty"`
	Remote string   `json:"remote,omitempty"`
}

func (r *recovery) isOpen() bool      { return r != nil && !r.Closed }
func (r *recovery) isRestoring() bool { return r.isOpen() && !r.Restored }

// guards reports whether a place may have parts of a backup that is yet to be restored, or compared.
func (r *recovery) guards(d *destination) bool {
	return r.isOpen() && (!r.Restored || d.peers != nil || d.Name == r.Place || slices.ContainsFunc(r.Awaited, func(a awaited) bool { return a.Remote == d.Name }))
}

func (r *recovery) note(problems []string) {
	r.Problems, r.Unread = slices.Concat(problems, r.Problems)[:min(len(problems)+len(r.Problems), mostProblems)], r.Unread || len(problems) > 0
}

func (r *recovery) awaitedNames() (names []string) {
	for _, a := range r.Awaited {
		names = append(names, a.Name)
	}
	return names
}

func (r *recovery) waiting() string {
	if len(r.Awaited) == 0 {
		return "; harmonium backup start was not run there, or its copies are gone"
	}
	return "; the recovery goes on by itself when one of these is back: " + strings.Join(r.awaitedNames(), ", ")
}

func (r *recovery) attention() (lines []string) {
	if r != nil && r.Unread {
		lines = []string{"not all was recovered as it was: " + r.Problems[0] + ". harmonium recover says more, and ends this notice"}
	}
	switch {
	case !r.isOpen():
	case r.failure != nil:
		lines = append(lines, "the recovery has not finished: "+r.failure.Error())
	case len(r.Awaited) == 0:
	case r.Base == nil:
		lines = append(lines, "the recovery has found no backup"+r.waiting())
	default:
		lines = append(lines, fmt.Sprintf("the recovery waits for %s, which may have more; until then deleted files free no space on peers. "+
			"Remove a device that will not return with harmonium peer remove --lost", strings.Join(r.awaitedNames(), ", ")))
	}
	return lines
}

func (b *Backups) noteRecovery(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !errors.Is(err, context.Canceled) {
		b.memory.Recovery.failure = err
	}
}

// A candidate is a backup that might be restored.
type candidate struct {
	head *wire.Head
	at   *destination
}

func (r *recovery) suits(c candidate) bool {
	if c.at.peers == nil {
		return r.Name == "" || c.head.Name == "" || c.head.Name == r.Name || r.Lost != "" && c.head.Device == r.Lost
	}
	return r.Lost != "" && slices.Contains(c.at.peers.Device.Group.Roster().Forebears(r.Lost), c.head.Device)
}

// candidates returns the other stores' backups in a directory. It goes on past those that are out of reach.
func (b *Backups) candidates(ctx context.Context, d *destination, objects objstore.Store, dir string, key *object.Key) (all []candidate, failure error) {
	names, err := listHeads(ctx, objects, dir)
	if err != nil {
		return nil, err
	}
	for _, name := range slices.Backward(names) {
		if _, author, _ := parseHeadName(name); author == b.memory.Author {
			continue
		} else if h, err := readHead(ctx, objects, dir, name, key); err == nil {
			all = append(all, candidate{h, d})
		} else if !errors.Is(err, object.ErrDamaged) {
			failure = err
		}
	}
	return all, failure
}

func (b *Backups) checkKind(h *wire.Head) error {
	if h.Database && !b.Store.IsDatabase() {
		return errors.New("the backup is of a HarmKV database; recover it into a new one")
	} else if !h.Database && b.Store.IsDatabase() {
		return errors.New("the backup is of a volume; recover it into a new one")
	}
	return nil
}

// search returns the backups that suit, the newest first, and the places that have yet to say what they have.
func (b *Backups) search(ctx context.Context) (found []candidate, still []awaited, doubt error) {
	r := b.memory.Recovery
	key, err := b.Store.Key()
	if err != nil {
		return nil, r.Awaited, err
	}
	if len(b.destinations) < len(new(b.Volume.Settings()).Places()) {
		return nil, r.Awaited, errors.New("one of the volume's places is not open")
	}
	for _, d := range b.destinations {
		i := slices.IndexFunc(r.Awaited, func(a awaited) bool { return a.Remote == d.Name })
		switch h := d.Health(); {
		case d.peers != nil:
			unheard := d.peers.Device.Pool.Unheard()
			still = append(still, slices.DeleteFunc(slices.Clone(r.Awaited), func(a awaited) bool { return !slices.Contains(unheard, a.Device) })...)
			if !d.peers.Settle(ctx) {
				doubt = errors.New("a member went away while it was saying what it has")
			}
		case i < 0 && r.Restored:
			continue
		case h.Connecting || h.Reading != nil || d.Relearn(ctx) != nil:
			still = append(still, r.Awaited[max(i, 0):i+1]...)
			continue
		}
		heads, err := b.candidates(ctx, d, d.Objects(), d.Directory(), key)
		found, doubt = append(found, heads...), cmp.Or(err, doubt)
	}
	found = slices.DeleteFunc(found, func(c candidate) bool { return !r.suits(c) })
	slices.SortStableFunc(found, func(a, b candidate) int { return cmp.Compare(b.head.Number, a.head.Number) })
	return found, still, cmp.Or(ctx.Err(), doubt)
}

// advance restores the newest backup that can be read, or what it has that is newer than what has been restored.
func (b *Backups) advance(ctx context.Context) (restored bool, err error) {
	if err := b.succeed(ctx); err != nil {
		return false, err
	}
	found, still, doubt := b.search(ctx)
	if r := b.memory.Recovery; r.Base != nil && !r.Restored { // the one that was begun comes first, so that the next can tell what has changed
		if i := slices.IndexFunc(found, func(c candidate) bool { return c.head.Number == r.Base.Number }); i > 0 {
			found = slices.Insert(found, 0, found[i])
		}
	}
	for _, c := range found {
		take := b.restore
		switch r := b.memory.Recovery; {
		case !r.Restored:
		case c.head.Number > r.Base.Number:
			take = b.merge
		case r.Base.ExcludedItems > 0 && c.head.Author == r.Base.Author && !slices.Contains(r.Places, c.at.Name):
			take = b.supplement
		default:
			continue
		}
		m, err := readManifest(ctx, c.at, c.head)
		if err != nil {
			if !errors.Is(err, object.ErrDamaged) {
				doubt = err
			}
			continue
		}
		if err := take(ctx, c, m); err != nil {
			return true, err
		}
		restored = true
	}
	r := b.memory.Recovery
	if doubt == nil && !slices.Equal(still, r.Awaited) {
		err = b.remember(func(m *memory) { m.Recovery.Awaited = still })
	}
	if err == nil && (doubt == nil && len(still) == 0 || time.Now().After(r.Until)) {
		err = b.closeRecovery()
	}
	if !r.Restored && len(still) == 0 || errors.Is(doubt, newer.Err) {
		err = cmp.Or(err, doubt)
	}
	return restored, err
}

func (b *Backups) closeRecovery() error {
	for _, d := range b.destinations {
		d.outdated.Store(true)
	}
	return b.remember(func(m *memory) { m.Recovery.Closed, m.Recovery.Awaited = true, nil })
}
