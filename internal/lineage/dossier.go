package lineage

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const dossierMagic = "HARMMOTIF\x01"

func encode(d *wire.Dossier) []byte {
	data := wire.Encode(dossierMagic, d)
	sum := object.Sum(data)
	return append(data, sum[:]...)
}

func decode(data []byte, item int64) (*wire.Dossier, error) {
	end := len(data) - len(object.Hash{})
	if end < len(dossierMagic) || !bytes.HasPrefix(data, []byte(dossierMagic)) || object.Sum(data[:end]) != object.Hash(data[end:]) {
		return nil, errors.New("it is damaged, or of a newer format")
	}
	d := &wire.Dossier{}
	if err := wire.Decode(data[len(dossierMagic):end], d); err != nil {
		return nil, err
	}
	if d.Item != item || slices.ContainsFunc(d.Recipes, func(r *wire.Recipe) bool { return r.Traits == nil || r.Account == nil }) {
		return nil, errors.New("it is not this item's")
	}
	return d, nil
}

// Recipes returns those in an item's stored dossier.
func Recipes(dossier []byte, item int64) ([]*wire.Recipe, error) {
	d, err := decode(dossier, item)
	if err != nil {
		return nil, fmt.Errorf("its motifs cannot be read: %w", err)
	}
	return d.Recipes, nil
}

func (g *Graph) load(item int64, data []byte, err error) {
	e := g.entry(item)
	var d *wire.Dossier
	if e.stored = true; err == nil {
		d, err = decode(data, item)
	}
	if err != nil {
		e.damage = fmt.Errorf("its motifs cannot be read from %s (%w); restore that from a backup and mount again, or replace the file", g.shelf.Place(item), err)
		return
	}
	for _, r := range d.Recipes {
		e.motifs = append(e.motifs, &motif{recipe: r})
	}
	if e.heir, e.heirName = d.Heir, d.HeirName; e.heir != 0 {
		g.entry(e.heir)
	}
	g.rewire(e)
	e.unsaved = false
}

// save makes the entries' motifs durable. One that fails stays unsaved, and so does not lean, until a later try works.
func (g *Graph) save(entries ...*entry) (failure error) {
	g.saving.Lock()
	defer g.saving.Unlock()
	for _, e := range entries {
		g.mu.Lock()
		d, due, stored := e.dossier(), e.unsaved, e.stored
		g.mu.Unlock()
		if !due {
			continue
		}
		var data []byte
		var err error
		empty := len(d.Recipes) == 0 && d.Heir == 0
		if !empty {
			data = encode(d)
		}
		if !empty || stored {
			err = g.shelf.Save(e.id, data)
			g.saves.Add(1)
		}
		g.mu.Lock()
		now := e.dossier()
		if e.stored = !empty || err != nil; err == nil && slices.Equal(now.Recipes, d.Recipes) && now.Heir == d.Heir {
			e.unsaved, e.damage = false, nil
		}
		g.mu.Unlock()
		if err != nil {
			failure = fmt.Errorf("a motif cannot be stored: %w", err)
		}
	}
	return failure
}

// dossier needs mu.
func (e *entry) dossier() *wire.Dossier {
	d := &wire.Dossier{Item: e.id, Heir: e.heir, HeirName: e.heirName}
	for _, m := range e.motifs {
		d.Recipes = append(d.Recipes, m.recipe)
	}
	return d
}
