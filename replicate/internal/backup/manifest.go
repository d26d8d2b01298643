package backup

import (
	"context"
	"fmt"
	"hash/crc32"
	"iter"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	pageMagic     = "HARMPAGE\x01"
	manifestMagic = "HARMLIST\x01"
	// A page ends after one name in so many, chosen by its hash, so that a change leaves the other pages as they are.
	pageNames = 256
	pageBytes = 256 << 10
	// mostPart bounds a page, and the list of them.
	mostPart    = 64 << 20
	readsAtOnce = 64
)

func isKind(node *wire.Node, kind int32) bool {
	return node.Inode != nil && node.Inode.Mode&unix.S_IFMT == kind
}

// isItem reports whether a node is a regular file or a value.
func isItem(node *wire.Node) bool { return node.Inode == nil || isKind(node, unix.S_IFREG) }

// isKept reports whether a node's content is apart from it, and must be kept.
func isKept(node *wire.Node) bool {
	return isItem(node) && node.Size > 0 && len(node.Data) == 0 && !node.GetLeaning()
}

// A manifest is every name of a backup, as its pages are stored.
type manifest struct {
	pages [][]byte
	// parts is the content of the pages and of their list.
	parts []object.Content
}

// nodes decodes the pages anew each time, which keeps a large manifest small.
func (m *manifest) nodes() iter.Seq[*wire.Node] {
	return func(yield func(*wire.Node) bool) {
		for _, stored := range m.pages {
			var page wire.Page
			_ = wire.Decode(stored[len(pageMagic):], &page) // readManifest has tried
			for _, node := range page.Nodes {
				if !yield(node) {
					return
				}
			}
		}
	}
}

func (m *manifest) byName() map[string]*wire.Node {
	nodes := map[string]*wire.Node{}
	for node := range m.nodes() {
		nodes[string(node.Name)] = node
	}
	return nodes
}

var errManifest = fmt.Errorf("a backup's list of names is %w", object.ErrDamaged)

func readManifest(ctx context.Context, from *destination, h *wire.Head) (*manifest, error) {
	m, list := &manifest{}, &wire.Manifest{}
	top, err := m.read(ctx, from, []*wire.Part{h.Manifest}, manifestMagic)
	if err != nil {
		return nil, err
	} else if wire.Decode(top[0][len(manifestMagic):], list) != nil {
		return nil, errManifest
	}
	if m.pages, err = m.read(ctx, from, list.Pages, pageMagic); err != nil {
		return nil, err
	}
	for _, stored := range m.pages {
		if wire.Decode(stored[len(pageMagic):], &wire.Page{}) != nil {
			return nil, errManifest
		}
	}
	return m, nil
}

// read takes memory for a few parts at a time, since only reading shows that they have the sizes that they claim.
func (m *manifest) read(ctx context.Context, from *destination, parts []*wire.Part, magic string) (all [][]byte, err error) {
	for len(all) < len(parts) {
		var reads []*object.Read
		first := len(all)
		for len(all) < len(parts) && len(reads) < readsAtOnce {
			part := parts[len(all)]
			if part.Size <= 0 || part.Size > mostPart {
				return nil, errManifest
			}
			content, data := object.ContentOf(part.Hash, part.Size), make([]byte, part.Size)
			for offset := int64(0); offset < part.Size; offset += object.ChunkSize {
				length := content.ChunkLength(offset)
				reads = append(reads, &object.Read{Content: content, Offset: offset, Dst: data[offset:][:length:length]})
			}
			all, m.parts = append(all, data), append(m.parts, content)
		}
		for some := range slices.Chunk(reads, readsAtOnce) {
			from.Read(ctx, some)
			if i := slices.IndexFunc(some, func(read *object.Read) bool { return read.Err != nil }); i >= 0 {
				return nil, some[i].Err
			}
		}
		for _, data := range all[first:] {
			if err := checkMagic(data, magic, errManifest); err != nil {
				return nil, err
			}
		}
	}
	return all, nil
}

// A lister writes a manifest.
type lister struct {
	store func(data []byte) (object.Content, error)
	page  wire.Page
	bytes int
	list  wire.Manifest
}

func (l *lister) add(node *wire.Node) error {
	node.Absent, node.OtherNames, node.Damage = nil, nil, nil
	l.page.Nodes, l.bytes = append(l.page.Nodes, node), l.bytes+weight(node)
	if l.bytes >= pageBytes || crc32.ChecksumIEEE(node.Name)%pageNames == 0 {
		return l.turn()
	}
	return nil
}

// weight is about how many bytes a node takes.
func weight(node *wire.Node) int {
	bytes := 80 + len(node.Name) + len(node.Data) + len(node.Dossier)
	if node.Inode != nil {
		for _, a := range node.Inode.Attributes {
			bytes += len(a.Name) + len(a.Value)
		}
	}
	return bytes
}

func (l *lister) turn() error {
	if len(l.page.Nodes) == 0 {
		return nil
	}
	content, err := l.store(wire.Encode(pageMagic, &l.page))
	l.list.Pages, l.page.Nodes, l.bytes = append(l.list.Pages, &wire.Part{Hash: content.Hash[:], Size: content.Size}), nil, 0
	return err
}

func (l *lister) finish() (*wire.Part, error) {
	if err := l.turn(); err != nil {
		return nil, err
	}
	content, err := l.store(wire.Encode(manifestMagic, &l.list))
	return &wire.Part{Hash: content.Hash[:], Size: content.Size}, err
}

// inMemory implements object.Source.
type inMemory []byte

func (m inMemory) Size() int64 { return int64(len(m)) }

func (m inMemory) Chunk(offset int64) ([]byte, int64, error) {
	return m[offset:min(m.Size(), offset+object.ChunkSize)], 0, nil
}

func (m inMemory) content() object.Content { return object.Name(m) }
