package backup

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/member"
)

// A destination is a remote, or the peers. What is not atomic needs the turn.
type destination struct {
	replication.Place
	// peers is nil for a remote.
	peers *member.Member
	// owed says that a reclaim has been put off, and outdated that the next one may have counted before a recovery ended.
	stirred, owed, outdated atomic.Bool
	// doubted says that it may have lost its heads.
	doubted atomic.Bool
	// report is the last one.
	report atomic.Pointer[report]

	loaded   bool
	listedAt time.Time
	// kept are this store's backups there, the oldest first, and highest the highest number of anybody's.
	kept    []*kept
	highest int64
	// heads are the names of anybody's.
	heads []string
	// other is the newest at a remote, while none there is this store's. Its packs may be, after a rollback.
	other     *kept
	ownsOther bool
	// partial is what the last round had stored when it failed, and settled says that one has ended by itself.
	partial []need
	settled bool
	// vetoes are the last that were seen, and urgent says that no round has succeeded under them.
	vetoes int64
	urgent bool
	// level is what the newest backup is of, if that is known.
	level                                  level
	changedAt, restUntil, calmUntil, dueAt time.Time
	failure                                error
	problems                               []string
}

type level struct {
	edition         int64
	settings        string
	vetoes, fellows int64
}

func (b *Backups) levelOf(d *destination, edition int64, settings config.Config) level {
	l := level{edition: edition, settings: settings.Text}
	if vetoes := b.vetoes(); vetoes != nil {
		l.vetoes = vetoes.Digest()
	}
	if isShared(settings, d) {
		l.fellows = b.fellows.Edition()
	}
	return l
}

// kept is one backup.
type kept struct {
	name string
	// head is nil if that is unreadable. An unreadable backup needs nothing that is known.
	head       *wire.Head
	unreadable error
	needs      []need
	// sightings spare the newest one's files from being read again.
	sightings map[int64]sighting
}

type need struct {
	content  object.Content
	priority config.Priority
	// list says that it is part of the manifest.
	list bool
}

// A sighting is the content that a file has for as long as its size and its times stay.
type sighting struct {
	content      object.Content
	mtime, ctime int64
}

func sightingOf(node *wire.Node) sighting {
	return sighting{object.ContentOf(node.Hash, node.Size), node.Inode.MtimeSeconds*1e9 + int64(node.Inode.MtimeNanoseconds), node.Inode.Ctime}
}

func (k *kept) note(node *wire.Node) {
	if !isKept(node) || node.GetElsewhere() {
		return
	}
	k.needs = append(k.needs, need{content: object.ContentOf(node.Hash, node.Size), priority: config.Priority(node.GetPriority())})
	if node.Inode != nil && !node.GetUnsettled() {
		k.sightings[node.Item] = sightingOf(node)
	}
}

// isLost reports whether a backup is unreadable for a reason that will not pass.
func (k *kept) isLost() bool { return errors.Is(k.unreadable, object.ErrDamaged) }

// tooNew returns the refusal of a backup there that a later release has made, if there is one.
func (d *destination) tooNew() error {
	for _, k := range append([]*kept{d.other}, d.kept...) {
		if k != nil && errors.Is(k.unreadable, newer.Err) {
			return k.unreadable
		}
	}
	return nil
}

// mayReturn reports whether the cause for which something cannot be read there may pass.
func (d *destination) mayReturn(cause error) bool {
	return cause != nil && (!errors.Is(cause, object.ErrDamaged) || d.peers != nil && len(d.peers.Away()) > 0)
}

func (d *destination) isDue() bool {
	return d.stirred.Load() && time.Now().After(d.calmUntil) || time.Now().After(d.dueAt)
}

func (d *destination) newest() *kept {
	for _, k := range slices.Backward(d.kept) {
		if k.unreadable == nil {
			return k
		}
	}
	return nil
}

func (d *destination) needed(yield func(object.Content) bool) {
	all := slices.Clip(d.kept)
	if len(all) == 0 && d.other != nil {
		all = []*kept{d.other}
	}
	for _, k := range append(all, &kept{needs: d.partial}) {
		for _, n := range k.needs {
			if !yield(n.content) {
				return
			}
		}
	}
}

// knows reports whether the needs of every backup that this store has at a place are known, or lost for good.
func (b *Backups) knows(d *destination) bool {
	if d.peers == nil {
		return d.loaded
	}
	names, _ := listHeads(context.Background(), d.Objects(), "") // that asks nobody
	if !slices.EqualFunc(names, d.kept, func(name string, k *kept) bool { return name == k.name }) {
		d.stirred.Store(true)
		return false
	}
	return !slices.ContainsFunc(d.kept, func(k *kept) bool { return d.mayReturn(k.unreadable) })
}

// load finds this store's backups. On the peers those are all on its shelves, the inherited ones too.
func (b *Backups) load(ctx context.Context, d *destination) error {
	if d.peers == nil && d.loaded {
		return nil
	} else if h := d.Health(); h.Connecting || h.Reading != nil {
		return h.Writing
	}
	names, err := listHeads(ctx, d.Objects(), d.Directory())
	if err != nil {
		return err
	}
	var all []*kept
	d.listedAt, d.heads = time.Now(), nil
	for _, name := range names {
		number, author, _ := parseHeadName(name)
		if i := slices.IndexFunc(d.kept, func(k *kept) bool { return k.name == name }); i >= 0 && d.kept[i].unreadable == nil {
			all = append(all, d.kept[i])
		} else if d.peers != nil || author == b.memory.Author {
			all = append(all, b.read(ctx, d, name))
		}
		if d.peers == nil || all[len(all)-1].head != nil { // any member can put a name there
			d.highest, d.heads = max(d.highest, number), append(d.heads, name)
		}
	}
	if d.kept, d.other, d.ownsOther = all, nil, false; d.peers == nil && len(all) == 0 && len(names) > 0 {
		d.other = b.read(ctx, d, names[len(names)-1])
		if all = []*kept{d.other}; d.other.head != nil {
			list := d.other.head.Manifest
			_, err := d.NewChecker(ctx, object.Binding).Check(object.ContentOf(list.Hash, list.Size))
			d.ownsOther = !errors.Is(err, object.ErrAbsent) // in doubt it is
		}
	}
	d.loaded = !slices.ContainsFunc(all, func(k *kept) bool { return k.unreadable != nil && !k.isLost() })
	return ctx.Err()
}

func (b *Backups) read(ctx context.Context, d *destination, name string) *kept {
	k := &kept{name: name, sightings: map[int64]sighting{}}
	key, err := b.Store.Key()
	if err == nil {
		k.head, err = readHead(ctx, d.Objects(), d.Directory(), name, key)
	}
	if err == nil && d.peers != nil && !slices.Contains(d.peers.Device.Group.Roster().Forebears(d.peers.Device.Group.Self), k.head.Device) {
		k.head, err = nil, errHead
	}
	var m *manifest
	if err == nil {
		m, err = readManifest(ctx, d, k.head)
	}
	if k.unreadable = err; err != nil {
		return k
	}
	for node := range m.nodes() {
		k.note(node)
	}
	for _, part := range m.parts {
		k.needs = append(k.needs, need{content: part, list: true})
	}
	return k
}
