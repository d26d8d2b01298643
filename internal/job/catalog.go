package job

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
)

// keepers can be attached like templates, and run nothing.
var keepers = map[string]string{
	"cloudlet": "a master copy on a remote, and others on the peers; every file has it after cloudlet start, unless another motif will do",
	"compress": "a compressed copy in the store; every file has it, unless another motif will do",
	"peer":     "a hold on other devices of the group; every file has it once one lends disk, unless another motif will do",
	"remote":   "a copy on the volume's remotes; every file has it once there is one, unless another motif will do",
}

// IsKeeper reports whether a template only asks for a copy to be kept.
func IsKeeper(name string) bool { return keepers[name] != "" }

// Catalog is every template that there is. Programs may be nil.
type Catalog struct {
	InProcess map[string]motifs.Template
	Programs  Finder
}

// Find returns the template that a user may use under a name. For a keeper there is only a shape.
func (c Catalog) Find(ctx context.Context, name string, account *wire.Account) (template Template, shape Shape, err error) {
	switch given := c.InProcess[name]; {
	case IsKeeper(name):
		return nil, Shape{Traits: wire.Traits{Name: name, Summary: keepers[name], Keeps: true}}, nil
	case given != nil:
		template = InProcess{given}
	case c.Programs == nil:
		err = ErrUnknown
	default:
		template, err = c.Programs.Find(name, int(uint32(account.UID)))
	}
	if err == nil {
		shape, err = template.Shape(ctx)
	}
	if err != nil {
		return nil, shape, fmt.Errorf("template %.70q: %w", name, err)
	}
	shape.Name = name
	return template, shape, nil
}

// List describes a user's templates, in order.
func (c Catalog) List(ctx context.Context, account *wire.Account) (all []*wire.Traits) {
	names := slices.AppendSeq(slices.Collect(maps.Keys(keepers)), maps.Keys(c.InProcess))
	if c.Programs != nil {
		names = append(names, c.Programs.Names(int(uint32(account.UID)))...)
	}
	slices.Sort(names)
	for _, name := range slices.Compact(names) {
		_, shape, err := c.Find(ctx, name, account)
		if err != nil {
			shape.Traits = wire.Traits{Name: name, Summary: "cannot be used: " + err.Error()}
		}
		all = append(all, &shape.Traits)
	}
	return all
}
