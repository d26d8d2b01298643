package consensus

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strconv"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/harmonium-fs/harmonium/replicate/internal/journal"
)

const entryPrefix, stablePrefix = "entry/", "stable/"

// store implements raft.LogStore and raft.StableStore.
type store struct {
	*journal.DB
	mu          sync.Mutex
	first, last uint64
}

func openStore(dir string) (*store, error) {
	db, err := journal.Open(dir)
	if err != nil {
		return nil, err
	}
	s, batch := &store{DB: db}, db.NewBatch()
	for key := range batch.All(entryPrefix) {
		s.last, _ = strconv.ParseUint(key, 16, 64)
		s.first = cmp.Or(s.first, s.last)
	}
	if batch.Err != nil {
		db.Close()
	}
	return s, batch.Err
}

func entryKey(index uint64) string { return fmt.Sprintf("%s%016x", entryPrefix, index) }

func (s *store) FirstIndex() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.first, nil
}

func (s *store) LastIndex() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.last, nil
}

func (s *store) GetLog(index uint64, entry *raft.Log) error {
	if data := s.DB.Get(entryKey(index)); data != nil {
		*entry = raft.Log{}
		return json.Unmarshal(data, entry)
	}
	return raft.ErrLogNotFound
}

func (s *store) StoreLog(entry *raft.Log) error { return s.StoreLogs([]*raft.Log{entry}) }

func (s *store) StoreLogs(entries []*raft.Log) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.NewBatch()
	for _, entry := range entries {
		data, err := json.Marshal(entry)
		if err != nil {
			return err
		}
		batch.Put(entryKey(entry.Index), data)
	}
	err := batch.Commit()
	if err == nil && len(entries) > 0 {
		s.first, s.last = cmp.Or(s.first, entries[0].Index), max(s.last, entries[len(entries)-1].Index)
	}
	return err
}

// DeleteRange is asked for the start of the log, or for its end.
func (s *store) DeleteRange(from, to uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	batch := s.NewBatch()
	for index := max(from, s.first); index <= min(to, s.last); index++ {
		batch.Put(entryKey(index), nil)
	}
	switch err := batch.Commit(); {
	case err != nil:
		return err
	case from <= s.first && to >= s.last:
		s.first, s.last = 0, 0
	case from <= s.first:
		s.first = max(s.first, to+1)
	default:
		s.last = min(s.last, from-1)
	}
	return nil
}

// IsMonotonic implements raft.MonotonicLogStore, so that the log never has a gap.
func (*store) IsMonotonic() bool { return true }

func (s *store) Set(key, value []byte) error {
	batch := s.NewBatch()
	batch.Put(stablePrefix+string(key), append([]byte{}, value...))
	return batch.Commit()
}

func (s *store) Get(key []byte) ([]byte, error) { return s.DB.Get(stablePrefix + string(key)), nil }

func (s *store) SetUint64(key []byte, value uint64) error {
	return s.Set(key, strconv.AppendUint(nil, value, 10))
}

func (s *store) GetUint64(key []byte) (uint64, error) {
	return strconv.ParseUint(cmp.Or(string(s.DB.Get(stablePrefix+string(key))), "0"), 10, 64)
}
