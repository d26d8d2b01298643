package folder

import (
	"context"
	"fmt"
	"maps"
	"path"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
)

// An outline is a digest of a directory with all that is below it. It is zero for one that is not to be renamed whole.
type outline struct {
	digest object.Hash
	// telling says that some file in it has content, without which a likeness may be chance.
	telling bool
}

// outlines works out those of one side of a rename. version returns nil for a name that spoils its directory's, and
// absent is true of one that does not count.
type outlines struct {
	version func(s *spot) (v *cim.Version, absent bool)
	known   map[*spot]outline
}

func (o outlines) of(s *spot) (whole outline) {
	if known, is := o.known[s]; is {
		return known
	}
	defer func() { o.known[s] = whole }()
	v, _ := o.version(s)
	if v == nil {
		return outline{}
	}
	text, telling := fmt.Appendf(nil, "%d %q %d %d %d %q", v.Form, v.Body, v.Size, v.Mode, v.Mtime.UnixNano(), v.Tags), v.Size > 0
	for _, child := range slices.SortedFunc(maps.Keys(s.children), byName) {
		if _, absent := o.version(child); absent {
			continue
		}
		part := o.of(child)
		if part == (outline{}) {
			return part
		}
		text, telling = fmt.Appendf(text, "%q%s", path.Base(child.name), part.digest[:]), telling || part.telling
	}
	return outline{object.Sum(text), telling}
}

// renameDirectories renames those that leave one name and come to another unchanged, so that programs working in them,
// their pins and their ignored files go along. What it leaves is moved file by file. coming is in order. It needs mu.
func (p *plan) renameDirectories(leaving, coming []*spot) error {
	if p.settings == nil || p.settings.IgnoresByPlace() { // a rename could bring an ignored file out
		return nil
	}
	before := outlines{known: map[*spot]outline{}, version: func(s *spot) (*cim.Version, bool) {
		if s.due {
			return nil, false
		}
		return s.shown, !s.placed
	}}
	after := outlines{known: map[*spot]outline{}, version: func(s *spot) (*cim.Version, bool) {
		if s.placed {
			return nil, false
		}
		v, due := p.wish(s, p.hurry)
		return v, !due
	}}
	sources := map[outline]*spot{}
	for _, s := range leaving {
		if len(s.children) > 0 && before.of(s).telling {
			sources[before.of(s)] = s
		}
	}
	for i := 0; len(sources) > 0 && i < len(coming); i++ {
		if to := coming[i]; len(to.children) > 0 && !to.placed {
			if from := sources[after.of(to)]; from != nil && from.placed {
				if err := p.renameDirectory(from, to); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (p *plan) renameDirectory(from, to *spot) error {
	var above, inside []*spot
	for s := to.parent; s.parent != nil && (!s.placed || s.shown != nil && s.shown.Form != cim.Directory); s = s.parent {
		above = append([]*spot{s}, above...)
	}
	arriving := 0
	to.each(func(s *spot) {
		if s.due {
			arriving++
		}
	})
	from.each(func(s *spot) {
		if s.placed {
			inside = append(inside, s)
		}
	})
	if len(inside) != arriving { // a part of it has gone elsewhere
		return nil
	} else if _, err := p.carryOut(above); err != nil {
		return err
	}
	nodes, err := p.look(p.ctx, []string{from.name})
	if err != nil || nodes[0].Inode == nil || !from.shows(nodes[0]) {
		return err
	}
	for _, s := range inside {
		p.setLeaving(s, true)
	}
	if err := p.commit(); err != nil {
		return err
	}
	ctx, steps := context.WithoutCancel(p.ctx), []*wire.Arrangement{{Name: []byte(from.name), Was: nodes[0], Aside: []byte(to.name)}}
	results, err := rpc.Call(ctx, p.shim, func(shim wire.Folder) ([]*wire.Arranged, error) { return shim.Arrange(ctx, steps) })
	if err != nil {
		return err
	}
	for _, s := range inside {
		if p.setLeaving(s, false); len(results) == 1 && results[0].Refusal == nil {
			heir := p.spot(to.name + s.name[len(from.name):])
			v, _ := p.wish(heir, p.hurry)
			p.place(heir, v, s.item)
			p.unplace(s)
			p.dirty[s] = struct{}{}
		}
	}
	return nil
}
