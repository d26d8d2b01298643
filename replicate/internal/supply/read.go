package supply

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// retryAfter is how soon a replica that is down is tried again.
const retryAfter = 200 * time.Millisecond

var errNowhere = fmt.Errorf("no replica has a sound copy: it is missing or %w, or its holder was removed from the group", object.ErrDamaged)

// A blob is a chunk or a node that is wanted.
type blob struct {
	*object.Read
	hash object.Hash
	node bool
}

// Read implements keeping.Keeper. It turns first to the device's own files, and to the version that an edit has replaced.
func (s *Supply) Read(ctx context.Context, reads []*object.Read) {
	var wanted []blob
	failed := map[object.Content]error{}
	for _, r := range reads {
		b := blob{Read: r}
		if r.Zeros, r.Err = 0, failed[r.Content]; r.Err == nil {
			b.hash, r.Zeros, r.Err = s.tree(ctx, r.Content).Locate(r.Content, r.Offset)
		}
		if failed[r.Content] = r.Err; r.Err == nil && r.Zeros == 0 {
			wanted = append(wanted, b)
		}
	}
	s.fetch(ctx, s.findAtHome(ctx, wanted))
}

// tree fetches the nodes that the device lacks.
func (s *Supply) tree(ctx context.Context, content object.Content) object.Nodes {
	return func(hash object.Hash) ([]byte, error) {
		if node := s.ownNode(content, hash); node != nil {
			return node, nil
		}
		b := blob{&object.Read{Content: content, Dst: make([]byte, object.MostNode)}, hash, true}
		if s.fetch(ctx, []blob{b}); b.Err != nil {
			return nil, b.Err
		}
		node := slices.Clone(b.Dst)
		s.cache(hash, node)
		s.Learn(content, map[object.Hash][]byte{hash: node})
		return node, nil
	}
}

// findAtHome returns the blobs that the device does not have.
func (s *Supply) findAtHome(ctx context.Context, wanted []blob) []blob {
	var reads []*object.Read
	tried := map[*object.Read]*object.Read{}
	for _, b := range wanted {
		at := &object.Read{Content: b.Content, Offset: b.Offset, Dst: b.Dst}
		if s.Ledger.Standing(b.Content).Own || s.inForebear(at, b.hash) {
			reads, tried[b.Read] = append(reads, at), at
		}
	}
	lacking := s.readOwn(ctx, reads, true)
	return slices.DeleteFunc(wanted, func(b blob) bool {
		return tried[b.Read] != nil && !slices.Contains(lacking, tried[b.Read]) && object.Sum(b.Dst) == b.hash
	})
}

// inForebear points a read at the same chunk in the content that its own has replaced, if there is one.
func (s *Supply) inForebear(r *object.Read, hash object.Hash) bool {
	s.mu.Lock()
	forebear, known := s.forebears[r.Content]
	chunks := s.chunks
	if s.chunksOf != forebear {
		chunks = nil
	}
	s.mu.Unlock()
	if !known || !s.Ledger.Standing(forebear).Own {
		return false
	}
	if chunks == nil {
		chunks = map[object.Hash]int64{}
		nodes := object.Nodes(func(hash object.Hash) ([]byte, error) { return s.ownNode(forebear, hash), nil })
		for offset := int64(0); offset < forebear.Size; {
			hash, zeros, err := nodes.Locate(forebear, offset)
			if err != nil {
				break
			}
			chunks[hash], offset = offset, offset+object.Chunks(max(zeros, 1))*object.ChunkSize
		}
		s.mu.Lock()
		s.chunks, s.chunksOf = chunks, forebear
		s.mu.Unlock()
	}
	offset, has := chunks[hash]
	if has = has && forebear.ChunkLength(offset) == len(r.Dst); has {
		r.Content, r.Offset = forebear, offset
	}
	return has
}

