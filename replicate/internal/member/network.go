package member

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/p2p"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// network implements group.Network.
type network struct{ host *p2p.Host }

func (n network) Dial(ctx context.Context, id group.ID) (link.Stream, error) {
	return n.host.Dial(ctx, roster.KeyOf(id))
}

func (n network) Drop(id group.ID) { n.host.Drop(roster.KeyOf(id)) }

func (m *Member) addresses(key ed25519.PublicKey) (all []string) {
	id := roster.IDOf(key)
	if d := m.Device.Group.Roster().Member(id); d != nil {
		all = d.Card.Addresses
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.invitation.Inviter == id {
		return slices.Concat(m.invitation.Addresses, all)
	}
	return all
}

func (m *Member) relays() (keys []ed25519.PublicKey) {
	for _, d := range m.Device.Group.Roster().All() {
		if !d.Removed && d.Card.Relays && d.ID != m.Device.Group.Self {
			keys = append(keys, roster.KeyOf(d.ID))
		}
	}
	return keys
}

// Relayed reports whether a member is connected only through another.
func (m *Member) Relayed(id group.ID) bool { return m.host.Relayed(roster.KeyOf(id)) }

// listen does nothing once it has worked.
func (m *Member) listen() error {
	s := m.Settings()
	m.mu.Lock()
	due := !m.listening && !m.options.Passive
	m.listening = true
	m.mu.Unlock()
	if !due {
		return nil
	}
	if err := m.host.Listen(s.Listen); err != nil {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.listening = false
		return fmt.Errorf("it cannot listen on %s (%w); free that address, or give another with harmonium peer start --listen", s.Listen, err)
	}
	if s.Relay {
		m.trouble("relaying", m.host.Relay())
	}
	if s.Discover {
		m.trouble("local discovery", m.host.Discover(func(key ed25519.PublicKey) {
			if !m.Device.Group.Standing(roster.IDOf(key)).Up {
				m.RelearnSoon()
			}
		}))
	}
	return nil
}

// Announce listens, and puts what the device is in the roster, from where the next step spreads it.
func (m *Member) Announce() error {
	unheard := m.listen()
	g, s := m.Device.Group, m.Settings()
	card := &peerwire.Card{Name: s.Name, Attributes: append([]string{}, s.Attributes...), Relays: s.Relay, KeyMark: group.KeyMark(m.key), Addresses: []string{}}
	host, port, _ := net.SplitHostPort(s.Listen)
	own := m.host.Listening()
	if s.Advertise != "" {
		own = []string{s.Advertise}
	} else if ip, _ := netip.ParseAddr(host); host != "" && !ip.IsUnspecified() && port != "0" {
		own = []string{s.Listen}
	} else if d := g.Roster().Device(g.Self); len(own) == 0 && d != nil {
		own = d.Card.Addresses
	}
	card.Addresses = append(card.Addresses, own[:min(len(own), roster.MostAddresses)]...)
	if last := g.Roster().Device(g.Self); last != nil {
		m.options.Describe(m.Device, card, last.Card)
	}
	err := errors.Join(unheard, g.Describe(card, m.key[:]))
	m.trouble("networking", err)
	return err
}

// Join enters a token's group, and meets its members.
func (m *Member) Join(ctx context.Context, token group.Token) error {
	m.mu.Lock()
	m.invitation = token
	m.mu.Unlock()
	err := m.Device.Group.Join(ctx, token)
	if err == nil {
		m.Probe(ctx)
	}
	return err
}
