package p2p

import (
	"context"
	"crypto/ed25519"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
)

const (
	mostRelayed = 256
	// mostRelays bounds those that one dial tries.
	mostRelays = 8
	mostFound  = 8
	headStart  = 250 * time.Millisecond
)

// A reservation lasts as long as its connection does, and at most until renewAt.
type reservation struct {
	conn    string
	renewAt time.Time
}

func isRelayed(conn network.Conn) bool {
	_, err := conn.RemoteMultiaddr().ValueForProtocol(ma.P_CIRCUIT)
	return err == nil
}

// direct returns a connection to a device that goes through no relay, or nil.
func (h *Host) direct(id peer.ID) network.Conn {
	for _, conn := range h.swarm.ConnsToPeer(id) {
		if !isRelayed(conn) {
			return conn
		}
	}
	return nil
}

// Relayed reports whether a device is connected only through a relay.
func (h *Host) Relayed(key ed25519.PublicKey) bool {
	return len(h.swarm.ConnsToPeer(idOf(key))) > 0 && h.direct(idOf(key)) == nil
}

// Connected reports whether a device is, in either way.
func (h *Host) Connected(key ed25519.PublicKey) bool { return len(h.swarm.ConnsToPeer(idOf(key))) > 0 }

func (h *Host) routes(id peer.ID) []ma.Multiaddr {
	h.mu.Lock()
	routes := slices.Clone(h.found[id])
	h.mu.Unlock()
	for _, address := range h.Addresses(keyOf(id)) {
		if at, err := multiaddr(address); err == nil {
			routes = append(routes, at)
		}
	}
	return routes
}

// connect gives the direct way a head start. If that succeeds after a relay has, new streams take it.
func (h *Host) connect(ctx context.Context, id peer.ID) error {
	if len(h.swarm.ConnsToPeer(id)) > 0 {
		return nil
	}
	h.host.Peerstore().ClearAddrs(id)
	direct, relayed := make(chan error, 1), make(chan error, 1)
	go func() { direct <- h.try(context.WithoutCancel(ctx), id, h.routes(id)) }()
	var failure error
	for later, tries := time.After(headStart), 2; tries > 0; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case failure = <-direct:
			if tries--; failure == nil {
				return nil
			}
		case err := <-relayed:
			if tries--; err == nil {
				return nil
			}
		case <-later:
		}
		if later != nil {
			later = nil
			go func() { relayed <- h.tryRelays(ctx, id) }()
		}
	}
	return failure
}

func (h *Host) tryRelays(ctx context.Context, id peer.ID) error {
	var routes []ma.Multiaddr
	for _, via := range h.Relays() {
		if relay := idOf(via); relay != id && h.direct(relay) != nil && len(routes) < mostRelays {
			routes = append(routes, ma.StringCast("/p2p/"+relay.String()+"/p2p-circuit"))
		}
	}
	if len(routes) == 0 {
		return swarm.ErrNoAddresses
	}
	return h.try(ctx, id, routes)
}

func (h *Host) try(ctx context.Context, id peer.ID, routes []ma.Multiaddr) error {
	h.swarm.Backoff().Clear(id) // callers pace themselves
	h.host.Peerstore().AddAddrs(id, routes, peerstore.TempAddrTTL)
	ctx, cancel := context.WithTimeout(ctx, dialTimeout) // a relay's handshake would outlast the swarm's own limit
	defer cancel()
	_, err := h.swarm.DialPeer(ctx, id)
	return cause(err)
}

// Straighten tries the direct way again to each device that is connected only through a relay.
func (h *Host) Straighten(ctx context.Context) {
	for _, id := range h.swarm.Peers() {
		if h.isMember(id) && h.direct(id) == nil {
			_ = h.try(network.WithForceDirectDial(ctx, "relayed"), id, h.routes(id)) // the relay goes on serving
		}
	}
}

// acl implements relay.ACLFilter.
type acl struct{ host *Host }

func (a acl) AllowReserve(id peer.ID, _ ma.Multiaddr) bool { return a.host.isMember(id) }

func (a acl) AllowConnect(from peer.ID, _ ma.Multiaddr, to peer.ID) bool {
	return a.host.isMember(from) && a.host.isMember(to)
}

// Relay makes the host pass on the connections between members, which it cannot read.
func (h *Host) Relay() error {
	resources := relay.DefaultResources()
	resources.MaxReservations, resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = mostRelayed, mostRelayed, mostRelayed
	resources.MaxCircuits, resources.BufferSize = mostRelayed, 64<<10
	service, err := relay.New(h.host, relay.WithResources(resources), relay.WithInfiniteLimits(), relay.WithACL(acl{h}))
	if err == nil {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.closers = append(h.closers, service)
	}
	return err
}

// Reserve lets others reach the host through the relays that it is connected to.
func (h *Host) Reserve(ctx context.Context) {
	for _, via := range h.Relays() {
		id := idOf(via)
		conn := h.direct(id)
		h.mu.Lock()
		last := h.reserved[id]
		h.mu.Unlock()
		if conn == nil || last.conn == conn.ID() && time.Now().Before(last.renewAt) {
			continue
		}
		asking, cancel := context.WithTimeout(network.WithNoDial(ctx, "connected"), dialTimeout)
		next := reservation{conn.ID(), time.Now().Add(relay.DefaultResources().ReservationTTL / 2)}
		if _, err := client.Reserve(asking, h.host, peer.AddrInfo{ID: id}); err != nil {
			next.renewAt = time.Now().Add(dialTimeout)
		}
		cancel()
		h.mu.Lock()
		h.reserved[id] = next
		h.mu.Unlock()
	}
}

type notifee func(peer.AddrInfo)

func (n notifee) HandlePeerFound(info peer.AddrInfo) { n(info) }

// Discover announces the host by multicast DNS, and calls found when it has heard where a member is.
func (h *Host) Discover(found func(ed25519.PublicKey)) error {
	service := mdns.NewMdnsService(h.host, "_harmonium._udp", notifee(func(info peer.AddrInfo) {
		if h.isMember(info.ID) {
			h.mu.Lock()
			h.found[info.ID] = info.Addrs[:min(len(info.Addrs), mostFound)]
			h.mu.Unlock()
			found(keyOf(info.ID))
		}
	}))
	if err := service.Start(); err != nil {
		return err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.closers = append(h.closers, service)
	return nil
}
