package folder

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

const (
	// A key of the journal is trashPrefix and an id, big-endian. Its value is 1 if it was overwritten, or 0, and the version.
	trashPrefix = "trash/"
	trashLasts  = 30 * 24 * time.Hour
	trashPage   = 2048
)

// trashed is a version that another device has deleted or overwritten. Its content is in the cellar, or held elsewhere.
type trashed struct {
	*cim.Version
	// id is when, in nanoseconds, but never lower than the last.
	id          int64
	overwritten bool
}

func (t *trashed) key() string {
	return trashPrefix + string(binary.BigEndian.AppendUint64(nil, uint64(t.id)))
}

func (t *trashed) expiresAt() time.Time { return time.Unix(0, t.id).Add(trashLasts) }

func within(name, top string) bool {
	return top == "." || name == top || strings.HasPrefix(name, top+"/")
}

func (f *Folder) loadTrash() error {
	for key, data := range f.batch.All(trashPrefix) {
		if len(key) != 8 || len(data) == 0 {
			return errors.New("an entry of the trash is malformed")
		}
		v, err := cim.Decode(data[1:])
		if err != nil {
			return err
		}
		f.trash = append(f.trash, &trashed{v, int64(binary.BigEndian.Uint64([]byte(key))), data[0] == 1})
		f.ledger.Need(v.Content(), 1)
		if s := f.spots[v.Name]; s != nil && s.shown != nil {
			f.Supply.Descends(s.shown.Content(), v.Content())
		}
	}
	return nil
}

// discard puts a version in the trash. It needs mu.
func (f *Folder) discard(v *cim.Version, overwritten bool) {
	t, flag := &trashed{v, time.Now().UnixNano(), overwritten}, byte(0)
	if len(f.trash) > 0 {
		t.id = max(t.id, f.trash[len(f.trash)-1].id+1)
	}
	if overwritten {
		flag = 1
	}
	f.trash = append(f.trash, t)
	f.ledger.Need(v.Content(), 1)
	f.batch.Put(t.key(), append([]byte{flag}, v.Encode()...))
}

// purge needs mu.
func (f *Folder) purge(due func(*trashed) bool) (count int64) {
	f.trash = slices.DeleteFunc(f.trash, func(t *trashed) bool {
		if !due(t) {
			return false
		}
		f.released, count = append(f.released, t.Content()), count+1
		f.batch.Put(t.key(), nil)
		return true
	})
	return count
}

func (f *Folder) expireTrash() error {
	f.expireBuried()
	f.purge(func(t *trashed) bool { return time.Now().After(t.expiresAt()) })
	return nil
}

// EmptyTrash gives up the entries at or below a name.
func (f *Folder) EmptyTrash(name string) (count int64, err error) {
	defer wake.Signal(f.wake)
	err = f.change(func() error {
		count = f.purge(func(t *trashed) bool { return within(t.Name, name) })
		return nil
	})
	return count, err
}

// Trash returns a page of the entries at or below a name, from after an id.
func (f *Folder) Trash(name string, after int64) (page []*wire.Trashed) {
	f.mu.Lock()
	defer f.mu.Unlock()
	first, _ := slices.BinarySearchFunc(f.trash, after+1, func(t *trashed, id int64) int { return cmp.Compare(t.id, id) })
	for _, t := range f.trash[first:] {
		if within(t.Name, name) && len(page) < trashPage {
			page = append(page, &wire.Trashed{
				Name: []byte(t.Name), Size: t.Size, TrashedAt: t.id, ExpiresAt: t.expiresAt().UnixNano(), ModifiedAt: t.Mtime.UnixNano(), Overwritten: t.overwritten, ID: t.id,
			})
		}
	}
	return page
}

// choose returns the entry with an id, or else the last of a name, or else the last of each vacant name below it.
func (f *Folder) choose(name string, id int64) []*trashed {
	last := map[string]*trashed{}
	for _, t := range f.trash {
		if within(t.Name, name) && (id == 0 || t.id == id) {
			last[t.Name] = t
		}
	}
	if t := last[name]; t != nil {
		return []*trashed{t}
	}
	maps.DeleteFunc(last, func(name string, _ *trashed) bool { return id == 0 && f.spots[name] != nil && f.spots[name].placed })
	return slices.SortedFunc(maps.Values(last), func(a, b *trashed) int { return strings.Compare(a.Name, b.Name) })
}

// Untrash puts entries back as if the user had written them. What one replaces goes in the trash in its turn.
func (f *Folder) Untrash(ctx context.Context, name string, id int64) (count int64, err error) {
	if err = f.round(ctx, false); err == nil {
		err = f.rounds.Acquire(ctx, 1)
	}
	if err != nil {
		return 0, err
	}
	var chosen []*trashed
	if f.locked(func() { chosen = f.choose(name, id) }); len(chosen) == 0 {
		err = fmt.Errorf("the trash has nothing for %q that is not there; harmonium trash list shows what it has", name)
	}
	for some := range slices.Chunk(chosen, 256) {
		err = cmp.Or(err, f.change(func() error {
			restored, err := f.untrash(ctx, some)
			count += f.purge(func(t *trashed) bool { return restored[t] })
			return err
		}))
	}
	f.rounds.Release(1)
	return count, cmp.Or(err, f.round(ctx, false))
}

func (f *Folder) untrash(ctx context.Context, entries []*trashed) (restored map[*trashed]bool, failure error) {
	states := map[string]*trashed{}
	for _, t := range entries {
		if t.Size > 0 && !f.ledger.Standing(t.Content()).Grounded() {
			return nil, fmt.Errorf("%q: %w", t.Name, errUnheld)
		}
		for dir := path.Dir(t.Name); dir != "." && states[dir] == nil; dir = path.Dir(dir) {
			states[dir] = nil
		}
		states[t.Name] = t
	}
	nodes, err := f.look(ctx, slices.Sorted(maps.Keys(states)))
	if err != nil {
		return nil, err
	}
	var steps []*wire.Arrangement
	for _, was := range nodes {
		name := string(was.Name)
		step, t, s := &wire.Arrangement{Name: was.Name, Node: nodeOf(name, f.revived(name))}, states[name], f.spots[name]
		switch isDir := stateOf(was).Form == cim.Directory; {
		case t == nil && isDir:
			continue
		case was.Inode != nil && (t == nil || isDir || s == nil || !s.shows(was)):
			return nil, fmt.Errorf("%q is in the way; move it, then retry", name)
		case was.Inode != nil:
			step.Was = was
		}
		if t != nil {
			step.Node = nodeOf(name, &t.State)
		}
		steps = append(steps, step)
	}
	results, err := rpc.Call(ctx, f.shim, func(shim wire.Folder) ([]*wire.Arranged, error) { return shim.Arrange(ctx, steps) })
	restored, failure = map[*trashed]bool{}, err
	for i, result := range results[:min(len(results), len(steps))] {
		name := string(steps[i].Name)
		if result.Refusal != nil {
			failure = cmp.Or(failure, fmt.Errorf("%q: %s", name, result.Refusal.Message))
			continue
		}
		if restored[states[name]], f.fresh = true, append(f.fresh, result.Item); steps[i].Was != nil {
			f.discard(f.spots[name].shown, true)
		}
	}
	return restored, failure
}
