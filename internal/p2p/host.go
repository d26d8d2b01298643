// Package p2p is a libp2p host of only the parts that a group needs: TCP, TLS, yamux and relays. It contacts no address
// that it is not given.
package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/sec"
	blankhost "github.com/libp2p/go-libp2p/p2p/host/blank"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/host/peerstore/pstoremem"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/multiformats/go-multistream"
)

const (
	protocol    = "/harmonium/peer/1"
	dialTimeout = 4 * time.Second
	// mostStreams bounds those that another device opens on one connection.
	mostStreams = 64
	// firstWindow is how much a new stream may send before it hears back.
	firstWindow = 2 << 20
)

// Stream is one of the protocol. Closing it ends it both ways at once.
type Stream struct{ network.Stream }

// Close implements io.Closer.
func (s Stream) Close() error { return s.Reset() }

// Options are what a host works with.
type Options struct {
	Key ed25519.PrivateKey
	// Member reports whether a device may stay connected, and be relayed.
	Member func(ed25519.PublicKey) bool
	// Addresses returns where a device is, each as HOST:PORT, and Relays the devices that might lead to it.
	Addresses func(ed25519.PublicKey) []string
	Relays    func() []ed25519.PublicKey
	// Serve has a stream until it returns.
	Serve func(caller ed25519.PublicKey, stream Stream)
	// Untuned leaves libp2p's buffers as they come, for a benchmark to compare with.
	Untuned bool
}

// Host is safe for concurrent use.
type Host struct {
	Options
	host  host.Host
	swarm *swarm.Swarm
	guard *guard

	mu      sync.Mutex
	closers []io.Closer
	// found has the addresses that local discovery has given, and reserved when each relay is to be asked again.
	found    map[peer.ID][]ma.Multiaddr
	reserved map[peer.ID]reservation
	serving  sync.WaitGroup
	closed   bool
}

