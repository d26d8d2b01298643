package folder

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

const (
	tagPrefix = "user."
	// A call to the shim has at most so many names, and about so many bytes of them and their tags.
	namesPerCall = 2048
	namesPerLook = 512
	bytesPerCall = 4 << 20
)

// stateOf returns a state of no form for what sync has nothing to say of: a missing name, or a special file.
func stateOf(node *wire.Node) (s cim.State) {
	inode := node.Inode
	if inode == nil {
		return s
	}
	s = cim.State{Mode: uint32(inode.Mode) & cim.Modes, Mtime: time.Unix(inode.MtimeSeconds, int64(inode.MtimeNanoseconds))}
	for _, a := range inode.Attributes {
		s.Tags = append(s.Tags, rule.Pair{Key: string(a.Name[len(tagPrefix):]), Value: string(a.Value)})
	}
	switch inode.Mode & unix.S_IFMT {
	case unix.S_IFREG:
		s.Form, s.Body, s.Size = cim.File, string(node.Hash), node.Size
	case unix.S_IFDIR: // its time moves with every name in it
		s.Form, s.Mtime = cim.Directory, time.Unix(0, 0)
	case unix.S_IFLNK:
		s.Form, s.Body = cim.Link, string(node.Data)
	}
	return s
}

// plainDirectory is the state of one that has no version.
var plainDirectory = cim.State{Form: cim.Directory, Mode: 0o755, Mtime: time.Unix(0, 0)}

func nodeOf(name string, s *cim.State) *wire.Node {
	inode := &wire.Inode{Mode: int32(s.Mode), MtimeSeconds: s.Mtime.Unix(), MtimeNanoseconds: int32(s.Mtime.Nanosecond())}
	node := &wire.Node{Name: []byte(name), Size: s.Size, Inode: inode}
	for _, tag := range s.Tags {
		inode.Attributes = append(inode.Attributes, &wire.Attribute{Name: []byte(tagPrefix + tag.Key), Value: []byte(tag.Value)})
	}
	switch s.Form {
	case cim.Directory:
		inode.Mode, inode.MtimeSeconds = inode.Mode|unix.S_IFDIR, time.Now().Unix()
	case cim.Link:
		inode.Mode, node.Data = inode.Mode|unix.S_IFLNK, []byte(s.Body)
	default:
		if inode.Mode |= unix.S_IFREG; s.Size > 0 {
			node.Hash = []byte(s.Body)
		}
	}
	return node
}

// weight is about what a node takes in a call.
func weight(node *wire.Node) (bytes int) {
	if node == nil || node.Inode == nil {
		return 0
	}
	for _, a := range node.Inode.Attributes {
		bytes += len(a.Name) + len(a.Value) + 16
	}
	return bytes + 2*len(node.Name) + len(node.Data) + 200
}

// look describes names.
func (f *Folder) look(ctx context.Context, names []string) (nodes []*wire.Node, err error) {
	return f.lookWith(ctx, names, func(*wire.Node) {})
}

// lookAgain also tells the shim what each name last stood for. It takes mu.
func (f *Folder) lookAgain(ctx context.Context, names []string) (nodes []*wire.Node, err error) {
	return f.lookWith(ctx, names, func(node *wire.Node) {
		f.mu.Lock()
		defer f.mu.Unlock()
		if s := f.spots[string(node.Name)]; s != nil {
			if node.Item = s.item; s.shown != nil && s.shown.Form == cim.File {
				node.Hash, node.Size = []byte(s.shown.Body), s.shown.Size
			}
		}
	})
}

func (f *Folder) lookWith(ctx context.Context, names []string, complete func(*wire.Node)) (nodes []*wire.Node, err error) {
	for len(names) > 0 && err == nil {
		asked := make([]*wire.Node, min(len(names), namesPerLook))
		for i := range asked {
			asked[i] = &wire.Node{Name: []byte(names[i])}
			complete(asked[i])
		}
		var some []*wire.Node
		some, err = rpc.Call(ctx, f.shim, func(shim wire.Folder) ([]*wire.Node, error) { return shim.Look(ctx, asked) })
		nodes, names = append(nodes, some...), names[len(asked):]
	}
	return nodes, err
}

func partsOf(contents []object.Content) []*wire.Part {
	parts := make([]*wire.Part, len(contents))
	for i, content := range contents {
		parts[i] = &wire.Part{Hash: content.Hash[:], Size: content.Size}
	}
	return parts
}

// stock implements holds.Volume.
type stock struct{ f *Folder }

func (s stock) Stock(ctx context.Context, contents []object.Content) ([]wire.Stock, error) {
	stocks, err := rpc.Call(ctx, s.f.shim, func(shim wire.Folder) ([]wire.Stock, error) { return shim.Stock(ctx, partsOf(contents)) })
	if err == nil && len(stocks) != len(contents) {
		return nil, errors.New("the shim has answered for other content than it was asked")
	}
	return stocks, err
}

func (s stock) Discard(ctx context.Context, unneeded, needed []object.Content) error {
	return s.f.shim.Do(ctx, func(shim wire.Folder, _ []byte) error { return shim.Discard(ctx, partsOf(unneeded), partsOf(needed)) })
}

func (s stock) Keeps(content object.Content) bool { return s.f.Volume.Owns(content) }

func (s stock) Unsound(ctx context.Context, contents []object.Content) map[object.Content]bool {
	return s.f.Volume.Unsound(ctx, contents)
}
