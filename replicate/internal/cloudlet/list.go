package cloudlet

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// Groups is how many the objects are in.
	Groups = 16
	// mostListed bounds one member's list for one group, which keeps it within an attachment.
	mostListed = 1 << 18
	// mostInDossier bounds all members' together. Past that a master learns them from the members alone.
	mostInDossier = 1 << 21
	// A list remembers so many changes, so that a master need not be sent all of it.
	mostChanges = 256
)

// Entry is an object.
type Entry = peerwire.Entry

var packName = lazy.Regexp(`^[a-z0-9-]{1,64}\.pack$`)

// WellFormed reports whether an entry can be that of a pack.
func WellFormed(e *Entry) bool {
	return e != nil && len(e.Owner) <= 64 && packName().MatchString(e.Name) && e.Size > 0 && e.Size <= objstore.MaxObject-lend.TrailerBytes
}

// GroupOf returns an object's.
func GroupOf(e Entry) int { return int(object.Sum([]byte(e.Name))[0] % Groups) }

func markOf(e Entry) int64 {
	hash := object.Sum(fmt.Append(nil, e.Owner, "/", e.Name, "/", e.Size))
	return int64(binary.LittleEndian.Uint64(hash[:]))
}

func compareEntries(a, b Entry) int {
	return cmp.Or(strings.Compare(a.Name, b.Name), strings.Compare(a.Owner, b.Owner), cmp.Compare(a.Size, b.Size))
}

func inOrder[V any](entries map[Entry]V) []Entry {
	return slices.SortedFunc(maps.Keys(entries), compareEntries)
}

func pointers(entries []Entry) []*Entry {
	all := make([]*Entry, len(entries))
	for i := range entries {
		all[i] = &entries[i]
	}
	return all
}

// A list is what one member has in one group.
type list struct {
	digest  int64
	entries map[Entry]struct{}
}

func (l *list) has(e Entry) bool {
	_, has := l.entries[e]
	return has
}

// toggle reports whether it has added the entry, or taken it out.
func (l *list) toggle(e Entry) (added bool) {
	if l.digest ^= markOf(e); l.has(e) {
		delete(l.entries, e)
		return false
	} else if l.entries == nil {
		l.entries = map[Entry]struct{}{}
	}
	l.entries[e] = struct{}{}
	return true
}

// An ownList is the member's own, with its last changes.
type ownList struct {
	list
	changes []Entry
	// before has the digest from before each of those.
	before []int64
}

// set reports whether that was a change.
func (l *ownList) set(e Entry, in bool) bool {
	if l.has(e) == in {
		return false
	}
	forgotten := max(0, len(l.changes)+1-mostChanges)
	l.changes, l.before = append(l.changes[forgotten:], e), append(l.before[forgotten:], l.digest)
	l.toggle(e)
	return true
}

// report is for a master whose copy has some digest.
func (l *ownList) report(group int, theirs int64) *peerwire.Report {
	if i := slices.Index(l.before, theirs); i >= 0 && len(l.changes)-i < len(l.entries) {
		return &peerwire.Report{Group: int32(group), Since: &theirs, Entries: pointers(slices.Clone(l.changes[i:]))}
	}
	return &peerwire.Report{Group: int32(group), Entries: pointers(inOrder(l.entries))}
}
