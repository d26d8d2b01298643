package backup

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"path"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
)

const (
	// retryAfter is how soon a round that has failed is tried again.
	retryAfter = 5 * time.Second
	listEvery  = time.Hour
)

// A round makes one backup at one destination.
type round struct {
	*Backups
	ctx context.Context
	d   *destination
	// asked says that a user is waiting for it, and replace that they have given up the last one.
	asked, replace bool
	// shared is that of isShared.
	shared bool
	rules  []config.Rule
	// barring is as of barringAt.
	barring   replication.Vetoes
	barringAt time.Time
	wants     func(config.Priority) int
	shim      wire.Shim
	window    []byte

	// batches keep the priorities in packs of their own, since all of a pack has the same copies.
	batches map[config.Priority]keeping.Batch
	checker keeping.Checker
	// sound caches whether a pack on the peers will do, by how many copies it is to have.
	sound map[soundness]bool

	last *kept
	// earlier is the last backup's nodes, once one is needed.
	earlier      map[string]*wire.Node
	earlierFiles map[int64]*wire.Node
	made         *kept
	problems     []string
	// hashed are the files that are yet to vouch for what has been read of them.
	hashed []*wire.Proof
	// leaning are the items that are only motifs, and nowhere those that the rules keep from every place.
	leaning        []*wire.Node
	nowhere        map[int64]bool
	nowhereContent map[object.Content]bool
}

type soundness struct {
	pack string
	want int
}

// An occasion is why there is a round.
type occasion int

const (
	unasked occasion = iota
	demanded
	replacing
)

func (b *Backups) backUp(ctx context.Context, d *destination, why occasion) {
	began, settings := time.Now(), b.Volume.Settings()
	r := &round{Backups: b, ctx: ctx, d: d, asked: why != unasked, replace: why == replacing, shared: isShared(settings, d), rules: settings.Rules, wants: b.wants(d), sound: map[soundness]bool{}}
	r.nowhere, r.nowhereContent = map[int64]bool{}, map[object.Content]bool{}
	r.made = &kept{head: &wire.Head{TakenAt: began.UnixNano(), Database: b.Store.IsDatabase()}, sightings: map[int64]sighting{}}
	edition, err := b.edition(ctx)
	reached := b.levelOf(d, edition, settings)
	if err == nil {
		err = r.run()
	}
	if d.dueAt = began; err != nil && len(r.made.needs) >= len(d.partial) {
		d.partial = r.made.needs
	}
	if err != nil && ctx.Err() != nil {
		return
	}
	if err != nil && (d.failure == nil || d.failure.Error() != err.Error()) {
		b.Log.Warn("a backup failed", "destination", d.Name, "cause", err)
	}
	d.settled, d.failure, d.problems, d.changedAt, d.level = true, err, r.problems, time.Time{}, level{}
	if d.restUntil = time.Now().Add(min(idleness*time.Since(began), 10*time.Minute)); err != nil {
		d.restUntil = d.restUntil.Add(retryAfter)
	} else if d.partial, d.vetoes, d.urgent = nil, reached.vetoes, false; len(r.problems) == 0 {
		d.level = reached
	}
}

func (r *round) run() (err error) {
	d, ctx := r.d, r.ctx
	if r.memory.Author == "" || r.broken != nil {
		if err := r.remember(func(*memory) {}); err != nil {
			return err
		}
	}
	if r.asked || time.Since(d.listedAt) > listEvery { // a copy of the store may have written a head that outranks ours
		d.loaded = false
	}
	if err := cmp.Or(r.mayGoOn(), r.load(ctx, d)); err != nil {
		return err
	} else if err := d.Health().Writing; err != nil && (d.peers == nil || !d.peers.AnyLender()) {
		return err
	} else if err := r.checkLatest(d, true); err != nil && !r.replace {
		return err
	}
	if r.last, r.batches = d.newest(), map[config.Priority]keeping.Batch{}; d.peers == nil && r.asked {
		r.checker = d.NewChecker(ctx, object.Quick)
	}
	defer func() {
		for _, batch := range r.batches {
			batch.Abort()
		}
	}()
	names, firsts := &lister{store: r.storePart}, map[int64][]byte{}
	err = r.eachNode(ctx, func(shim wire.Shim, window []byte, node *wire.Node) error {
		r.shim, r.window = shim, window
		node, err := r.takeNode(node)
		if node == nil || err != nil {
			return err
		}
		if r.made.note(node); isItem(node) && !node.GetRetained() && linkTo(node, firsts) == nil {
			r.made.head.Items, r.made.head.Bytes = r.made.head.Items+1, r.made.head.Bytes+node.Size
		}
		return names.add(node)
	})
	if err == nil {
		r.checkLeaning()
		r.made.head.Manifest, err = names.finish()
	}
	for _, batch := range r.batches {
		if err == nil {
			err = batch.Commit()
		}
	}
	if unreachable, ok := errors.AsType[*keeping.Unreachable](err); ok {
		return unreachable
	} else if err != nil {
		return err
	}
	defer r.vouch()
	if err := r.checkWhole(); err != nil {
		return err
	}
	return r.putHead()
}

