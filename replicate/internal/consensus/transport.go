package consensus

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/hashicorp/raft"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const stall = 5 * time.Second

var errNoVoter = errors.New("it is no voter of that log")

// A message has one of Raft's requests. With none, it asks whether the callee is ready to vote.
type message struct {
	Epoch    int64                        `json:"epoch"`
	Append   *raft.AppendEntriesRequest   `json:"append,omitempty"`
	Vote     *raft.RequestVoteRequest     `json:"vote,omitempty"`
	PreVote  *raft.RequestPreVoteRequest  `json:"pre_vote,omitempty"`
	Timeout  *raft.TimeoutNowRequest      `json:"timeout,omitempty"`
	Install  *raft.InstallSnapshotRequest `json:"install,omitempty"`
	Snapshot []byte                       `json:"snapshot,omitempty"`
}

// sound reports whether Raft can take it. That panics at an entry that it cannot read, and again at each start once it is stored.
func (m *message) sound() bool {
	return (m.Append == nil || !slices.ContainsFunc(m.Append.Entries, isUnreadable)) && (m.Install == nil || isConfiguration(m.Install.Configuration))
}

func isUnreadable(entry *raft.Log) bool {
	if entry != nil && entry.Type == raft.LogConfiguration {
		return !isConfiguration(entry.Data)
	}
	return entry == nil || entry.Type != raft.LogCommand && entry.Type != raft.LogNoop && entry.Type != raft.LogBarrier
}

func isConfiguration(data []byte) (is bool) {
	defer func() { is = recover() == nil }()
	raft.DecodeConfiguration(data)
	return true
}

// transport implements raft.Transport and raft.WithPreVote, as errands. An address is a device's ID.
type transport struct {
	Options
	ctx   context.Context
	stop  context.CancelFunc
	calls chan raft.RPC
}

func newTransport(o Options) *transport {
	t := &transport{Options: o, calls: make(chan raft.RPC)}
	t.ctx, t.stop = context.WithCancel(context.Background())
	return t
}

func (t *transport) call(id group.ID, m message, response any) error {
	m.Epoch = t.Epoch
	data, err := json.Marshal(m)
	if err == nil {
		data, err = t.Group().Errand(t.ctx, id, stall, peerwire.Errand_CONSENT, data)
	}
	if err != nil {
		return err
	}
	return json.Unmarshal(data, response)
}

// Consent answers that errand.
func (l *Log) Consent(caller group.ID, request []byte) ([]byte, error) {
	var m message
	if l.raft == nil || !l.Group().Roster().Full(caller) || json.Unmarshal(request, &m) != nil || m.Epoch != l.Epoch {
		return nil, errNoVoter
	} else if !m.sound() {
		return nil, errors.New("its entries are malformed, or of a newer format")
	}
	answer := make(chan raft.RPCResponse, 1)
	call := raft.RPC{RespChan: answer, Reader: bytes.NewReader(m.Snapshot)}
	switch {
	case m.Append != nil:
		call.Command = m.Append
	case m.Vote != nil:
		call.Command = m.Vote
	case m.PreVote != nil:
		call.Command = m.PreVote
	case m.Timeout != nil:
		call.Command = m.Timeout
	case m.Install != nil:
		call.Command = m.Install
	default:
		return json.Marshal(nil)
	}
	for calls := l.transport.calls; ; calls = nil {
		select {
		case calls <- call:
		case <-l.transport.ctx.Done():
			return nil, errNoVoter
		case r := <-answer:
			if r.Error != nil {
				return nil, r.Error
			}
			return json.Marshal(r.Response)
		}
	}
}

func (t *transport) Consumer() <-chan raft.RPC        { return t.calls }
func (t *transport) LocalAddr() raft.ServerAddress    { return raft.ServerAddress(t.Group().Self) }
func (*transport) SetHeartbeatHandler(func(raft.RPC)) {}

func (*transport) EncodePeer(_ raft.ServerID, address raft.ServerAddress) []byte {
	return []byte(address)
}
func (*transport) DecodePeer(encoded []byte) raft.ServerAddress { return raft.ServerAddress(encoded) }

func (*transport) AppendEntriesPipeline(raft.ServerID, raft.ServerAddress) (raft.AppendPipeline, error) {
	return nil, raft.ErrPipelineReplicationNotSupported
}

func (t *transport) AppendEntries(id raft.ServerID, _ raft.ServerAddress, request *raft.AppendEntriesRequest, response *raft.AppendEntriesResponse) error {
	return t.call(group.ID(id), message{Append: request}, response)
}

func (t *transport) RequestVote(id raft.ServerID, _ raft.ServerAddress, request *raft.RequestVoteRequest, response *raft.RequestVoteResponse) error {
	return t.call(group.ID(id), message{Vote: request}, response)
}

func (t *transport) RequestPreVote(id raft.ServerID, _ raft.ServerAddress, request *raft.RequestPreVoteRequest, response *raft.RequestPreVoteResponse) error {
	return t.call(group.ID(id), message{PreVote: request}, response)
}

func (t *transport) TimeoutNow(id raft.ServerID, _ raft.ServerAddress, request *raft.TimeoutNowRequest, response *raft.TimeoutNowResponse) error {
	return t.call(group.ID(id), message{Timeout: request}, response)
}

func (t *transport) InstallSnapshot(id raft.ServerID, _ raft.ServerAddress, request *raft.InstallSnapshotRequest, response *raft.InstallSnapshotResponse, from io.Reader) error {
	data, err := io.ReadAll(from)
	if err != nil {
		return err
	}
	return t.call(group.ID(id), message{Install: request, Snapshot: data}, response)
}
