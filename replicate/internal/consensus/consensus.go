// Package consensus is a register for each of some names, which a majority of voters keep through hashicorp/raft.
// Reads go through the log too, so they rest on no clock.
package consensus

import (
	"errors"
	"io"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
)

const (
	// timeout is Raft's for a heartbeat, an election and a leader's lease. It suits links of up to some hundred milliseconds.
	timeout = 1500 * time.Millisecond
	// A request looks for a leader for patience, and for only briefly if one has just failed. Each try may take tryFor.
	patience, briefly, tryFor = 10 * time.Second, time.Second, 2500 * time.Millisecond
	// Whatever is a Swap's index if it is to succeed in any case.
	Whatever = math.MaxUint64
)

// Options are what a log works with.
type Options struct {
	Group func() *group.Group
	Epoch int64
	// Dir has the state of a voter. It is empty on any other device, which only asks.
	Dir string
	// Founders is set the first time that one of them opens the log, and never again: a device that had lost its state
	// could otherwise found it a second time.
	Founders []group.ID
}

// Log is safe for concurrent use.
type Log struct {
	Options
	raft      *raft.Raft
	store     *store
	transport *transport
	// leader has last answered, and failedAt is when a request last found none.
	leader   atomic.Pointer[group.ID]
	failedAt atomic.Int64
}

// Open makes no call by itself, but a voter soon does.
func Open(o Options) (_ *Log, err error) {
	l := &Log{Options: o}
	if l.leader.Store(new(group.ID)); o.Dir == "" {
		return l, nil
	} else if l.store, err = openStore(o.Dir); err != nil {
		return nil, err
	}
	c := raft.DefaultConfig()
	c.LocalID, c.LogOutput, c.ShutdownOnRemove, c.NoLegacyTelemetry = raft.ServerID(o.Group().Self), io.Discard, false, true
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout, c.CommitTimeout = timeout, timeout, timeout, timeout
	c.SnapshotThreshold, c.TrailingLogs = 1024, 256
	l.transport = newTransport(o)
	snapshots, err := raft.NewFileSnapshotStore(o.Dir, 1, io.Discard)
	if err == nil && o.Founders != nil {
		var founders raft.Configuration
		for _, id := range o.Founders {
			founders.Servers = append(founders.Servers, raft.Server{ID: raft.ServerID(id), Address: raft.ServerAddress(id)})
		}
		if err = raft.BootstrapCluster(c, l.store, l.store, snapshots, l.transport, founders); errors.Is(err, raft.ErrCantBootstrap) {
			err = nil
		}
	}
	if err == nil {
		l.raft, err = raft.NewRaft(c, registers{}, l.store, l.store, snapshots, l.transport)
	}
	if err != nil {
		l.store.Close()
		return nil, err
	}
	return l, nil
}

// Close ends a voter's part.
func (l *Log) Close() {
	if l.raft != nil {
		l.transport.stop()
		_ = l.raft.Shutdown().Error() // that is always nil
		l.store.Close()
	}
}

// Voters returns them as far as this device knows.
func (l *Log) Voters() (ids []group.ID) {
	if l.raft != nil {
		for _, server := range l.raft.GetConfiguration().Configuration().Servers {
			ids = append(ids, group.ID(server.ID))
		}
	}
	return ids
}

// Tend has a leader make one change toward some voters. It adds only one that is ready to vote.
func (l *Log) Tend(wanted []group.ID) {
	if l.raft == nil || l.raft.State() != raft.Leader || len(wanted) == 0 {
		return
	}
	voters := l.Voters()
	for _, id := range wanted {
		if !slices.Contains(voters, id) && l.Group().Standing(id).Up && l.transport.call(id, message{}, new(any)) == nil {
			_ = l.raft.AddVoter(raft.ServerID(id), raft.ServerAddress(id), 0, timeout).Error() // it is tried again
			return
		}
	}
	if i := slices.IndexFunc(voters, func(id group.ID) bool { return !slices.Contains(wanted, id) }); i >= 0 {
		_ = l.raft.RemoveServer(raft.ServerID(voters[i]), 0, timeout).Error() // likewise
	}
}
