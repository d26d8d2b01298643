package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/media"
)

// A batch of files to hash ends after so many bytes, and a round leaves the rest for the next after readFor.
const readBytes, readFor = 64 << 20, time.Second

var (
	errBusy   = errors.New("it is open for writing, and syncs once it is closed")
	errUnread = errors.New("it has no version yet")
	errLong   = fmt.Errorf("its path has over %d bytes, so it stays on this device", cim.MostName)
)

// publishStirred makes versions of the changes for which no content need be read, such as renames and deletes.
func (f *Folder) publishStirred(ctx context.Context) error {
	if len(f.stirred) == 0 {
		return nil
	}
	names := slices.Sorted(maps.Keys(f.stirred))
	// A file that has only been renamed keeps its facts.
	byItem := map[int64]*cim.Version{}
	f.locked(func() {
		for _, name := range names {
			if s := f.spots[name]; s != nil && s.shown != nil {
				byItem[s.item] = s.shown
			}
		}
	})
	for some := range slices.Chunk(names, 4*namesPerCall) {
		nodes, err := f.lookAgain(ctx, some)
		if err != nil {
			return err
		}
		if err := f.change(func() error {
			if f.settings == nil {
				return errPaused
			}
			for i, node := range nodes {
				var facts []rule.Pair
				state := stateOf(node)
				if old := byItem[node.Item]; old != nil && old.SameBody(&state) && rule.Ext(old.Name) == rule.Ext(some[i]) {
					facts = old.Facts
				} else if old != nil && old.SameBody(&state) && node.GetAbsent() {
					f.renamed[node.Item] = old
				}
				f.publish(node, facts, f.stirred[some[i]])
				delete(f.stirred, some[i])
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// publish brings the replica level with what a name stands for. A file's facts are nil if they are not known. seen says
// that it has changed through the mount. It needs mu.
func (f *Folder) publish(node *wire.Node, facts []rule.Pair, seen bool) {
	name, state := string(node.Name), stateOf(node)
	s := f.spots[name]
	last := f.problems[name]
	if f.trouble(name, nil); s != nil {
		f.dirty[s] = struct{}{}
		f.setLeaving(s, s.leaving && node.Inode == nil)
	}
	switch {
	case node.Damage != nil:
		f.trouble(name, errors.New(*node.Damage))
		delete(f.dirty, s)
		f.later(name)
	case state.Form == 0 && (s == nil || !s.placed):
	case f.settings.Ignores(name, state.Form == cim.Directory || state.Form == 0 && s.shown != nil && s.shown.Form == cim.Directory):
		if s != nil {
			f.unplace(s)
		}
	case state.Form == 0:
		f.publishDelete(s, seen || node.GetRetained() || node.Inode != nil)
	case !cim.ValidName(name):
		f.trouble(name, errLong)
	case node.GetBusy():
		if delete(f.dirty, s); !node.GetShared() || s == nil || !s.shows(node) {
			f.trouble(name, errBusy)
		}
	case state.Form == cim.File && !node.GetShared():
		f.unread[name] = struct{}{}
		if delete(f.dirty, s); errors.Is(last, errUnread) { // that stands until it has been read again
			f.trouble(name, last)
		}
	default:
		state.Facts = facts
		f.publishState(f.spot(name), state, node.Item)
	}
}

// shows reports whether a name stands for what was last recorded.
func (s *spot) shows(node *wire.Node) bool {
	state := stateOf(node)
	switch {
	case !s.placed:
		return node.Inode == nil && node.Damage == nil
	case s.shown == nil:
		return state.Form == cim.Directory
	}
	return s.shown.Same(&state) && (state.Form != cim.File || node.GetShared())
}

// publishDelete believes in a delete only with evidence. Without, the store has been emptied, and the name comes back.
func (f *Folder) publishDelete(s *spot, evident bool) {
	switch v := s.shown; {
	case s.leaving:
		f.settle(s, nil, 0, false)
	case v != nil && evident && (f.replica.Version(v.Dot) != nil || s.left && len(f.replica.Live(v.Item)) == 0):
		gone, err := f.replica.Write(s.name, cim.State{Form: cim.Deleted}, v)
		if err == nil && v.Form != cim.Directory {
			f.wrote(s, gone)
		}
		if err == nil && s.parent.placed && !f.replica.Filter().All() {
			s.parent.kept, f.unsaved[s.parent] = true, struct{}{}
		}
	}
	s.kept, s.writtenAt = false, time.Time{}
	f.unplace(s)
}

func (f *Folder) publishState(s *spot, state cim.State, item int64) {
	f.dirty[s] = struct{}{}
	live, isDir := f.replica.Live(cim.ItemOf(s.name)), state.Form == cim.Directory
	if s.shown != nil && s.shown.Same(&state) || s.placed && s.shown == nil && isDir {
		f.place(s, s.shown, item)
		return
	}
	if isDir && !s.placed {
		s.kept = !f.replica.Filter().All()
	}
	if i := slices.IndexFunc(live, func(v *cim.Version) bool { return v.Same(&state) }); i >= 0 && (s.shown == nil || f.replica.Version(s.shown.Dot) == nil) {
		f.settle(s, live[i], item, false) // sync put it there just before a crash, or both devices had it
		return
	} else if isDir && s.shown == nil && len(state.Tags) == 0 && len(live) > 0 && live[0].Form == cim.Directory {
		f.place(s, nil, item)
		return
	}
	if !f.writable() {
		f.trouble(s.name, cim.ErrReadOnly)
		return
	} else if state.Form == cim.File && state.Facts == nil {
		f.unread[s.name] = struct{}{}
		delete(f.dirty, s)
		return
	}
	v, err := f.replica.Write(s.name, state, s.shown)
	if f.trouble(s.name, err); err == nil {
		f.place(s, v, item)
		s.writtenAt = time.Now()
		f.wrote(s, v)
	}
}

// publishUnread hashes files, shares them, and makes their versions.
func (f *Folder) publishUnread(ctx context.Context, hurry bool) error {
	if !f.hasBegun() && !hurry {
		return nil
	}
	names := slices.Sorted(maps.Keys(f.unread))
	for began := time.Now(); len(names) > 0 && (hurry || time.Since(began) < readFor); {
		nodes, err := f.lookAgain(ctx, names[:min(len(names), namesPerCall)])
		if err != nil {
			return err
		}
		n := 0
		for bytes := int64(0); n < len(nodes) && bytes < readBytes; n++ {
			bytes += nodes[n].Size
		}
		if err := f.publishFiles(ctx, nodes[:n]); err != nil {
			return err
		}
		names = names[n:]
	}
	if len(f.unread) == 0 {
		clear(f.renamed)
	}
	return nil
}

// A reading is what has been found of one file.
type reading struct {
	*wire.Node
	facts []rule.Pair
	err   error
}

func (f *Folder) publishFiles(ctx context.Context, nodes []*wire.Node) error {
	var readings []*reading
	var unshared []*wire.Node
	err := f.Shim.Do(ctx, func(shim wire.Shim, window []byte) error {
		for _, node := range nodes {
			if state := stateOf(node); state.Form != cim.File || node.GetBusy() || node.Damage != nil {
				delete(f.unread, string(node.Name))
				f.stir(string(node.Name))
				continue
			}
			r := &reading{Node: node}
			f.read(ctx, shim, window, r)
			if readings = append(readings, r); r.err == nil && !node.GetShared() {
				unshared = append(unshared, &wire.Node{Item: node.Item, Size: node.Size, Hash: node.Hash, Generation: node.Generation})
			}
		}
		return ctx.Err()
	})
	for _, r := range readings { // or a delete meanwhile would leave the version without content
		content := new(stateOf(r.Node)).Content()
		f.ledger.Need(content, 1)
		defer f.ledger.Need(content, -1)
	}
	refused := map[int64]error{}
	if err == nil && len(unshared) > 0 {
		var refusals []*wire.Refusal
		refusals, err = rpc.Call(ctx, f.shim, func(shim wire.Folder) ([]*wire.Refusal, error) { return shim.Share(ctx, unshared) })
		for _, refusal := range refusals {
			refused[refusal.Item] = &wire.Refused{Refusal: refusal}
		}
	}
	if err != nil {
		return err
	}
	return f.change(func() error {
		for _, r := range readings {
			name := string(r.Name)
			if delete(f.unread, name); r.err == nil && refused[r.Item] == nil {
				r.Shared = new(true)
				f.publish(r.Node, r.facts, true)
			} else if f.later(name); !passes(errors.Join(r.err, refused[r.Item])) {
				f.trouble(name, fmt.Errorf("%w: %w", errUnread, explain(errors.Join(r.err, refused[r.Item]))))
			}
		}
		return nil
	})
}

// passes reports whether the shim has refused only because a file was in use.
func passes(err error) bool {
	refused, ok := errors.AsType[*wire.Refused](err)
	return ok && slices.Contains([]wire.Reason{wire.Reason_CHANGED, wire.Reason_OPEN, wire.Reason_GONE}, refused.Refusal.Reason)
}

func explain(err error) error {
	if refused, ok := errors.AsType[*wire.Refused](err); ok {
		return errors.New(refused.Refusal.Message)
	}
	return err
}

// read finds a file's hash and its facts. It expands only one that has no copy, and is nothing but a motif.
func (f *Folder) read(ctx context.Context, shim wire.Shim, window []byte, r *reading) {
	if r.GetLeaning() && r.GetAbsent() {
		refusals, err := shim.Expand(ctx, []int64{r.Item}, true)
		if r.err = err; err == nil {
			r.err = &wire.Refused{Refusal: append(refusals, &wire.Refusal{Reason: wire.Reason_CHANGED})[0]}
		}
		return
	}
	source := resident(ctx, shim, window, r.Node)
	if r.GetAbsent() {
		source = f.Volume.Source(ctx, new(stateOf(r.Node)).Content())
	} else if r.Size > 0 && !r.GetShared() {
		nodes := map[object.Hash][]byte{}
		content, err := object.Identify(source, func(hash object.Hash, node []byte) { nodes[hash] = bytes.Clone(node) })
		if r.Hash, r.err = content.Hash[:], err; err != nil {
			return
		}
		f.Supply.Learn(content, nodes)
		f.Volume.Moved(r.Size)
	}
	content := &chunks{Source: source}
	r.facts = media.Facts(string(r.Name), content, r.Size)
	if old := f.renamed[r.Item]; content.failure != nil && old != nil && old.SameBody(new(stateOf(r.Node))) {
		r.facts = old.Facts
	} else {
		r.err = content.failure
	}
}
