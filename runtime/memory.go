package runtime

import (
	"cmp"
	"encoding/binary"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/keyed"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// memory is the part of the inventory that outlasts the runtime, in the catalog.
type memory struct {
	table catalog.Table
	// remembered has the items that the shim has not reported yet, with only what a note holds.
	remembered keyed.Set[*item]
	unsaved    map[int64]struct{}
	// exact says that the notes were saved at a clean unmount, and so name every placeholder that there was.
	exact bool
	// sifted says that the notes still remembered are of placeholders that have vanished.
	sifted bool
}

// A note is how an item has been used and, if it does not shrink, its fingerprint and which version that was.
type note struct {
	usedAt             int64
	flags              byte
	hits, microseconds uint64
	noGain             uint64
	version            int64
}

const (
	notePlaceholder = 1 << 0
	noteVanished    = 1 << 1
)

func noteOf(it *item) note {
	n := note{usedAt: it.UsedAt, hits: uint64(it.Hits), noGain: it.noGain, version: it.modifiedAt ^ it.content.Size}
	if it.placeholder && !it.retained { // the shim may remove one of those while no runtime is listening
		n.flags |= notePlaceholder
	}
	if it.vanished {
		n.flags |= noteVanished
	}
	if it.timed {
		n.microseconds = uint64(it.Cost*1e6) + 1
	}
	return n
}

func (n note) item(id int64) *item {
	return &item{
		Item:        eviction.Item{ID: id, UsedAt: n.usedAt, Hits: uint32(n.hits), Cost: float32(n.microseconds) / 1e6},
		placeholder: n.flags&notePlaceholder != 0, vanished: n.flags&noteVanished != 0, timed: n.microseconds > 0,
		noGain: n.noGain, modifiedAt: n.version,
	}
}

func (n note) encode() []byte {
	data := append(binary.LittleEndian.AppendUint64(nil, uint64(n.usedAt)), n.flags)
	data = binary.AppendUvarint(binary.AppendUvarint(data, n.hits), n.microseconds)
	if n.noGain != 0 {
		data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(data, n.noGain), uint64(n.version))
	}
	return data
}

func decodeNote(data []byte) note {
	n, rest := note{usedAt: int64(binary.LittleEndian.Uint64(data)), flags: data[8]}, data[9:]
	for _, field := range []*uint64{&n.hits, &n.microseconds} {
		value, length := binary.Uvarint(rest)
		*field, rest = value, rest[max(length, 0):]
	}
	if len(rest) >= 16 {
		n.noGain, n.version = binary.LittleEndian.Uint64(rest), int64(binary.LittleEndian.Uint64(rest[8:]))
	}
	return n
}

// loadNotes takes a second for a million, during which items can already be fetched. No shim attaches before it ends.
func (v *volume) loadNotes() {
	defer close(v.loaded)
	var notes keyed.Set[*item]
	for key, value := range v.items.table.All() {
		if len(key) == 8 && len(value) >= 9 {
			notes.Put(decodeNote(value).item(int64(binary.BigEndian.Uint64([]byte(key)))))
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.items.remembered = notes
}

// recall returns an item that is new to the inventory, with what is remembered of it.
func (m *memory) recall(reported *wire.Item) *item {
	it := m.remembered.Delete(uint64(reported.ID))
	if it == nil {
		it = &item{Item: eviction.Item{ID: reported.ID}}
	}
	if !reported.UsedAtGuessed || it.vanished {
		m.unsaved[it.ID] = struct{}{}
	}
	if it.modifiedAt != reported.ModifiedAt^reported.Size {
		it.noGain = 0
	}
	it.UsedAt, it.placeholder, it.vanished = max(it.UsedAt, reported.UsedAt), it.placeholder && !it.vanished, false
	return it
}

// sift is for when the shim has reported all that it has. It forgets the other items, except placeholders that
// nobody deleted: those mean a store that is only partly copied or restored, whose objects may be their only copy.
func (m *memory) sift() {
	if m.sifted {
		return
	}
	var vanished keyed.Set[*item]
	for it := range m.remembered.All() {
		if m.unsaved[it.ID] = struct{}{}; it.vanished || m.exact && it.placeholder {
			it.vanished = true
			vanished.Put(it)
		}
	}
	m.remembered, m.exact, m.sifted = vanished, false, true
}

// missing counts the placeholders that have vanished.
func (m *memory) missing() int {
	if !m.sifted {
		return 0
	}
	return m.remembered.Len()
}

func missingError(count int) error {
	return fmt.Errorf("contracted files that vanished from the store while it was not mounted: %d. No objects are reclaimed "+
		"until they are put back, or harmonium fsck --repair gives them up", count)
}

// forget drops the note on an item that the inventory does not have.
func (m *memory) forget(id int64) {
	m.remembered.Delete(uint64(id))
	m.unsaved[id] = struct{}{}
}

// takeExactMark reports whether the last runtime left exact notes, and durably takes that mark away.
func (v *volume) takeExactMark() (exact bool) {
	for range v.catalog.Table("clean").All() {
		exact = true
	}
	return exact && v.catalog.Table("clean").Write(map[string][]byte{"unmount": nil}) && v.catalog.Sync()
}

// saveAtEnd marks the notes as exact if they have the shim's last word, and that is durable.
func (v *volume) saveAtEnd(flushed bool) {
	v.save()
	v.saveUsage()
	v.activity.save()
	v.mu.Lock()
	exact := v.items.exact || flushed && v.items.sifted
	exact = exact && len(v.items.unsaved) == 0
	v.mu.Unlock()
	if exact {
		v.catalog.Table("clean").Put("unmount", []byte{1})
	}
}

// save writes the changed notes to the catalog, and returns how many there were.
func (v *volume) save() int {
	const perWrite = 4096
	for saved := 0; ; {
		entries := map[string][]byte{}
		v.mu.Lock()
		inv := v.items
		for id := range inv.unsaved {
			var value []byte
			if it := cmp.Or(inv.get(id), inv.remembered.Get(uint64(id))); it != nil {
				value = noteOf(it).encode()
			}
			delete(inv.unsaved, id)
			if entries[string(binary.BigEndian.AppendUint64(nil, uint64(id)))] = value; len(entries) == perWrite {
				break
			}
		}
		if len(inv.unsaved) == 0 {
			inv.unsaved = map[int64]struct{}{} // a map never shrinks
		}
		v.mu.Unlock()
		if !inv.table.Write(entries) {
			v.mu.Lock()
			defer v.mu.Unlock()
			for key := range entries {
				inv.unsaved[int64(binary.BigEndian.Uint64([]byte(key)))] = struct{}{}
			}
			return saved
		}
		if saved += len(entries); len(entries) < perWrite {
			return saved
		}
	}
}
