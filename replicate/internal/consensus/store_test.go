package consensus

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/hashicorp/raft"
)

func TestTheStoreAgreesWithRaftsOwnAcrossRestarts(t *testing.T) {
	dir, model, r := t.TempDir(), raft.NewInmemStore(), rand.New(rand.NewPCG(1, 1))
	s, err := openStore(dir)
	for step, next := 0, uint64(1); err == nil && step < 150; step++ {
		first, _ := model.FirstIndex()
		last, _ := model.LastIndex()
		switch at := first + r.Uint64N(last-first+1); {
		case last == 0 || r.IntN(2) == 0:
			next = max(last+1, map[bool]uint64{true: next + 5}[last == 0])
			entries := []*raft.Log{{Index: next, Term: uint64(step), Data: []byte{0xff}}, {Index: next + 1, Type: raft.LogNoop}}
			err = errors.Join(s.StoreLogs(entries), model.StoreLogs(entries))
		case step%3 == 0:
			err = errors.Join(s.DeleteRange(first, at), model.DeleteRange(first, at))
		case step%3 == 1:
			err = errors.Join(s.DeleteRange(at, last), model.DeleteRange(at, last))
		default:
			s.Close()
			s, err = openStore(dir)
		}
		state := func(of raft.LogStore) (text string) {
			first, _ := of.FirstIndex()
			last, _ := of.LastIndex()
			for index := range next + 3 {
				var entry raft.Log
				text += fmt.Sprintln(of.GetLog(index, &entry), entry)
			}
			return fmt.Sprint(first, last, text)
		}
		if err == nil && state(s) != state(model) {
			t.Fatalf("step %d:\n%s\n%s", step, state(s), state(model))
		}
	}
	if err != nil {
		t.Fatal(err)
	}
	s.Close()
}

func TestRegistersOutlastASnapshot(t *testing.T) {
	before, after, snapshots := registers{}, registers{"stale": {}}, raft.NewInmemSnapshotStore()
	swap := func(r registers, index, expected uint64) bool {
		data, _ := json.Marshal(command{[]byte("odd \xff"), Register{fmt.Append(nil, index), expected}})
		return r.Apply(&raft.Log{Index: index, Data: data}).(Outcome).Swapped
	}
	if !swap(before, 1, 0) || swap(before, 2, 0) {
		t.Fatal(before)
	}
	taken, _ := before.Snapshot()
	sink, _ := snapshots.Create(raft.SnapshotVersionMax, 2, 1, raft.Configuration{}, 0, nil)
	err := taken.Persist(sink)
	_, from, _ := snapshots.Open(sink.ID())
	if err = cmp.Or(err, after.Restore(from)); err != nil || len(after) != 1 || swap(after, 3, 0) || !swap(after, 4, 1) {
		t.Fatal(after, err)
	}
}
