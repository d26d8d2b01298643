package consensus

import (
	"encoding/json"
	"errors"
	"io"

	"github.com/hashicorp/raft"
)

// A Register is a value, and the index of the log's entry that has set it. That is 0 if none has.
type Register struct {
	Value []byte `json:"value,omitempty"`
	Index uint64 `json:"index,omitempty"`
}

// A command is an entry of the log. Without a value it only reads.
type command struct {
	Name []byte `json:"name"`
	Register
}

// registers implements raft.FSM.
type registers map[string]Register

func (r registers) Apply(entry *raft.Log) any {
	var c command
	err := json.Unmarshal(entry.Data, &c)
	swapped := err == nil && c.Value != nil && (c.Index == Whatever || c.Index == r[string(c.Name)].Index)
	if swapped {
		r[string(c.Name)] = Register{c.Value, entry.Index}
	}
	return Outcome{Register: r[string(c.Name)], Swapped: swapped}
}

func (r registers) Snapshot() (raft.FSMSnapshot, error) {
	all := make(snapshot, 0, len(r))
	for name, register := range r {
		all = append(all, command{[]byte(name), register})
	}
	return all, nil
}

func (r registers) Restore(from io.ReadCloser) error {
	defer from.Close()
	var all snapshot
	err := json.NewDecoder(from).Decode(&all)
	clear(r)
	for _, c := range all {
		r[string(c.Name)] = c.Register
	}
	return err
}

// snapshot implements raft.FSMSnapshot.
type snapshot []command

func (s snapshot) Persist(to raft.SnapshotSink) error {
	if err := json.NewEncoder(to).Encode(s); err != nil {
		return errors.Join(err, to.Cancel())
	}
	return to.Close()
}

func (snapshot) Release() {}
