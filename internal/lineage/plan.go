package lineage

import (
	"math"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
)

var impossible = math.Inf(1)

// A plan is the cheapest way to each item upstream of some motifs. A way that leads back to where it began has no
// end, and so never counts. It needs Graph.mu for as long as it is used.
type plan struct {
	graph *Graph
	// direct is the cost of an item without its motifs, and own that of a motif without its inputs.
	direct func(*entry) float64
	own    func(*motif) float64
	// without is never used.
	without *entry

	cost map[*entry]float64
	via  map[*entry]*motif
}

func (p *plan) solve(motifs []*motif) *plan {
	p.cost, p.via = map[*entry]float64{}, map[*entry]*motif{}
	var order []*entry
	var visit func([]*motif)
	visit = func(motifs []*motif) {
		for _, m := range motifs {
			for _, in := range m.recipe.Inputs {
				for _, h := range p.graph.holders(refOf(in)) {
					if _, seen := p.cost[h]; seen {
						continue
					}
					if p.cost[h] = impossible; h != p.without {
						p.cost[h] = p.direct(h)
					}
					if h != p.without && h.Leaning && p.cost[h] > 0 {
						visit(h.makers())
						order = append(order, h)
					}
				}
			}
		}
	}
	visit(motifs)
	for improved := true; improved; {
		improved = false
		for _, e := range order {
			for _, m := range e.makers() {
				if cost := p.total(m); cost < p.cost[e] {
					p.cost[e], p.via[e], improved = cost, m, true
				}
			}
		}
	}
	return p
}

// best returns the cheapest holder of some content, or nil.
func (p *plan) best(r ref) (best *entry, cost float64) {
	cost = impossible
	for _, h := range p.graph.holders(r) {
		if c, reached := p.cost[h]; reached && c < cost {
			best, cost = h, c
		}
	}
	return best, cost
}

// total is the cost of a motif with its inputs.
func (p *plan) total(m *motif) float64 {
	total := p.own(m)
	for _, in := range m.recipe.Inputs {
		_, cost := p.best(refOf(in))
		total += cost
	}
	return total
}

// support returns the motifs that the cheapest way through m runs, and the placeholders at which it ends.
func (p *plan) support(m *motif) (motifs []*motif, placeholders []int64) {
	seen := set{}
	motifs = []*motif{m}
	for i := 0; i < len(motifs); i++ {
		for _, in := range motifs[i].recipe.Inputs {
			h, _ := p.best(refOf(in))
			if _, again := seen[h]; again || h == nil {
				continue
			}
			if seen[h] = struct{}{}; p.via[h] != nil {
				motifs = append(motifs, p.via[h])
			} else if !h.Whole {
				placeholders = append(placeholders, h.id)
			}
		}
	}
	return motifs, placeholders
}

// keeperSeconds guesses how long a keeper takes, which the shim cannot measure before it has asked.
func keeperSeconds(content object.Content) float64 { return 0.001 + float64(content.Size)/(200<<20) }

// quickest plans by measured time. It needs mu.
func (g *Graph) quickest(motifs []*motif, without *entry) *plan {
	return (&plan{graph: g, without: without,
		direct: func(e *entry) float64 {
			switch s := g.supplies[e.Content]; {
			case e.Whole, s != nil && s.staged != nil:
				return 0
			case e.Leaning:
				return impossible
			}
			return keeperSeconds(e.Content)
		},
		own: func(m *motif) float64 {
			var seconds float64
			if m.recipe.Output != nil {
				seconds = time.Duration(m.recipe.Output.Nanoseconds).Seconds()
			}
			if m.failure != nil && time.Since(m.failedAt) < time.Minute {
				seconds += 1e6 // it comes last
			}
			return seconds
		},
	}).solve(motifs)
}

// grounding plans by what would outlast a crash. It needs mu.
func (g *Graph) grounding(motifs []*motif, without *entry, own func(*motif) float64) *plan {
	return (&plan{graph: g, without: without, own: own, direct: func(e *entry) float64 {
		if e.Leaning || (e.changing > 0 || e.Mapped) && without != nil {
			return impossible
		}
		return 0
	}}).solve(motifs)
}
