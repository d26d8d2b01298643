package harmkv

import (
	"bytes"

	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/harmonium-fs/harmonium/harmkv/internal/layout"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// surveyStep is how many bytes one iterator of a survey reads, since it keeps compactions from freeing anything.
const surveyStep = 16 << 20

// needSurvey has all the large plain values found, which takes a read of the whole database. Until there is a quota
// or somebody asks, nothing needs them.
func (is *items) needSurvey() {
	is.mu.Lock()
	defer is.mu.Unlock()
	if !wake.Closed(is.surveying) {
		close(is.surveying)
	}
}

func (db *DB) survey() {
	is := db.items
	if !db.await(is.surveying) {
		return
	}
	for from, more := []byte(nil), true; more && db.ctx.Err() == nil; {
		values := db.level.NewIterator(&util.Range{Start: from}, &opt.ReadOptions{DontFillCache: true})
		for read := 0; read < surveyStep && values.Next(); read += len(values.Key()) + len(values.Value()) + 64 {
			if rec, value, _ := layout.Decode(values.Value()); len(value) >= leastItem && rec.Item == 0 && !layout.IsOwn(values.Key()) {
				is.found(layout.ProgramKey(values.Key()), len(value))
			}
		}
		if more = values.Next(); values.Error() != nil {
			db.log.Warn("some values could not be found, and stay resident", "cause", values.Error())
		}
		from = bytes.Clone(values.Key())
		values.Release()
	}
	is.mu.Lock()
	defer is.mu.Unlock()
	close(is.surveyed)
	for _, n := range is.byID {
		if !n.reported {
			is.queue(n)
		}
	}
	wake.Signal(is.changes)
}

func (is *items) found(key []byte, size int) {
	is.mu.Lock()
	defer is.mu.Unlock()
	if is.byKey[string(key)] == nil {
		is.queue(is.addLoose(key, size, 0))
	}
}
