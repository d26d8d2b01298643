package folder

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

// mostNames bounds each list of a status.
const mostNames = 100

func firstOf(names []string) (count int64, first [][]byte) {
	slices.Sort(names)
	names = slices.Compact(names)
	for _, name := range names[:min(len(names), mostNames)] {
		first = append(first, []byte(name))
	}
	return int64(len(names)), first
}

// Status describes the replica.
func (f *Folder) Status() *wire.SyncStatus {
	lent, borrowed := f.ledger.Totals()
	f.mu.Lock()
	defer f.mu.Unlock()
	r := f.replica
	status := &wire.SyncStatus{
		Running: true, Filter: r.Filter().String(), ReadOnly: !f.writable(), Reference: r.IsReference(), Fragments: int64(r.Fragments()),
		PendingItems: f.pending + int64(len(f.dirty)), Problems: f.attention(mostNames, true), TrashItems: int64(len(f.trash)), BorrowedBytes: borrowed,
		Stuck: len(f.attention(1, false)) > 0,
	}
	var conflicts, lone []string
	for v := range r.All() {
		if r.Wanted(v) && v.Form == cim.File {
			status.Items++
		}
		if r.Wanted(v) && cim.IsConflict(v.Name) {
			conflicts = append(conflicts, v.Name)
		}
	}
	for _, v := range r.Lone() {
		lone = append(lone, v.Name)
	}
	for name, err := range f.problems {
		if errors.Is(err, errBusy) || errors.Is(err, cim.ErrReadOnly) || errors.Is(err, errLong) || errors.Is(err, errUnread) {
			lone = append(lone, name)
		}
	}
	status.ConflictItems, status.Conflicts = firstOf(conflicts)
	status.LoneItems, status.Lone = firstOf(lone)
	for _, t := range f.trash {
		status.TrashBytes += t.Size
	}
	for _, bytes := range lent {
		status.HeldBytes += bytes
	}
	for _, id := range f.readers() {
		known, p := r.Partner(id), f.partner(id)
		if known == nil && p.failure == nil {
			continue
		}
		one := &wire.Replica{Name: f.roster().Name(id), Reachable: f.up(id), Parent: id == r.Parent(), SessionBytes: p.bytes}
		if known != nil {
			one.Filter = known.Filter
		}
		if !p.syncedAt.IsZero() {
			one.SyncedAt = p.syncedAt.UnixNano()
		}
		if p.failure != nil && one.Reachable {
			one.Problem = new(p.failure.Error())
		}
		status.Replicas = append(status.Replicas, one)
	}
	return status
}

// attention needs mu. Without all, it leaves out what is no fault.
func (f *Folder) attention(most int, all bool) (lines []string) {
	if err := f.Refusal(); err != nil && (all || most > 1) {
		lines = append(lines, err.Error())
	}
	for _, name := range slices.Sorted(maps.Keys(f.problems)) {
		switch err := f.problems[name]; {
		case len(lines) == most:
		case name == "":
			lines = append(lines, "sync has stalled: "+err.Error())
		case all || !errors.Is(err, errBusy) && !errors.Is(err, cim.ErrReadOnly):
			lines = append(lines, fmt.Sprintf("%q is not in sync: %v", name, err))
		}
	}
	return lines
}

// Attention lists what needs the user's. It does not wait for work that is under way.
func (f *Folder) Attention() []string {
	if f.mu.TryLock() {
		f.lastAttention.Store(new(f.attention(3, false)))
		f.mu.Unlock()
	}
	if lines := f.lastAttention.Load(); lines != nil {
		return *lines
	}
	return nil
}
