package runtime

import (
	"encoding/binary"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// memory is the part of the inventory that outlasts the runtime, in the catalog.
type memory struct {
	table catalog.Table
	// remembered has the notes on items that the shim has not reported yet.
	remembered map[int64]note
	unsaved    map[int64]struct{}
	// exact says that the notes were saved at a clean unmount, and so name every placeholder that there was.
	exact bool
	// sifted says that the notes still remembered are of placeholders that have vanished.
	sifted bool
}

// A note is when an item was used and, if it does not shrink, its fingerprint and which version that was.
type note struct {
	usedAt  int64
	flags   byte
	noGain  uint64
	version int64
}

const (
	notePlaceholder = 1 << 0
	// noteVanished marks a placeholder that was taken out of the store while it was not mounted.
	noteVanished = 1 << 1
)

func noteOf(it *item) note {
	n := note{usedAt: it.usedAt, noGain: it.noGain, version: it.modifiedAt ^ it.content.Size}
	if it.placeholder {
		n.flags = notePlaceholder
	}
	return n
}

func (n note) encode() []byte {
	data := append(binary.LittleEndian.AppendUint64(nil, uint64(n.usedAt)), n.flags)
	if n.noGain != 0 {
		data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(data, n.noGain), uint64(n.version))
	}
	return data
}

func loadMemory(table catalog.Table) memory {
	m := memory{table: table, remembered: map[int64]note{}, unsaved: map[int64]struct{}{}}
	for key, value := range table.All() {
		if len(key) != 8 || len(value) < 9 {
			continue
		}
		n := note{usedAt: int64(binary.LittleEndian.Uint64(value)), flags: value[8]}
		if len(value) >= 25 {
			n.noGain, n.version = binary.LittleEndian.Uint64(value[9:]), int64(binary.LittleEndian.Uint64(value[17:]))
		}
		m.remembered[int64(binary.BigEndian.Uint64([]byte(key)))] = n
	}
	return m
}

// recall applies the note on an item that is new to the inventory.
func (m *memory) recall(it *item, reported *wire.Item) {
	n, ok := m.remembered[it.id]
	delete(m.remembered, it.id)
	it.placeholder = n.flags == notePlaceholder
	if !reported.UsedAtGuessed || n.flags&noteVanished != 0 {
		m.unsaved[it.id] = struct{}{}
	}
	if ok {
		it.usedAt = max(it.usedAt, n.usedAt)
	}
	if n.version == reported.ModifiedAt^reported.Size {
		it.noGain = n.noGain
	}
}

// sift is for when the shim has reported all that it has. It forgets the other items, except placeholders that
// nobody deleted: those mean a store that is only partly copied or restored, whose objects may be their only copy.
func (m *memory) sift() {
	if m.sifted {
		return
	}
	vanished := map[int64]note{}
	for id, n := range m.remembered {
		if m.unsaved[id] = struct{}{}; n.flags&noteVanished != 0 || m.exact && n.flags&notePlaceholder != 0 {
			n.flags |= noteVanished
			vanished[id] = n
		}
	}
	m.remembered, m.exact, m.sifted = vanished, false, true
}

// missing counts the placeholders that have vanished.
func (m *memory) missing() int {
	if !m.sifted {
		return 0
	}
	return len(m.remembered)
}

func missingError(count int) error {
	return fmt.Errorf("contracted files that vanished from the store while it was not mounted: %d. No objects are reclaimed "+
		"until they are put back, or harmonium fsck --repair gives them up", count)
}

// forget drops the note on an item that the inventory does not have.
func (m *memory) forget(id int64) {
	delete(m.remembered, id)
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
			if it := inv.byID[id]; it != nil {
				value = noteOf(it).encode()
			} else if n, ok := inv.remembered[id]; ok {
				value = n.encode()
			}
			delete(inv.unsaved, id)
			if entries[string(binary.BigEndian.AppendUint64(nil, uint64(id)))] = value; len(entries) == perWrite {
				break
			}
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
