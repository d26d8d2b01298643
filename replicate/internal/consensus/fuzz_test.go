package consensus

import (
	"bytes"
	"encoding/json"
	"io"
	"maps"
	"strings"
	"testing"

	"github.com/hashicorp/raft"
)

func TestALargeProposalIsRefused(t *testing.T) {
	largest, _ := json.Marshal(proposal{1 << 62, command{make([]byte, 4095), Register{make([]byte, 128<<10+64), Whatever}}})
	for request, want := range map[string]string{string(largest): "no voter", strings.Repeat(" ", mostProposal+1): "256 KiB"} {
		if _, err := new(Log).Propose("", []byte(request)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%d bytes: %v", len(request), err)
		}
	}
}

// FuzzRegisters restores a snapshot and applies an entry. Only a swap may change anything, and that must outlast a snapshot.
func FuzzRegisters(f *testing.F) {
	const stored = `[{"name": "YQ==", "value": "MQ==", "index": 3}, null]`
	for _, entry := range []string{`{"name": "YQ=="}`, `{"name": "YQ==", "value": "Mg==", "index": 3}`, `{"name": "/w==", "value": "Mg=="}`} {
		f.Add([]byte(stored), []byte(entry))
	}
	same := func(a, b Register) bool { return a.Index == b.Index && bytes.Equal(a.Value, b.Value) }
	f.Fuzz(func(t *testing.T, stored, entry []byte) {
		r, again := registers{}, registers{}
		if r.Restore(io.NopCloser(bytes.NewReader(stored))) != nil {
			return
		}
		before := maps.Clone(r)
		if outcome := r.Apply(&raft.Log{Index: 9, Data: entry}).(Outcome); outcome.Swapped && outcome.Index != 9 || !outcome.Swapped && !maps.EqualFunc(r, before, same) {
			t.Errorf("%v becomes %v, with %+v", before, r, outcome)
		}
		all, _ := r.Snapshot()
		stored, _ = json.Marshal(all)
		if err := again.Restore(io.NopCloser(bytes.NewReader(stored))); err != nil || !maps.EqualFunc(r, again, same) {
			t.Errorf("%v comes back as %v: %v", r, again, err)
		}
	})
}

// FuzzMessage puts a leader's entries in a log, from which Raft must then be able to start.
func FuzzMessage(f *testing.F) {
	voters := raft.EncodeConfiguration(raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}}})
	for _, entry := range []*raft.Log{{Data: []byte("{}")}, {Type: raft.LogConfiguration, Data: voters}, {Type: raft.LogConfiguration, Data: voters[:9]}, {Type: 9}, nil} {
		data, _ := json.Marshal(message{Append: &raft.AppendEntriesRequest{Entries: []*raft.Log{entry}}})
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var m message
		if json.Unmarshal(data, &m) != nil || !m.sound() || m.Append == nil {
			return
		}
		log, c := raft.NewInmemStore(), raft.DefaultConfig()
		for i, entry := range m.Append.Entries {
			entry.Index = uint64(i + 1)
		}
		c.LocalID, c.LogOutput = "b", io.Discard
		_, transport := raft.NewInmemTransport("b")
		if err := log.StoreLogs(m.Append.Entries); err != nil {
			t.Fatal(err)
		} else if _, err := raft.GetConfiguration(c, registers{}, log, log, raft.NewInmemSnapshotStore(), transport); err != nil {
			t.Error(err)
		}
	})
}
