package runtime

import (
	"context"
	"fmt"

	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
)

// Fetch implements wire.Runtime. It needs nothing from the inventory, so it works before the shim has reported.
func (v *volume) Fetch(ctx context.Context, ranges []*wire.Range) ([]*wire.Span, error) {
	window, err := rpc.Window(ctx, wire.WINDOW_BYTES)
	if err != nil {
		return nil, err
	}
	spans := make([]*wire.Span, len(ranges))
	for i, r := range ranges {
		content := motifs.Content{Size: r.Size}
		if copy(content.Hash[:], r.Hash) != len(content.Hash) || r.Length <= 0 ||
			int(r.Length) != content.ChunkLength(r.Offset) || int(r.Length) > len(window) {
			return nil, rpc.Failf("range %d is not one chunk of some content, or does not fit in the window", i)
		}
		spans[i] = &wire.Span{}
		if spans[i].Zeros, err = v.keeper.ReadChunk(content, r.Offset, window[:r.Length]); err != nil {
			spans[i].Error = new(v.unreadableBecause(err))
			if !r.Speculative {
				v.recordUnreadable(r.Item, *spans[i].Error)
			}
		}
		window = window[r.Length:]
		v.moved.Add(int64(r.Length))
	}
	return spans, nil
}

func (v *volume) unreadableBecause(err error) string {
	return fmt.Sprintf("%s: %v; restore %s from a backup and run harmonium fsck --repair, or replace the file",
		v.keeper.Name(), err, v.store.Objects())
}

func (v *volume) recordUnreadable(id int64, message string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if it := v.items.byID[id]; it == nil || it.setback == nil || it.setback.message != message {
		v.log.Error("an item cannot be regenerated", "item", id, "cause", message)
	}
	v.items.setBack(&wire.Refusal{Item: id, Reason: wire.Reason_FAILED, Message: message}, true)
}
