package p2p

import (
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// A stranger must be heard, since it may have a token or an admission that has not arrived here yet. But it has only
// so long to show that, on so many streams, among so many strangers.
const (
	strangerTime    = 10 * time.Second
	strangerStreams = 4
	mostStrangers   = 16
)

// guard implements connmgr.ConnectionGater.
type guard struct{ host *Host }

func (*guard) InterceptPeerDial(peer.ID) bool               { return true }
func (*guard) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return true }
func (*guard) InterceptAccept(network.ConnMultiaddrs) bool  { return true }

func (*guard) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }

func (g *guard) InterceptSecured(direction network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	if direction == network.DirOutbound || g.host.isMember(id) {
		return true
	}
	strangers := 0
	for _, conn := range g.host.swarm.Conns() {
		if !g.host.isMember(conn.RemotePeer()) {
			strangers++
		}
	}
	return keyOf(id) != nil && strangers < mostStrangers
}

func (g *guard) connected(_ network.Network, conn network.Conn) {
	if !g.host.isMember(conn.RemotePeer()) {
		time.AfterFunc(strangerTime, func() {
			if !conn.IsClosed() && !g.host.isMember(conn.RemotePeer()) {
				_ = conn.Close()
			}
		})
	}
}