func (r *round) add(source object.Source, priority config.Priority) (object.Content, error) {
	if r.d.peers == nil {
		priority = config.Normal
	}
	if r.batches[priority] == nil && r.d.peers != nil {
		r.batches[priority] = r.d.peers.Lease(r.ctx)
	} else if r.batches[priority] == nil {
		r.batches[priority] = r.d.Begin(r.ctx)
	}
	return r.batches[priority].Add(source, 0)
}

// eachNode visits a new capture. It needs the turn.
func (b *Backups) eachNode(ctx context.Context, visit func(shim wire.Shim, window []byte, node *wire.Node) error) error {
	defer func() {
		ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = b.Shim.Do(ending, func(shim wire.Shim, _ []byte) error { return shim.Capture(ending, false) }) // or the next one ends it
	}()
	return b.Shim.Do(ctx, func(shim wire.Shim, window []byte) error {
		err := shim.Capture(ctx, true)
		for page := []*wire.Node{nil}; err == nil && len(page) > 0; {
			page, err = shim.Captured(ctx)
			for i := 0; err == nil && i < len(page); i++ {
				err = cmp.Or(visit(shim, window, page[i]), ctx.Err())
			}
		}
		return err
	})
}

// mayGoOn keeps what nobody is waiting for within the power budget.
func (r *round) mayGoOn() error {
	if r.d.peers != nil && !r.asked && r.d.peers.Device.Meter.Left() == 0 {
		return device.ErrExhausted
	}
	return nil
}

func (r *round) putHead() error {
	d, h := r.d, r.made.head
	// A store that is only looked at does not outrank one that has taken its place.
	if last := r.last; last != nil && !r.replace && last == d.kept[len(d.kept)-1] && last.head.Author == r.memory.Author && (last.head.Number >= d.highest || !r.asked) &&
		last.head.Manifest.Equals(h.Manifest) && r.hasHead(last.name) {
		last.sightings = r.made.sightings
		return r.noteWritten(last.head)
	}
	key, err := r.Store.Key()
	if err == nil {
		err = r.remember(func(m *memory) {
			m.Number = max(m.Number, d.highest) + 1
			last := m.Written[d.Name]
			last.Tried = m.Number
			m.Written[d.Name] = last
		})
	}
	if err != nil {
		return err
	}
	var signer ed25519.PrivateKey
	h.Author, h.Number = r.memory.Author, r.memory.Number
	if peers := r.peers(); peers != nil {
		signer, h.Device, h.Name = peers.Device.Group.Key(), peers.Device.Group.Self, peers.Settings().Name
	}
	r.made.name = headName(h)
	if err = d.Objects().Put(r.ctx, path.Join(d.Directory(), r.made.name), sealHead(h, key, signer), nil); err != nil {
		d.loaded = false // it may be there all the same
		return err
	}
	d.kept, d.heads, d.highest = append(d.kept, r.made), append(d.heads, r.made.name), h.Number
	return r.noteWritten(h)
}

func (r *round) noteWritten(h *wire.Head) error {
	before, now := r.memory.Written[r.d.Name], writtenAs(h)
	if now.Tried = max(now.Tried, before.Tried); now == before {
		return nil
	}
	return r.remember(func(m *memory) { m.Written[r.d.Name] = now })
}

func (r *round) hasHead(name string) bool {
	if r.d.peers != nil {
		return r.isSound(name, r.wants(config.Normal))
	} else if !r.asked {
		return true
	}
	_, err := r.d.Objects().Stat(r.ctx, path.Join(r.d.Directory(), name))
	return err == nil
}

// isSound reports whether an object on the peers has its copies, or can be given them.
func (r *round) isSound(name string, want int) bool {
	sound, known := r.sound[soundness{name, want}]
	if !known {
		p := r.d.peers.Device.Pool
		sound = p.Copies(name) >= want || p.Copies(name) > 0 && p.Reachable(name)
		r.sound[soundness{name, want}] = sound
	}
	return sound
}

func (r *round) has(content object.Content, priority config.Priority) bool {
	if r.checker != nil {
		_, err := r.checker.Check(content)
		return r.d.Holds(content) && err == nil
	} else if r.d.peers == nil {
		return r.d.Holds(content)
	}
	return r.d.hasEach(content, func(pack string) bool { return r.isSound(pack, r.wants(priority)) })
}

// hasEach reports whether each blob of some content is in a pack, on the peers, that will do.
func (d *destination) hasEach(content object.Content, will func(pack string) bool) bool {
	whole := true
	return d.peers.Trace(content, func(packs []string) { whole = whole && slices.ContainsFunc(packs, will) }) && whole
}

func (r *round) storePart(data []byte) (content object.Content, err error) {
	priority := config.Normal
	if slices.ContainsFunc(r.rules, func(r config.Rule) bool { return r.Priority != nil && *r.Priority == config.High }) {
		priority = config.High
	}
	if content = inMemory(data).content(); !r.has(content, config.Normal) {
		_, err = r.add(inMemory(data), priority)
	}
	r.made.needs = append(r.made.needs, need{content: content, list: true})
	return content, err
}
