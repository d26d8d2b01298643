package runtime

import (
	"encoding/binary"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

// A loss of over half counts from so many files or bytes, unless it is all.
const leastLostItems, leastLostBytes = 8, 64 << 20

// An extent is about how much a volume had when it was last open. It follows what is deleted through the mount, so what
// lacks at the next has gone some other way.
type extent struct{ items, bytes int64 }

// followExtent marks a store that has lost much while it was not open. It needs mu, and every item.
func (v *volume) followExtent() {
	var now extent
	for state, tally := range v.items.states {
		if state != stateRetained {
			now.items, now.bytes = now.items+tally.Items, now.bytes+tally.LogicalBytes
		}
	}
	table, was := v.catalog.Table("extent"), v.extent
	if was == nil {
		was = new(extent)
		for _, data := range table.All() {
			if len(data) == 16 {
				was = &extent{int64(binary.LittleEndian.Uint64(data)), int64(binary.LittleEndian.Uint64(data[8:]))}
			}
		}
		if now.isMuchLessThan(*was) && disk.WriteFile(v.store.Shrunk(), nil) != nil {
			return // the next report tries again
		}
		v.extent = was
	}
	differs := func(a, b int64) bool { return 4*a < 3*b || 4*a > 5*b }
	if !differs(now.items, was.items) && !differs(now.bytes, was.bytes) {
		return
	}
	encoded := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, uint64(now.items)), uint64(now.bytes))
	if table.Write(map[string][]byte{"volume": encoded}) {
		v.extent, v.extentFell = &now, v.extentFell || now.items < was.items || now.bytes < was.bytes
	}
}

// syncExtent keeps a power cut from turning a deletion into a loss.
func (v *volume) syncExtent() {
	v.mu.Lock()
	fell := v.extentFell
	v.extentFell = false
	if v.mu.Unlock(); fell {
		v.catalog.Sync()
	}
}

func (e extent) isMuchLessThan(was extent) bool {
	return 2*e.items < was.items && (e.items == 0 || was.items-e.items >= leastLostItems) || 2*e.bytes < was.bytes && was.bytes-e.bytes >= leastLostBytes
}
