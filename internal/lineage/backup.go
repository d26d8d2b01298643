package lineage

import (
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Edition changes whenever some item's motifs may have.
func (g *Graph) Edition() int64 { return g.epoch.Load() + g.saves.Load() }

// Dossier returns an item's motifs as they are stored, or nil if it has none.
func (g *Graph) Dossier(item int64) ([]byte, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch e := g.entries[item]; {
	case e != nil && e.damage != nil:
		return nil, e.damage
	case e != nil && e.isBereft():
		return nil, errors.New("its motifs are gone from the store")
	case e == nil || len(e.motifs) == 0:
		return nil, nil
	default:
		return encode(&wire.Dossier{Item: item, Recipes: e.dossier().Recipes}), nil
	}
}

// Adopt takes the dossiers of items that a recovery is about to bring back. Items that are here keep their own.
func (g *Graph) Adopt(ctx context.Context, nodes []*wire.Node) error {
	if err := g.await(ctx); err != nil {
		return err
	}
	var adopted []*entry
	for _, node := range nodes {
		d, err := decode(node.Dossier, node.Item)
		if err != nil {
			return err
		}
		g.mu.Lock()
		if e := g.entry(node.Item); !e.present {
			e.motifs, e.gone, e.awaited = nil, false, true
			for _, r := range d.Recipes {
				e.motifs = append(e.motifs, &motif{recipe: r})
			}
			g.rewire(e)
			adopted = append(adopted, e)
		}
		g.mu.Unlock()
	}
	return g.save(adopted...)
}
