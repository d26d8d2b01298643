package supply

import (
	"context"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// Name is for errors.
func (*Supply) Name() string { return "the replicas" }

// Knows is that of keeping.Keeper.
func (s *Supply) Knows(content object.Content) bool { return s.Ledger.Standing(content).Known }

// Holds is that of keeping.Keeper.
func (s *Supply) Holds(content object.Content) bool { return s.Ledger.Standing(content).Grounded() }

// Held implements replication.Replicas.
func (s *Supply) Held(content object.Content) (held, up bool) {
	holders, g := s.Ledger.Standing(content).Holders, s.Device().Group
	return len(holders) > 0, slices.ContainsFunc(holders, func(id roster.ID) bool { return g.Standing(id).Up })
}

// NewChecker is that of keeping.Keeper. Nothing that it passes is binding: only Give lets another copy go.
func (s *Supply) NewChecker(ctx context.Context, rigour object.Rigour) keeping.Checker {
	return checker{ctx, s, rigour}
}

type checker struct {
	ctx    context.Context
	supply *Supply
	rigour object.Rigour
}

func (c checker) Check(content object.Content) (copies []string, err error) {
	s := c.supply
	standing, g := s.Ledger.Standing(content), s.Device().Group
	for _, id := range standing.Holders {
		copies = append(copies, "a hold on "+g.Name(id))
	}
	switch {
	case c.rigour == object.Binding, standing.Own && len(copies) == 0 && s.Volume.Owns(content):
		return nil, object.ErrAbsent
	case len(copies) == 0 && standing.Own:
		copies = []string{"another file of this volume"}
	case len(copies) == 0:
		return nil, errNowhere
	case !standing.Own && !slices.ContainsFunc(standing.Holders, func(id roster.ID) bool { return g.Standing(id).Up }):
		// Another replica may have it, although it has not promised to.
		if err := object.ReadUpTo(c.ctx, s.Read, content, 1); err != nil {
			return nil, err
		}
	}
	if c.rigour == object.Deep {
		err = object.ReadUpTo(c.ctx, s.Read, content, content.Size)
	}
	return copies, err
}

// Give implements replication.Replicas.
func (s *Supply) Give(ctx context.Context, contents []object.Content) (given func(object.Content) bool, done func()) {
	d := s.Device()
	owners := slices.DeleteFunc(s.sources(d.Group, nil), func(id roster.ID) bool { return !d.Group.Standing(id).Up })
	holders, done := s.Ledger.Give(ctx, contents, owners, d.Terms().Holds)
	return func(content object.Content) bool { return len(holders[content]) > 0 }, done
}

// Binds implements replication.Replicas.
func (s *Supply) Binds(place string, content object.Content) bool {
	return s.Promises.Binds(place, content)
}

// Bound implements replication.Replicas.
func (s *Supply) Bound(place string) []object.Content {
	return slices.DeleteFunc(s.Promises.At(place), func(content object.Content) bool { return !s.Binds(place, content) })
}
