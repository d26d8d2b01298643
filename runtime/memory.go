package runtime

import (
	"encoding/binary"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// memory is the part of the inventory that outlasts the runtime, in the catalog.
type memory struct {
	table catalog.Table
	// remembered has the notes on items that the shim has not reported yet.
	remembered map[int64]note
	unsaved    map[int64]struct{}
}

// A note is when an item was used and, if it does not shrink, its fingerprint and which version that was.
type note struct {
	usedAt  int64
	noGain  uint64
	version int64
}

func noteOf(it *item) note {
	return note{usedAt: it.usedAt, noGain: it.noGain, version: it.modifiedAt ^ it.content.Size}
}

func (n note) encode() []byte {
	data := binary.LittleEndian.AppendUint64(nil, uint64(n.usedAt))
	if n.noGain != 0 {
		data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(data, n.noGain), uint64(n.version))
	}
	return data
}

func loadMemory(table catalog.Table) memory {
	m := memory{table: table, remembered: map[int64]note{}, unsaved: map[int64]struct{}{}}
	for key, value := range table.All() {
		if len(key) != 8 || len(value) < 8 {
			continue
		}
		n := note{usedAt: int64(binary.LittleEndian.Uint64(value))}
		if len(value) >= 24 {
			n.noGain, n.version = binary.LittleEndian.Uint64(value[8:]), int64(binary.LittleEndian.Uint64(value[16:]))
		}
		m.remembered[int64(binary.BigEndian.Uint64([]byte(key)))] = n
	}
	return m
}

// recall applies the note on an item that is new to the inventory.
func (m *memory) recall(it *item, reported *wire.Item) {
	n, ok := m.remembered[it.id]
	delete(m.remembered, it.id)
	if !reported.UsedAtGuessed {
		m.unsaved[it.id] = struct{}{}
	}
	if ok {
		it.usedAt = max(it.usedAt, n.usedAt)
	}
	if n.version == reported.ModifiedAt^reported.Size {
		it.noGain = n.noGain
	}
}

// forgetUnreported is for when the shim has reported all that it has.
func (m *memory) forgetUnreported() {
	if len(m.remembered) > 0 {
		for id := range m.remembered {
			m.unsaved[id] = struct{}{}
		}
		m.remembered = map[int64]note{}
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
		saved += len(entries)
		if !inv.table.Write(entries) || len(entries) < perWrite {
			return saved
		}
	}
}
