package tree

import (
	"cmp"
	"crypto/rand"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/harmfs/internal/backing"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Stow makes a shared placeholder in the cellar for each content, so that it can be fetched and kept without a name.
func (t *Tree) Stow(contents []*wire.Part) error {
	cellar := t.cellar.Load()
	if cellar == nil {
		return errors.New("sync is off")
	}
	all := make([]*restoring, len(contents))
	for i, part := range contents {
		now := time.Now()
		node := &wire.Node{Item: scramble(t.generations.Add(1)), Size: part.Size, Hash: part.Hash, Shared: new(true), Inode: &wire.Inode{
			Mode: unix.S_IFREG | 0o600, UID: -1, Gid: -1, MtimeSeconds: now.Unix(), Ctime: now.UnixNano(), Blocks: roundUp(part.Size) / 512,
		}}
		all[i] = &restoring{Restoration: &wire.Restoration{Node: node}, place: place{cellar, rand.Text()}, fd: none}
		defer closeFD(&all[i].fd)
		if err := t.makePlaceholder(all[i]); err != nil {
			return err
		}
	}
	err := t.syncAll() // a record is durable before it has a name
	for i := 0; err == nil && i < len(all); i++ {
		_, err = t.takeIn(all[i].place, backing.Ref{FD: all[i].fd}.Link)
	}
	return cmp.Or(err, t.syncAll())
}
