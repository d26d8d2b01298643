package runtime

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const readingSettings, makingParity = "reading the settings", "making parity"

// smallItem is the size up to which a packed copy takes less disk than a file of parity would, and stands in for one.
const smallItem = 16 << 10

var errNoRoom = errors.New("there is no room; raise the quota, free some disk, or set a lower level")

// subjectOf names the parity of resident items.
func subjectOf(content object.Content) string { return content.Hash.String() }

// eachResident visits, under mu, the resident items that are not empty. A database has none that can be looked at.
func (v *volume) eachResident(visit func(*item)) {
	if v.store.IsDatabase() {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for it := range v.items.byID.All() {
		if it.state == stateResident && it.content.Size > 0 {
			visit(it)
		}
	}
}

// onlyCopy reports whether nothing but its own bytes can give a resident item's content.
func onlyCopy(it *item, holders []holder) bool {
	return !it.hashed || !it.offered && !slices.ContainsFunc(holders, func(h holder) bool { return h.Holds(it.content) })
}

// pruneParity removes the parity that nothing needs. It returns the items and the packs that lack theirs.
func (v *volume) pruneParity() (items []item, lacking []string) {
	shelf, level, holders := v.guard.shelf, v.guard.level(), v.holders()
	subjects, needed := shelf.Subjects(), map[string]bool{} // before the rest, so that none that is new seems unneeded
	v.mu.Lock()
	complete := v.complete && v.unreadable == nil && v.troubles[readingSettings] == nil
	v.mu.Unlock()
	if level > 0 {
		for name := range v.local.Packs() {
			if shelf.Level(name) != level {
				lacking = append(lacking, name)
			}
		}
		v.eachResident(func(it *item) { items = append(items, *it) })
		items = slices.DeleteFunc(items, func(it item) bool {
			if !onlyCopy(&it, holders) {
				return it.is(vouched)
			}
			needed[subjectOf(it.content)] = true
			return it.is(vouched) && shelf.Level(subjectOf(it.content)) == level
		})
	}
	for _, subject := range subjects {
		if !complete || needed[subject] {
			continue
		}
		if _, err := os.Lstat(filepath.Join(v.store.Objects(), subject)); level == 0 || errors.Is(err, fs.ErrNotExist) {
			shelf.Remove(subject)
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.healer.unprotected = len(items) + len(lacking)
	return items, lacking
}

// protect gives parity to what lacks it, except to items that have changed within rest. It returns how long finding
// them took.
func (r *round) protect(rest time.Duration) (search time.Duration) {
	began := time.Now()
	items, lacking := r.pruneParity()
	search = time.Since(began)
	if len(items)+len(lacking) == 0 {
		r.trouble(makingParity, nil)
		return search
	}
	problems := len(r.report.Problems)
	for i := 0; i < len(lacking) && r.ctx.Err() == nil; i++ {
		if !r.healer.beyondRepair[lacking[i]] {
			r.checkOwnPack(lacking[i])
		}
	}
	later := false
	items = slices.DeleteFunc(items, func(it item) bool {
		fresh := time.Since(time.Unix(0, it.modifiedAt)).Abs() < rest
		later = later || fresh
		return fresh || r.healer.beyondRepair[it.version()]
	})
	slices.SortFunc(items, func(a, b item) int { return cmp.Compare(b.UsedAt, a.UsedAt) }) // the others may be contracted meanwhile
	for len(items) > 0 && r.ctx.Err() == nil {
		var batch []item
		batch, items = nextBatch(items)
		r.problem(r.examine(batch))
	}
	var failure error
	if len(r.report.Problems) > problems {
		failure = errors.New(r.report.Problems[problems])
	}
	r.trouble(makingParity, failure)
	r.pruneParity()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.healer.stale = r.healer.stale || later || failure != nil || r.ctx.Err() != nil; failure != nil {
		return max(search, time.Second)
	}
	return search
}

// makeRoom has cold items contracted until so many bytes more fit. Only a hard quota, or the disk, refuses them.
func (r *round) makeRoom(bytes int64) error {
	want := func(bytes int64) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.healer.wanted = bytes
	}
	defer want(0)
	defer wake.Signal(r.urge)
	for deadline := time.Now().Add(time.Minute); bytes > 0; {
		r.mu.Lock()
		r.measureFree()
		room, hard, free := r.ceiling()-r.footprint(), r.config.Hard, r.diskFree
		inVain := r.exhausted() || time.Now().After(deadline) || hard && bytes > room+r.items.held[0].DiskBytes+r.local.Bytes()
		fits := bytes <= room-r.margin()
		r.mu.Unlock()
		switch {
		case (fits || inVain) && (hard && bytes > room || bytes > free-mostReserve):
			return errNoRoom
		case fits || inVain:
			return nil
		}
		want(bytes)
		if wake.Signal(r.urge); !wake.Sleep(r.ctx, 20*time.Millisecond, nil) {
			break
		}
	}
	return r.ctx.Err()
}