// New returns a host that does not listen yet.
func New(o Options) (*Host, error) {
	key, err := crypto.UnmarshalEd25519PrivateKey(o.Key)
	if err != nil {
		return nil, err
	}
	self := idOf(o.Key.Public().(ed25519.PublicKey))
	peers, err := pstoremem.NewPeerstore()
	if err != nil {
		return nil, err
	}
	h := &Host{Options: o, found: map[peer.ID][]ma.Multiaddr{}, reserved: map[peer.ID]reservation{}, closers: []io.Closer{peers}}
	h.guard = &guard{host: h}
	if err = errors.Join(peers.AddPrivKey(self, key), peers.AddPubKey(self, key.GetPublic())); err == nil {
		h.swarm, err = swarm.NewSwarm(self, peers, eventbus.NewBus(), swarm.WithDialTimeout(dialTimeout), swarm.WithDialTimeoutLocal(dialTimeout),
			swarm.WithResourceManager(&network.NullResourceManager{}), swarm.WithUDPBlackHoleSuccessCounter(nil), swarm.WithIPv6BlackHoleSuccessCounter(nil))
	}
	if err == nil {
		h.host = blankhost.NewBlankHost(h.swarm)
		h.swarm.SetStreamHandler(h.negotiate)
		h.swarm.Notify(&network.NotifyBundle{ConnectedF: h.guard.connected})
		h.host.SetStreamHandler(protocol, h.serve)
		err = h.addTransports(key)
	}
	if err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

func (h *Host) addTransports(key crypto.PrivKey) error {
	muxer := *yamux.DefaultTransport
	muxer.MaxIncomingStreams, muxer.KeepAliveInterval = mostStreams, time.Minute
	muxers := []upgrader.StreamMuxer{{ID: yamux.ID, Muxer: &muxer}}
	var security sec.SecureTransport
	security, err := libp2ptls.New(libp2ptls.ID, key, muxers)
	if err != nil {
		return err
	}
	if !h.Untuned {
		security, muxer.MaxMessageSize, muxer.InitialStreamWindowSize = batching{security}, batchBytes, firstWindow
	}
	upgrade, err := upgrader.New([]sec.SecureTransport{security}, muxers, nil, nil, h.guard, upgrader.WithAcceptTimeout(strangerTime))
	if err != nil {
		return err
	}
	transport, err := tcp.NewTCPTransport(upgrade, nil, nil, tcp.DisableReuseport(), tcp.WithConnectionTimeout(dialTimeout)) // or two could share a port
	if err != nil {
		return err
	}
	return errors.Join(h.swarm.AddTransport(transport), client.AddTransport(h.host, upgrade))
}

func idOf(key ed25519.PublicKey) peer.ID {
	public, _ := crypto.UnmarshalEd25519PublicKey(key) // neither fails for 32 bytes
	id, _ := peer.IDFromPublicKey(public)
	return id
}

// keyOf returns nil for a key of another kind.
func keyOf(id peer.ID) ed25519.PublicKey {
	public, err := id.ExtractPublicKey()
	if err != nil || public.Type() != crypto.Ed25519 {
		return nil
	}
	raw, _ := public.Raw()
	return raw
}

func (h *Host) isMember(id peer.ID) bool { return keyOf(id) != nil && h.Member(keyOf(id)) }

// negotiate bounds the time that a stream takes to name its protocol. A stranger has only one to choose from.
func (h *Host) negotiate(s network.Stream) {
	_ = s.SetDeadline(time.Now().Add(strangerTime))
	name, handle, err := h.host.Mux().Negotiate(s)
	if err != nil || name != protocol && !h.isMember(s.Conn().RemotePeer()) || s.SetProtocol(name) != nil {
		_ = s.Reset()
		return
	}
	_ = s.SetDeadline(time.Time{})
	_ = handle(name, s)
}

func (h *Host) serve(s network.Stream) {
	caller := s.Conn().RemotePeer()
	h.mu.Lock()
	ok := !h.closed && keyOf(caller) != nil && (h.isMember(caller) || len(s.Conn().GetStreams()) <= strangerStreams)
	if ok {
		h.serving.Add(1)
		defer h.serving.Done()
	}
	h.mu.Unlock()
	if ok {
		h.Serve(keyOf(caller), Stream{s})
	}
	_ = s.Reset()
}

func multiaddr(address string) (ma.Multiaddr, error) {
	name, port, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	kind := "dns"
	if ip, err := netip.ParseAddr(name); err == nil && ip.Is4() {
		kind = "ip4"
	} else if err == nil {
		kind = "ip6"
	}
	return ma.NewMultiaddr("/" + kind + "/" + name + "/tcp/" + port)
}

// Listen takes a HOST:PORT.
func (h *Host) Listen(address string) error {
	resolved, err := net.ResolveTCPAddr("tcp", address)
	if err != nil {
		return err
	}
	if resolved.IP == nil {
		resolved.IP = net.IPv4zero
	}
	at, err := manet.FromNetAddr(resolved)
	if err == nil {
		err = h.swarm.AddListenAddr(at)
	}
	return cause(err)
}

// Listening returns where the host listens now. Loopback is left out, unless there is nothing else.
func (h *Host) Listening() (addresses []string) {
	all, _ := h.swarm.InterfaceListenAddresses()
	all = slices.DeleteFunc(slices.Clone(all), func(at ma.Multiaddr) bool { return !manet.IsThinWaist(at) || manet.IsIP6LinkLocal(at) })
	if outer := slices.DeleteFunc(slices.Clone(all), manet.IsIPLoopback); len(outer) > 0 {
		all = outer
	}
	for _, at := range all {
		if address, err := manet.ToNetAddr(at); err == nil {
			addresses = append(addresses, address.String())
		}
	}
	slices.Sort(addresses)
	return addresses
}

// cause leaves of a failure what a user can act on.
func cause(err error) error {
	if dial, ok := errors.AsType[*swarm.DialError](err); ok && len(dial.DialErrors) > 0 {
		err = dial.DialErrors[0].Cause
	}
	if op, ok := errors.AsType[*net.OpError](err); ok {
		err = op.Err
	}
	if _, ok := errors.AsType[sec.ErrPeerIDMismatch](err); ok {
		return errors.New("another device answers at its address")
	} else if errors.Is(err, context.DeadlineExceeded) {
		return fmt.Errorf("no answer for %v", dialTimeout)
	} else if errors.Is(err, swarm.ErrNoAddresses) {
		return errors.New("its address is not known")
	}
	return err
}

// Dial opens a stream to a device, directly if it can and otherwise through a relay.
func (h *Host) Dial(ctx context.Context, key ed25519.PublicKey) (Stream, error) {
	id := idOf(key)
	if err := h.connect(ctx, id); err != nil {
		return Stream{}, err
	}
	ctx, cancel := context.WithTimeout(network.WithNoDial(ctx, "connected"), dialTimeout)
	defer cancel()
	s, err := h.swarm.NewStream(ctx, id)
	if err != nil {
		return Stream{}, cause(err)
	}
	// The host's own NewStream would wait for the other side's answer without a limit.
	intact := context.AfterFunc(ctx, func() { _ = s.Reset() })
	if err = multistream.SelectProtoOrFail(protocol, s); !intact() || err != nil {
		if _ = s.Reset(); errors.Is(err, multistream.ErrNotSupported[string]{}) {
			return Stream{}, errors.New("it does not speak " + protocol + "; upgrade harmonium on the device that has the older one")
		}
		return Stream{}, cause(cmp.Or(ctx.Err(), err))
	}
	return Stream{s}, nil
}

// Drop ends the connections to a device.
func (h *Host) Drop(key ed25519.PublicKey) { _ = h.swarm.ClosePeer(idOf(key)) }

// Close returns when no stream is being served.
func (h *Host) Close() {
	h.mu.Lock()
	closers := h.closers
	h.closers, h.closed = nil, true
	h.mu.Unlock()
	for _, closer := range slices.Backward(closers) {
		_ = closer.Close()
	}
	if h.swarm != nil {
		_ = h.swarm.Close()
	}
	h.serving.Wait()
}
