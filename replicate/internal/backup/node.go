package backup

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/lineage"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
)

const (
	// mostTries bounds the reads of a file that keeps changing.
	mostTries    = 3
	mostProblems = 20
	mostHashed   = 16384
)

// priority is config.NoBackup for what the rules keep from this destination.
func (r *round) priority(node *wire.Node) (config.Priority, error) {
	withholds := func(r config.Rule) bool {
		return r.Remotes != nil || r.Priority != nil && *r.Priority == config.NoBackup
	}
	switch {
	case !isItem(node) || len(r.rules) == 0:
		return config.Normal, nil
	case node.GetRetained() && slices.ContainsFunc(r.rules, withholds):
		r.nowhere[node.Item], r.nowhereContent[object.ContentOf(node.Hash, node.Size)] = true, true
		return config.NoBackup, nil // it has no name, so no rule can tell whether it may leave
	}
	it, names := rule.Item{Size: node.Size, Modified: time.Now(), Used: time.Now()}, slices.Concat(node.OtherNames, [][]byte{node.Name})
	if inode := node.Inode; inode != nil {
		it.Modified, it.Used = time.Unix(inode.MtimeSeconds, int64(inode.MtimeNanoseconds)), time.Unix(0, inode.Ctime)
	}
	route, err := config.Routing(r.rules, it, names)
	priority, failure := config.PriorityOf(r.rules, it, names)
	if priority == config.NoBackup || route != nil && route.Remotes != nil && len(route.Remotes) == 0 {
		r.nowhere[node.Item] = true
	}
	if !route.Allows(r.d.Name) {
		priority = config.NoBackup
	}
	return priority, cmp.Or(err, failure)
}

// currentVetoes are as they are now, since a round can take hours.
func (r *round) currentVetoes() (replication.Vetoes, error) {
	if time.Since(r.barringAt) > 20*time.Millisecond {
		r.barring, r.barringAt = r.vetoes(), time.Now()
	}
	if r.barring == nil {
		return nil, nil
	}
	return r.barring, r.barring.Unknown()
}

// isBarred fails for an item that the vetoes cannot make out.
func (r *round) isBarred(node *wire.Node, vetoes replication.Vetoes) (bool, error) {
	if !isItem(node) || vetoes == nil || !slices.Contains(vetoes.Places(), r.d.Name) {
		return false, nil
	} else if !node.GetRetained() {
		places, doubt := vetoes.Barred(r.ctx, node.Item, slices.Concat(node.OtherNames, [][]byte{node.Name}), node.Size)
		if doubt != nil || !slices.Contains(places, r.d.Name) {
			return false, doubt
		}
	}
	if r.d.Remote != nil && r.last != nil {
		if seen, backedUp := r.last.sightings[node.Item]; backedUp {
			r.d.Shun(seen.content)
		}
	}
	return true, nil
}

// checkLeaning reports the items that are in the backup only as motifs, whose inputs are in no backup.
func (r *round) checkLeaning() {
	for _, node := range r.leaning {
		recipes, _ := lineage.Recipes(node.Dossier, node.Item) // the shim has just encoded them
		if !slices.ContainsFunc(recipes, func(recipe *wire.Recipe) bool {
			return !slices.ContainsFunc(recipe.Inputs, func(in *wire.Input) bool { return r.nowhere[in.Item] || r.nowhereContent[lineage.Recorded(in)] })
		}) {
			r.complain(node, errors.New("it is contracted to its motif, and a rule keeps an input of that out; pin it, or change the rule"))
		}
	}
}

func (r *round) complain(node *wire.Node, failure error) {
	if len(r.problems) < mostProblems {
		r.problems = append(r.problems, fmt.Sprintf("%q is not backed up as it is now: %v", node.Name, failure))
	}
}

