package runtime

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/object"
)

// A change in the store that keeps a file's size and time cannot be told from damage, so what a repair overwrites is
// kept for replacedLasts, at the same offsets of a sparse file.
const replacedLasts = 30 * 24 * time.Hour

func (v *volume) replacedPath(it item) string {
	return filepath.Join(v.store.Replaced(), fmt.Sprintf("%x-%x", it.ID, it.generation))
}

// write puts right the blocks from offset that are wrong or unreadable.
func (i *inspection) write(offset int64, right []byte) error {
	buffer := make([]byte, object.ChunkSize)
	for piece := range slices.Chunk(right, object.ChunkSize) {
		wrong, first, end := buffer[:len(piece)], len(piece), 0
		_, unread := i.ReadAt(wrong, offset)
		for at := 0; at < len(piece); at += blockBytes {
			block, err := wrong[at:min(at+blockBytes, len(piece))], unread
			if errors.Is(unread, errUnreadable) {
				_, err = i.ReadAt(block, offset+int64(at))
			}
			if err != nil && !errors.Is(err, errUnreadable) {
				return err
			}
			same := err == nil && bytes.Equal(block, piece[at:][:len(block)])
			if same || err != nil {
				clear(block)
			}
			if !same {
				first, end = min(first, at), at+len(block)
			}
		}
		if end > 0 {
			if err := i.putAside(offset, wrong); err != nil {
				return err
			} else if err := i.shim.Mend(i.ctx, i.item.ID, i.item.generation, offset+int64(first), int32(copy(i.window, piece[first:end]))); err != nil {
				return err
			}
		}
		offset += int64(len(piece))
	}
	return nil
}

// putAside durably keeps the blocks that are not zeros. Without room for them, the repair matters more.
func (i *inspection) putAside(offset int64, data []byte) error {
	blocks := map[int64][]byte{}
	for block := range slices.Chunk(data, blockBytes) {
		if !object.IsZero(block) {
			blocks[offset] = block
		}
		offset += blockBytes
	}
	if len(blocks) == 0 || errors.Is(i.makeRoom(int64(len(blocks))*blockBytes), errNoRoom) {
		return nil
	}
	if err := disk.MakeDir(i.store.Replaced()); err != nil {
		return err
	}
	f, err := os.OpenFile(i.replacedPath(i.item), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer i.measure()
	defer f.Close()
	for at, block := range blocks {
		if _, err := f.WriteAt(block, at); err != nil {
			return err
		}
	}
	return cmp.Or(f.Sync(), disk.SyncDir(i.store.Replaced()))
}

// putAllAside is for a repair that does not know which blocks are wrong.
func (i *inspection) putAllAside() error {
	buffer := make([]byte, object.ChunkSize)
	for offset := int64(0); offset < i.Size(); offset += object.ChunkSize {
		chunk := buffer[:i.item.content.ChunkLength(offset)]
		_, err := i.ReadAt(chunk, offset)
		if err == nil {
			err = i.putAside(offset, chunk)
		}
		if err != nil && !errors.Is(err, errUnreadable) {
			return err
		}
	}
	return nil
}

func (v *volume) expireReplaced() {
	entries, _ := os.ReadDir(v.store.Replaced())
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > replacedLasts {
			_ = os.Remove(filepath.Join(v.store.Replaced(), entry.Name()))
		}
	}
}
