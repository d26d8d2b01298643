package group

import (
	"bytes"
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const greetingStall = 5 * time.Second

// KeyMark is what a card shows of a volume's key.
func KeyMark(key *object.Key) []byte {
	mark := key.Derive("mark", "")
	return mark[:8]
}

// Greet sends a keep-alive. When it returns without error, the two devices have each other's news.
func (g *Group) Greet(ctx context.Context, id ID) (peerwire.State, error) {
	var state *peerwire.State
	var took time.Duration
	greet := func() error {
		return g.Call(ctx, id, greetingStall, func(c *link.Client) (err error) {
			own, began := g.state(id), g.Now()
			state, err = c.Greet(ctx, own)
			took = g.Now().Sub(began)
			return err
		})
	}
	err := greet()
	if err == nil && g.differs(id, state.Roster) {
		if err = g.exchange(ctx, id); err == nil {
			err = greet() // the news may have changed its state
		}
	}
	var key []byte
	g.with(id, func(p *peer) {
		if p.Greeted++; err != nil {
			return
		}
		p.Answered, p.State, p.HeardAt, p.Latency, p.Back = p.Answered+1, *state, g.Now(), smooth(p.Latency, took), false
		if r := g.Roster(); !p.entrusted && id != g.Self && r.Full(id) && r.Full(g.Self) {
			key = g.volumeKey
		}
	})
	if err != nil {
		return peerwire.State{}, err
	}
	if key != nil && g.Call(ctx, id, greetingStall, func(c *link.Client) error { return c.Entrust(ctx, key) }) == nil {
		g.with(id, func(p *peer) { p.entrusted = true })
	}
	return *state, nil
}

// Behind reports whether a member that is up may lack some news.
func (g *Group) Behind(id ID) bool {
	s := g.Standing(id)
	return s.Up && g.differs(id, s.State.Roster)
}

// differs is false for rosters that an exchange has failed to make equal, since another would too.
func (g *Group) differs(id ID, news int64) (differs bool) {
	own := g.Roster().Digest()
	g.with(id, func(p *peer) { differs = news != own && p.exchanged != [2]int64{own, news} })
	return differs
}

func (g *Group) state(to ID) *peerwire.State {
	state := g.State(to)
	state.Roster = g.Roster().Digest()
	return state
}

func (g *Group) exchange(ctx context.Context, id ID) error {
	var theirs []*peerwire.Signed
	sent := g.Roster()
	err := g.call(ctx, id, link.Stall, func(c *link.Client) (err error) {
		theirs, err = c.Exchange(ctx, sent.Statements())
		return err
	})
	if err == nil {
		err = g.merge(id, theirs)
	}
	if err == nil {
		g.with(id, func(p *peer) { p.exchanged = [2]int64{sent.Digest(), roster.DigestOf(theirs)} })
	}
	return err
}

// Announce gives the roster to every member that can be reached.
func (g *Group) Announce(ctx context.Context) {
	others := g.Others()
	g.Each(len(others), func(i int) { _ = g.exchange(ctx, others[i]) }) // the others hear of it from those
}

func (g *Group) merge(from ID, statements []*peerwire.Signed) error {
	return g.amend(func(r *roster.Roster) (*roster.Roster, error) { return r.Merge(statements, r.Full(from)), nil }, unchanged)
}

// Admit fails unless a device is a member, or this very device.
func (g *Group) Admit(id ID) error {
	switch d := g.Roster().Device(id); {
	case id == g.Self:
	case d == nil:
		return link.ErrStranger
	case d.Removed:
		return link.ErrRemoved
	}
	return nil
}

// Exchanged answers an exchange. A device that is not a member then learns nothing.
func (g *Group) Exchanged(caller ID, statements []*peerwire.Signed) ([]*peerwire.Signed, error) {
	if err := g.merge(caller, statements); err != nil {
		return nil, err
	} else if err := g.Admit(caller); err != nil {
		return nil, err
	}
	return g.Roster().Statements(), nil
}

// Greeted answers a keep-alive.
func (g *Group) Greeted(caller ID, state *peerwire.State) *peerwire.State {
	back := false
	g.with(caller, func(p *peer) {
		if back = !p.Up && caller != g.Self; state != nil {
			p.Up, p.Back, p.Cause, p.State, p.HeardAt = true, p.Back || back, nil, *state, g.Now()
		}
	})
	if back {
		g.Changed()
	}
	return g.state(caller)
}

func (g *Group) betweenFull(caller ID) error {
	if r := g.Roster(); !r.Full(caller) || !r.Full(g.Self) {
		return link.Refusef("only full members have keys")
	}
	return nil
}

// Entrusted keeps a full member's volume key, for the day that it is lost.
func (g *Group) Entrusted(caller ID, key []byte) error {
	g.saving.Lock()
	defer g.saving.Unlock()
	if err := g.betweenFull(caller); err != nil || bytes.Equal(g.memory.Keys[caller], key) {
		return err
	} else if len(key) != len(object.Key{}) {
		return link.Refusef("that is no key")
	}
	return g.save(g.Roster(), func(m *memory) {
		if m.Keys == nil {
			m.Keys = map[ID][]byte{}
		}
		m.Keys[caller] = key
	})
}

// KeyFor gives a full member the volume key of a device, if this one has it.
func (g *Group) KeyFor(caller, device ID) ([]byte, error) {
	g.saving.Lock()
	defer g.saving.Unlock()
	if err := g.betweenFull(caller); err != nil {
		return nil, err
	}
	return append([]byte{}, g.memory.Keys[device]...), nil
}

// FindKey asks the full members that are up for a device's volume key. It returns nil if none has it.
func (g *Group) FindKey(ctx context.Context, device ID) *object.Key {
	for _, id := range append([]ID{g.Self}, g.Others()...) {
		var key []byte
		if g.Roster().Full(id) && g.Standing(id).Up && g.Call(ctx, id, greetingStall, func(c *link.Client) (err error) {
			key, err = c.KeyOf(ctx, device)
			return err
		}) == nil && len(key) == len(object.Key{}) && bytes.Equal(KeyMark((*object.Key)(key)), g.Roster().Device(device).Card.KeyMark) {
			return (*object.Key)(key)
		}
	}
	return nil
}