// takeNode stores a node's content, and returns what the manifest is to have under its name, if anything.
func (r *round) takeNode(node *wire.Node) (*wire.Node, error) {
	for tries := 1; ; tries++ {
		generation := node.Generation
		node.Generation = nil
		vetoes, err := r.currentVetoes()
		if err != nil {
			return nil, err
		}
		barred, doubt := r.isBarred(node, vetoes)
		if doubt != nil {
			if !errors.Is(doubt, replication.ErrMoved) { // or another round will follow
				r.complain(node, fmt.Errorf("it is not known whether a policy forbids that: %w", doubt))
			}
			return r.lastVersion(node)
		}
		priority := config.NoBackup
		if !barred {
			priority, err = r.priority(node)
		}
		switch {
		case err != nil:
			return nil, err
		case priority == config.NoBackup:
			r.made.head.ExcludedItems++
			return nil, nil
		case priority != config.Normal:
			node.Priority = new(int8(priority))
		}
		if node.GetLeaning() && node.Damage == nil && len(r.rules) > 0 {
			r.leaning = append(r.leaning, node)
		}
		if r.isLeft(node) {
			node.Elsewhere = new(true)
			r.made.head.SharedItems++
			return node, nil
		}
		failure := r.store(node, priority, generation)
		if failure == nil {
			return node, nil
		} else if errors.Is(failure, object.ErrBatch) || errors.Is(failure, device.ErrExhausted) || r.ctx.Err() != nil {
			return nil, failure
		}
		now, err := r.shim.Recapture(r.ctx, node.Name)
		if err != nil {
			return nil, err
		} else if len(now) == 0 || isItem(now[0]) != isItem(node) { // it has been moved or deleted, so another round will follow
			return r.lastVersion(node)
		}
		if _, changed := errors.AsType[*wire.Refused](failure); tries == mostTries || !changed && now[0].Item == node.Item && now[0].GetAbsent() == node.GetAbsent() {
			return r.makeDo(node, failure)
		}
		node = now[0]
	}
}

func (r *round) store(node *wire.Node, priority config.Priority, generation *int64) error {
	if node.Damage != nil {
		return errors.New(*node.Damage)
	} else if !isKept(node) {
		return nil
	}
	certain := node.Hash != nil
	for _, k := range []*kept{r.made, r.last} {
		if k == nil || node.Hash != nil || node.Inode == nil || node.GetUnsettled() {
			continue
		}
		seen, now := k.sightings[node.Item], sightingOf(node)
		if now.content.Hash = seen.content.Hash; now == seen {
			node.Hash = seen.content.Hash[:]
		}
	}
	content := object.ContentOf(node.Hash, node.Size)
	if node.Hash != nil && r.has(content, priority) {
		return nil
	}
	source := r.captured(node)
	if node.GetAbsent() {
		source = r.Volume.Source(r.ctx, content)
	}
	err := r.mayGoOn()
	if err == nil {
		content, err = r.add(source, priority)
	}
	if err == nil && certain && content != object.ContentOf(node.Hash, node.Size) {
		return errors.New("it is damaged: its bytes are not those of its hash; run harmonium scrub")
	} else if err == nil {
		node.Hash = content.Hash[:]
	}
	if err == nil && generation != nil && node.Size > 0 {
		r.hashed = append(r.hashed, &wire.Proof{Item: node.Item, Generation: *generation, Hash: node.Hash})
	}
	if len(r.hashed) == mostHashed {
		r.vouch()
	}
	return err
}

// vouch has the files that have been read remember their hashes, so that damage to one is repaired from the backup, and
// does not replace it. One that has been opened for writing since is refused, and is read again by the next round.
func (r *round) vouch() {
	if len(r.hashed) > 0 {
		_, _ = rpc.Call(r.ctx, r.Shim, func(shim wire.Shim) ([]*wire.Refusal, error) { return shim.Vouch(r.ctx, r.hashed) })
	}
	r.hashed = nil
}

// captured reads a resident file for as long as it is as n says.
func (r *round) captured(n *wire.Node) object.Source {
	return rpc.Source(n.Size, r.window, func(offset int64, length int32) (*wire.Span, error) {
		if err := r.mayGoOn(); err != nil {
			return nil, err
		}
		span, err := r.shim.ReadCaptured(r.ctx, &wire.Node{Name: n.Name, Item: n.Item, Size: n.Size, Inode: n.Inode, Retained: n.Retained}, offset, length)
		if err == nil {
			r.Volume.Moved(int64(length))
		}
		return span, err
	})
}