// sources returns whom to ask: those that are up before those that are not, and among them first the last to deliver,
// then the holders, and then the nearest.
func (s *Supply) sources(g *group.Group, holders []roster.ID) []roster.ID {
	s.mu.Lock()
	favourite := s.favourite
	s.mu.Unlock()
	all := slices.Compact(slices.Sorted(slices.Values(slices.Concat(holders, s.Replicas()))))
	rank := func(id roster.ID) time.Duration {
		standing := g.Standing(id)
		for penalty, due := range map[time.Duration]bool{4 * time.Hour: !standing.Up, 2 * time.Hour: id != favourite, time.Hour: !slices.Contains(holders, id)} {
			if due {
				standing.Latency += penalty
			}
		}
		return standing.Latency
	}
	slices.SortStableFunc(all, func(a, b roster.ID) int { return cmp.Compare(rank(a), rank(b)) })
	return slices.DeleteFunc(all, func(id roster.ID) bool { return !g.Roster().Reads(id) })
}

// fetch asks one replica after another, until each blob has come and has its hash.
func (s *Supply) fetch(ctx context.Context, wanted []blob) {
	if len(wanted) == 0 {
		return
	}
	d := s.Device()
	sources := s.sources(d.Group, s.Ledger.Standing(wanted[0].Content).Holders)
	var down []roster.ID
	for i := 0; i < len(sources) && len(wanted) > 0 && ctx.Err() == nil; i++ {
		id, stall := sources[i], d.Terms().Stall
		standing := d.Group.Standing(id)
		if i+1 < len(sources) && d.Group.Standing(sources[i+1]).Up {
			stall = min(stall, standing.Hedge())
		}
		var err error = group.Unanswered{}
		if standing.Up || time.Since(standing.TriedAt) >= retryAfter {
			wanted, err = s.fetchFrom(ctx, d.Group, id, stall, wanted)
		}
		if _, silent := errors.AsType[group.Unanswered](err); silent {
			down = append(down, id)
		}
	}
	failure := errNowhere
	if len(down) > 0 {
		failure = d.Pool.Unreachable(down)
	}
	for _, b := range wanted {
		b.Err = cmp.Or(ctx.Err(), failure)
	}
}

// fetchFrom returns the blobs that a replica has not given.
func (s *Supply) fetchFrom(ctx context.Context, g *group.Group, id roster.ID, stall time.Duration, wanted []blob) (rest []blob, err error) {
	for len(wanted) > 0 {
		var some []blob
		some, wanted = nextCall(wanted)
		wants, targets := make([]*peerwire.Want, len(some)), make([][]byte, len(some))
		for i, b := range some {
			if wants[i] = (&peerwire.Want{Content: b.Content.Append(nil), Offset: b.Offset}); b.node {
				wants[i].Node = b.hash[:]
			}
		}
		err := g.Call(ctx, id, stall, func(c *link.Client) error {
			began, bytes := time.Now(), 0
			lengths, err := c.Blobs(ctx, wants)
			if err != nil {
				return err
			} else if len(lengths) != len(some) {
				return errors.New("it has answered for other blobs than it was asked")
			}
			for i, length := range lengths {
				if length < 0 || int(length) > len(some[i].Dst) {
					return errors.New("a blob is too long")
				}
				targets[i], bytes = some[i].Dst[:length], bytes+int(length)
			}
			if err = c.ReceiveInto(targets); err == nil {
				g.Transferred(id, bytes, time.Since(began))
			}
			return err
		})
		if err != nil {
			return slices.Concat(rest, some, wanted), err
		}
		for i, b := range some {
			if !b.node && len(targets[i]) != len(b.Dst) || len(targets[i]) == 0 || object.Sum(targets[i]) != b.hash {
				rest = append(rest, b)
				continue
			}
			b.Dst = targets[i]
			s.mu.Lock()
			s.favourite = id
			s.mu.Unlock()
		}
	}
	return rest, nil
}
