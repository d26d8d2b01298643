package anzere

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/power"
)

const (
	// One order copies up to so many contents, or bytes. Orders are given for up to orderFor before the next plan.
	orderItems, orderBytes = 1024, 32 << 20
	orderFor               = 30 * time.Second
	// orderStall covers an offer's command, and the largest file on a slow link. A device that has gone fails sooner.
	orderStall = 24 * time.Hour
	// The subjects of the coordinator's troubles.
	planning, placePrefix = "planning", "place "
)

// fit reports whether a replica may coordinate: it is a full member that sees every file, and is not weak.
func (r *replica) fit(id group.ID) bool {
	left := r.g.Standing(id).State.Power
	if id == r.g.Self {
		left = r.Member().Device.Meter.Left()
	}
	return r.g.Roster().Full(id) && !r.g.IsWeak(id) && left == power.Mains && r.f.SeesAll(id)
}

// coordinator is the fit replica within reach that has the lowest ID, or "". Each side of a partition has its own.
func (r *replica) coordinator() group.ID {
	for _, id := range slices.Sorted(slices.Values(append(slices.Clone(r.f.Replicas()), r.g.Self))) {
		if r.g.Standing(id).Up && r.fit(id) {
			return id
		}
	}
	return ""
}

// A schedule is what decides when the next round is due.
type schedule struct {
	// seen is the state of things at the last one, and settings are this device's.
	seen, settings   string
	dueAt, calmUntil time.Time
	pause            time.Duration
	// salvaged says what has last been looked for, and when.
	salvaged   string
	salvagedAt time.Time
}

// look starts a round if anything has happened. A replica that does not coordinate has a part only in a salvage.
func (r *replica) look(ctx context.Context, s *schedule) {
	r.trouble(tidying, r.tidy(ctx))
	settings, coordinator := r.Volume.Settings().Text, r.coordinator()
	if s.settings != settings {
		s.settings = settings
		r.tellAll(ctx)
	}
	if coordinator != r.g.Self {
		r.resign()
	}
	if coordinator != r.g.Self && (len(r.lost()) == 0 || !r.f.SeesAll(r.g.Self) || !r.g.Roster().Full(r.g.Self) || r.g.IsWeak(r.g.Self)) {
		s.seen = ""
		return
	}
	state := fmt.Sprint(r.f.Edition(), r.g.Roster().Digest(), coordinator, r.Member().Away())
	if time.Now().Before(s.calmUntil) || !r.asked.Swap(false) && state == s.seen && time.Now().Before(s.dueAt) {
		return
	}
	began, policies := time.Now(), r.g.Policies()
	v := r.gather(ctx, policies.Senses() && coordinator == r.g.Self, false)
	s.seen, s.dueAt = state, began.Add(map[bool]time.Duration{false: planEvery, true: senseEvery}[policies.Senses() && coordinator == r.g.Self])
	outlook, err := v.outlook(policies.Policies)
	s.calmUntil = time.Now().Add(min(idleness*time.Since(began), planEvery))
	if err = cmp.Or(policies.Unread, err); err != nil {
		r.trouble(planning, err)
		return
	}
	if r.salvage(ctx, v, outlook.Missing, s); r.coordinator() != r.g.Self {
		return
	}
	r.trouble(planning, conflictOf(outlook))
	switch done, failed := r.command(ctx, v, outlook, policies.Digest); {
	case failed:
		s.pause = min(max(s.pause*3/2, retryAfter), planEvery)
		s.dueAt = time.Now().Add(s.pause)
	case done: // an order may succeed and still not have its effect
		s.dueAt, s.calmUntil, s.pause = time.Now(), time.Now().Add(min(s.pause/8, retryAfter*4)), min(s.pause+retryAfter/4, planEvery)
	default:
		s.pause = 0
	}
}

func conflictOf(outlook *compliance.Outlook) error {
	if outlook.Conflict == 0 {
		return nil
	}
	return errors.New(outlook.Report().Impasse() + "; see harmonium policy status")
}

func isCoordinators(about string) bool {
	return about == planning || strings.HasPrefix(about, placePrefix)
}

func (r *replica) resign() {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.troubles, func(about string, _ error) bool { return isCoordinators(about) })
}

// tellAll has the replicas within reach look again. Those that miss it do so on their timers.
func (r *replica) tellAll(ctx context.Context) {
	ids := slices.DeleteFunc(slices.Clone(r.f.Replicas()), func(id group.ID) bool { return !r.g.Standing(id).Up })
	r.replan()
	r.g.Each(len(ids), func(i int) { _, _ = r.g.Errand(ctx, ids[i], link.Stall, peerwire.Errand_REPLAN, nil) })
}

