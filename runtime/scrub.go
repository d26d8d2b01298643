package runtime

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/parity"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A scrub goes through the packs of each keeper, and then the resident items, in an order that outlasts a restart.
type scrub struct {
	*round
	// asked says that a caller is waiting for it. Such a scrub is not taken up again.
	asked bool
	// stops are what is left, each as "1 KEEPER PACK". After them come items. cursor is the last that is done, and for
	// an item is "2 " and its identity.
	stops   []string
	items   []int64
	cursor  string
	savedAt time.Time
}

func cursorAt(item int64) string { return fmt.Sprintf("2 %016x", item) }

// newScrub takes up an earlier one, if that is not nil.
func (v *volume) newScrub(settings config.Healing, earlier *wire.Scrub, cursor string) *scrub {
	s := &scrub{round: v.newRound(settings, true)}
	if v.guard.takeMended(); earlier != nil {
		s.report, s.cursor = *earlier, cursor
	}
	v.guard.mending.Lock()
	clear(v.guard.hopeless)
	v.guard.mending.Unlock()
	for _, k := range v.keepers() {
		for name := range k.Packs() {
			s.stops = append(s.stops, "1 "+k.Name()+" "+name)
		}
	}
	s.report.UnhashedItems = 0
	v.eachResident(func(it *item) {
		if !it.hashed {
			s.report.UnhashedItems++
		} else if s.cursor == "" || cursorAt(it.ID) > s.cursor {
			s.items = append(s.items, it.ID)
		}
	})
	s.stops = slices.DeleteFunc(s.stops, func(stop string) bool { return stop <= s.cursor })
	slices.Sort(s.stops)
	slices.Sort(s.items)
	return s
}

// step does a pack, or a batch of items, or ends the scrub. After an error it can be taken again.
func (s *scrub) step(ctx context.Context) error {
	s.ctx = ctx
	s.save()
	switch {
	case len(s.stops) > 0:
		if s.scrubPack(s.stops[0]); ctx.Err() == nil {
			s.cursor, s.stops = s.stops[0], s.stops[1:]
		}
	case len(s.items) > 0:
		batch, rest := s.nextItems(s.items, func(item) bool { return false })
		if err := s.examine(batch); err != nil {
			return err
		}
		s.cursor, s.items = cursorAt(s.items[len(s.items)-len(rest)-1]), rest
	default:
		s.end()
	}
	return ctx.Err()
}

func (s *scrub) save() {
	for _, f := range s.guard.takeMended() {
		s.add(f)
	}
	if !s.asked && time.Since(s.savedAt) > saveEvery/3 {
		s.savedAt = time.Now()
		s.guard.change(func(h *health) { h.UnderWay, h.Cursor = new(s.report), s.cursor })
	}
}

func (s *scrub) end() {
	s.findLost()
	s.expireReplaced()
	if s.thorough = false; s.asked {
		s.protect(0)
	}
	if s.ctx.Err() != nil {
		return
	}
	s.report.EndedAt = time.Now().UnixNano()
	s.guard.change(func(h *health) { h.Since, h.Last, h.UnderWay, h.Cursor = time.Now(), new(s.report), nil, "" })
	s.log.Info("a scrub has ended", "bytes", s.report.ItemBytes+s.report.ObjectBytes+s.report.SampledBytes, "repaired", s.report.Repaired, "unrepaired", s.report.Unrepaired)
}

// findLost reports the contracted items that no keeper has whole.
func (s *scrub) findLost() {
	checkers := s.checkers(s.ctx, object.Quick)
	for _, it := range s.snapshot(s.strandedItems()...) {
		if _, err := s.check(checkers, it.content); !errors.Is(err, object.ErrDamaged) {
			s.problem(err) // a cloudlet's peers have it, or may
		} else if !s.remake(it) {
			s.find(it.ID, &wire.Finding{What: "it has no whole copy", Fate: wire.Fate_UNREPAIRED, Detail: s.remedy()})
		} else {
			s.find(it.ID, &wire.Finding{What: "it had no whole copy", Fate: wire.Fate_REPAIRED, Detail: "its motif"})
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.stranded.counted = false
}

func (s *scrub) scrubPack(stop string) {
	for _, k := range s.keepers() {
		if name, ok := strings.CutPrefix(stop, "1 "+k.Name()+" "); ok && k == s.local {
			s.checkOwnPack(name)
		} else if ok {
			verdict, err := k.Scrub(s.ctx, name, s.shareAt(k), s.pace)
			if s.report.SampledBytes += verdict.Bytes; err != nil {
				s.problem(blame(k, err))
			}
			for _, flaw := range verdict.Flaws {
				s.find(0, &wire.Finding{What: blame(k, flaw).Error(), Fate: wire.Fate_REPLACING, Detail: "a peer's copy"})
			}
			if r, ok := k.(*remote); ok && r.peers() != nil && len(verdict.Flaws) > 0 {
				s.problem(r.peers().CopyNow(s.ctx))
			}
			if verdict.Damage != nil {
				s.restore(k, verdict.Damage)
			}
		}
	}
}

// shareAt is the sample, or more where that would be next to nothing.
func (s *scrub) shareAt(k keeping.Keeper) float64 {
	const leastSampled = 8 << 20
	if s.sample == 0 {
		return 0
	}
	return max(s.sample, leastSampled/float64(max(k.Bytes(), 1)))
}

// checkOwnPack also checks the pack's parity, and makes any that is lacking.
func (r *round) checkOwnPack(name string) {
	path := filepath.Join(r.store.Objects(), name)
	disk.Uncache(path)
	defer disk.Uncache(path)
	verdict, err := r.local.Scrub(r.ctx, name, 1, r.pace)
	if r.problem(err); r.thorough {
		r.report.ObjectBytes += verdict.Bytes
	}
	if verdict.Damage != nil {
		r.guard.found(name, false)
		r.healer.giveUp(name)
		r.restore(r.local, verdict.Damage)
		return
	}
	level := r.guard.level()
	if err != nil || level == 0 {
		return
	}
	data, err := os.ReadFile(path) // from the cache, as it has just been checked
	if err != nil {
		return
	}
	if r.guard.shelf.Level(name) == level {
		audit := r.guard.shelf.Audit(name)
		defer audit.Discard()
		if audit.Add(0, data); !r.parityDiffers(audit, name, 0) {
			return
		}
	}
	r.problem(r.guard.protect(name, data, r.makeRoom))
}

// parityDiffers ends an audit of bytes that are right, and gives up parity that is not.
func (r *round) parityDiffers(audit *parity.Draft, subject string, item int64) bool {
	if !errors.Is(audit.Finish(false), parity.ErrDiffers) {
		return false
	}
	r.guard.shelf.Remove(subject)
	r.guard.found(subject, true)
	finding := &wire.Finding{What: "its parity was damaged", Fate: wire.Fate_REPAIRED, Detail: "the bytes that it is for"}
	if item == 0 {
		finding.What = "the parity of pack " + subject + " was damaged"
	}
	r.find(item, finding)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.healer.stale = true
	return true
}
