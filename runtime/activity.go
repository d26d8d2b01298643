package runtime

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

const (
	mostEvents  = 100
	mostSamples = 512
	// Like events count as one within each span of the clock.
	eventSpan = int64(10 * time.Second)
)

// activity is what the runtime has been doing. Its lock comes after all others.
type activity struct {
	mu    sync.Mutex
	table catalog.Table
	// history and events have the oldest first.
	history []wire.Sample
	unsaved bool
	events  []wire.Event
	totals  [wire.Happening_FAILED + 1]wire.Event

	fetches, fetchedBytes int64
	fetching              time.Duration
}

// note takes an event without its time and count.
func (a *activity) note(e wire.Event) {
	a.mu.Lock()
	defer a.mu.Unlock()
	e.At, e.Count = time.Now().UnixNano(), 1
	total := &a.totals[e.Happening]
	total.Count, total.Bytes = total.Count+1, total.Bytes+e.Bytes
	// Contraction and expansion take turns, so each goes on with its own last event.
	for i := len(a.events) - 1; i >= max(0, len(a.events)-4); i-- {
		if last := a.events[i]; last.Happening == e.Happening && last.Message == e.Message && e.At/eventSpan == last.At/eventSpan {
			e.Count, e.Bytes, a.events = last.Count+1, last.Bytes+e.Bytes, slices.Delete(a.events, i, i+1)
			break
		}
	}
	if len(a.events) == mostEvents {
		a.events = slices.Delete(a.events, 0, 1)
	}
	a.events = append(a.events, e)
}

// moved notes what a report says has become of an item, which is nil if it is new.
func (a *activity) moved(it *item, reported *wire.Item) {
	switch {
	case it == nil || it.state == state(reported.State) || reported.Damage != nil:
	case reported.State == wire.State_CONTRACTED:
		a.note(wire.Event{Happening: wire.Happening_CONTRACTED, Item: it.ID, Bytes: reported.Size})
	case reported.State == wire.State_RESIDENT && reported.Proven:
		a.note(wire.Event{Happening: wire.Happening_EXPANDED, Item: it.ID, Bytes: reported.Size})
	}
}

func (a *activity) fetched(reads []*object.Read, took time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fetches, a.fetching = a.fetches+1, a.fetching+took
	for _, read := range reads {
		if read.Err == nil {
			a.fetchedBytes += int64(len(read.Dst))
		}
	}
}

// sample passes over a change of less than a thousandth, such as saving the history makes.
func (a *activity) sample(s wire.Sample) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if n := len(a.history); n > 0 {
		near := func(a, b int64) bool { return max(a-b, b-a) <= max(a/1000, 32<<10) }
		if last := a.history[n-1]; near(last.FootprintBytes, s.FootprintBytes) && near(last.CeilingBytes, s.CeilingBytes) && (last.CeilingBytes < 0) == (s.CeilingBytes < 0) {
			return
		}
	}
	if len(a.history) >= mostSamples {
		a.history = thinned(a.history)
	}
	a.history, a.unsaved = append(a.history, s), true
}

// thinned drops the sample whose neighbours are closest together, for their age.
func thinned(history []wire.Sample) []wire.Sample {
	now := history[len(history)-1].At
	crowding := func(i int) float64 { return float64(history[i+1].At-history[i-1].At) / float64(now-history[i].At+1) }
	worst := 1
	for i := 2; i < len(history)-1; i++ {
		if crowding(i) < crowding(worst) {
			worst = i
		}
	}
	return slices.Delete(history, worst, worst+1)
}

func (a *activity) save() {
	a.mu.Lock()
	if !a.unsaved {
		a.mu.Unlock()
		return
	}
	stored := encodeHistory(a.history)
	a.unsaved = false
	a.mu.Unlock()
	a.table.Put("footprint", stored)
}

func (a *activity) load(table catalog.Table) {
	a.table = table
	for _, stored := range table.All() {
		a.history = decodeHistory(stored)
	}
}

func encodeHistory(history []wire.Sample) (stored []byte) {
	var last wire.Sample
	for _, s := range history {
		for _, step := range []int64{s.At/1e9 - last.At/1e9, s.FootprintBytes - last.FootprintBytes, s.CeilingBytes - last.CeilingBytes} {
			stored = binary.AppendVarint(stored, step)
		}
		last = s
	}
	return stored
}

// decodeHistory returns the samples before any damage.
func decodeHistory(stored []byte) (history []wire.Sample) {
	steps := bytes.NewReader(stored)
	for s := (wire.Sample{}); len(history) < mostSamples; history = append(history, s) {
		seconds, errSeconds := binary.ReadVarint(steps)
		footprint, errFootprint := binary.ReadVarint(steps)
		ceiling, errCeiling := binary.ReadVarint(steps)
		s = wire.Sample{At: s.At + seconds*1e9, FootprintBytes: s.FootprintBytes + footprint, CeilingBytes: s.CeilingBytes + ceiling}
		if errors.Join(errSeconds, errFootprint, errCeiling) != nil || s.At%1e9 != 0 { // the time has overflowed
			break
		}
	}
	return history
}

// sampleNow reports false while the footprint is not known.
func (v *volume) sampleNow() (wire.Sample, bool) {
	v.mu.Lock()
	defer v.mu.Unlock()
	s := wire.Sample{At: time.Now().UnixNano(), FootprintBytes: v.footprint(), CeilingBytes: max(0, v.ceiling())}
	if s.CeilingBytes >= unlimited {
		s.CeilingBytes = -1
	}
	return s, v.complete
}

// keepWatch samples the footprint and keeps the dashboard up, apart from the worker, which can be busy for hours.
func (v *volume) keepWatch(ctx context.Context) {
	defer v.dashboard.end()
	for more := true; more; more = wake.Sleep(ctx, idleEvery, nil) {
		if s, known := v.sampleNow(); known {
			v.activity.sample(s)
		}
		_, err := v.followDashboard()
		v.trouble("serving the dashboard", err)
	}
}

// Activity implements wire.Runtime.
func (v *volume) Activity(ctx context.Context) (*wire.Activity, error) {
	now, known := v.sampleNow()
	a := &v.activity
	a.mu.Lock()
	told := &wire.Activity{Fetches: a.fetches, FetchedBytes: a.fetchedBytes, FetchSeconds: a.fetching.Seconds()}
	for _, s := range a.history {
		told.History = append(told.History, &s)
	}
	var ids []int64
	for _, e := range slices.Backward(a.events) {
		told.Events, ids = append(told.Events, &e), append(ids, e.Item)
	}
	for happening := wire.Happening_CONTRACTED; happening <= wire.Happening_FAILED; happening++ {
		told.Totals = append(told.Totals, &wire.Event{Happening: happening, Count: a.totals[happening].Count, Bytes: a.totals[happening].Bytes})
	}
	a.mu.Unlock()
	if known {
		told.History = append(told.History, &now)
	}
	names := v.nameOf(ctx, ids...)
	for _, e := range told.Events {
		e.Name = names[e.Item]
	}
	return told, nil
}