// A task is the orders for one source.
type task struct {
	source
	orders []*peerwire.Order
}

// command gives the orders that can be carried out now, each replica's in turn and the replicas side by side.
func (r *replica) command(ctx context.Context, v *view, outlook *compliance.Outlook, policies int64) (done, failed bool) {
	tasks := map[group.ID][]task{}
	for d, steps := range outlook.Steps(v.whole) {
		for _, t := range v.tasksAt(v.sources[d], steps, !steps.Wanted && v.whole) {
			tasks[t.steward] = append(tasks[t.steward], t)
		}
	}
	stewards, began := slices.Collect(maps.Keys(tasks)), time.Now()
	failures := make([]map[string]error, len(stewards))
	r.g.Each(len(stewards), func(i int) {
		failures[i] = map[string]error{}
		for n, more := 0, true; more && (n == 0 || time.Since(began) < orderFor) && r.g.Policies().Digest == policies; n++ {
			more = false
			for _, t := range tasks[stewards[i]] {
				if n < len(t.orders) {
					t.orders[n].Place, t.orders[n].Policies, more = t.ID, policies, true
					if _, err := r.g.Errand(ctx, t.steward, orderStall, peerwire.Errand_ORDER, wire.Encode("", t.orders[n])); err != nil {
						failures[i][t.ID] = fmt.Errorf("%s is not as planned: %w", link.Printable(t.Name), err)
					}
				}
			}
		}
	})
	r.mu.Lock()
	maps.DeleteFunc(r.troubles, func(about string, _ error) bool {
		id, isPlace := strings.CutPrefix(about, placePrefix)
		return isPlace && !slices.ContainsFunc(failures, func(some map[string]error) bool { return some[id] != nil })
	})
	r.mu.Unlock()
	for _, some := range failures {
		for id, err := range some {
			failed = true
			r.trouble(placePrefix+id, err)
		}
	}
	return len(tasks) > 0, failed
}

// tasksAt shares one place's steps among the replicas that can reach it.
func (v *view) tasksAt(sources []source, steps compliance.Steps, unwanted bool) (tasks []task) {
	usable := slices.DeleteFunc(slices.Clone(sources), func(s source) bool { return !s.usable() })
	if i := slices.IndexFunc(usable, func(s source) bool { return s.steward == s.Device }); i > 0 { // a replica keeps its own
		usable[0], usable[i] = usable[i], usable[0]
	}
	keep := make([][]uint64, len(usable))
	for i := 0; len(usable) > 0 && i < len(steps.Keep); i++ {
		at := max(0, slices.IndexFunc(usable, func(s source) bool { return hasMark(s.Have, steps.Keep[i]) }))
		keep[at] = append(keep[at], steps.Keep[i])
	}
	for i, s := range usable {
		t := task{source: s}
		theirs := func(marks []uint64) []byte {
			return encodeMarks(slices.DeleteFunc(slices.Clone(marks), func(mark uint64) bool { return !hasMark(s.Have, mark) && !hasMark(s.Promised, mark) }))
		}
		drops := &peerwire.Order{Release: theirs(steps.Release), Evict: theirs(steps.Evict), Unwanted: unwanted && (s.Acquired || strings.HasPrefix(s.URL, lenderPrefix))}
		if len(drops.Release)+len(drops.Evict) > 0 || drops.Unwanted && len(s.Promised) == 0 {
			t.orders = append(t.orders, drops)
		}
		for marks := keep[i]; len(marks) > 0; {
			order := new(peerwire.Order)
			for n, bytes := 0, int64(0); len(marks) > 0 && n < orderItems && bytes < orderBytes; n, marks = n+1, marks[1:] {
				content := v.contents()[marks[0]]
				order.Keep, bytes = content.Append(order.Keep), bytes+content.Size
			}
			t.orders = append(t.orders, order)
		}
		if len(t.orders) > 0 {
			tasks = append(tasks, t)
		}
	}
	return tasks
}

// hasMark searches a list, which is in order.
func hasMark(encoded []byte, mark uint64) bool {
	_, found := sort.Find(len(encoded)/8, func(i int) int { return cmp.Compare(mark, binary.LittleEndian.Uint64(encoded[8*i:])) })
	return found
}
