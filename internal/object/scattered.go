package object

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Scattered is a store that has copies of each pack on devices that come and go, and that may be wrong.
type Scattered interface {
	// FromAny runs read, of about so many bytes, on one copy after another until it succeeds.
	FromAny(ctx context.Context, pack string, bytes int, read func(objstore.Store) error) error
	Reachable(pack string) bool
	// Succeed makes the packs that have a pack's live blobs as safe as that pack is, which is then to go.
	Succeed(ctx context.Context, pack string, heirs []string) error
}

func (r *Repo) fromAny(ctx context.Context, name string, bytes int, read func(objstore.Store) error) error {
	if r.Scattered == nil {
		return read(r.Store)
	}
	return packError(name, r.Scattered.FromAny(ctx, name, bytes, read))
}

// succeeded returns those of the packs that may go.
func (r *Repo) succeeded(ctx context.Context, packs []usage, marked marks) []usage {
	if r.Scattered == nil {
		return packs
	}
	going := map[*pack]bool{}
	for _, u := range packs {
		going[u.pack] = true
	}
	return slices.DeleteFunc(packs, func(u usage) bool {
		heirs := map[string]bool{}
		for _, f := range u.pack.frames {
			for _, b := range f.blobs {
				if !marked.has(b.hash) {
					continue
				}
				for _, at := range r.places(b.hash) {
					if !going[at.frame.pack] && !at.frame.bad.Load() {
						heirs[at.frame.pack.name] = true
					}
				}
			}
		}
		return len(heirs) > 0 && r.Scattered.Succeed(ctx, u.pack.name, slices.Sorted(maps.Keys(heirs))) != nil
	})
}

// Trace gives visit the packs that each blob of the content is in, as far as they are known to be sound.
// It reports whether it could follow all of the content.
func (r *Repo) Trace(content Content, visit func(packs []string)) bool {
	var packs []string
	return r.nodes().walk(content, func(hash Hash, _ int) error {
		packs = packs[:0]
		for _, at := range r.places(hash) {
			if !at.frame.bad.Load() {
				packs = append(packs, at.frame.pack.name)
			}
		}
		visit(packs)
		return nil
	}) == nil
}

// elsewhere reports whether, after a failure at one place of a blob, another place might do.
func (r *Repo) elsewhere(ctx context.Context, err error) bool {
	return errors.Is(err, ErrDamaged) || err != nil && r.Scattered != nil && ctx.Err() == nil
}
