package anzere

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// A source is one replica's report of a place.
type source struct {
	steward group.ID
	*peerwire.Place
	// up says that the replica has just answered.
	up bool
}

func (s source) usable() bool { return s.up && !s.Away }

// A view is all that a replica without a filter knows of the group at one time.
type view struct {
	files []*cim.Version
	// contents has theirs, by their marks.
	contents func() map[uint64]object.Content
	senses   bool
	// whole says that content which is not among the files is no file's.
	whole bool
	// surveys are by replica, and fresh says which of those have just answered.
	surveys map[group.ID]*peerwire.Survey
	fresh   map[group.ID]bool
	// sources are by place, and lost are those of replicas that have been removed.
	sources  [][]source
	lost     []source
	places   []compliance.Place
	problems []string
	busy     bool
}

func (r *replica) askSurvey(ctx context.Context, id group.ID, last *peerwire.Survey, flags byte) (*peerwire.Survey, error) {
	request := append(binary.LittleEndian.AppendUint64(nil, uint64(last.Digest)), flags)
	answer, err := r.g.Errand(ctx, id, 2*link.Stall, peerwire.Errand_SURVEY, request)
	s := new(peerwire.Survey)
	if err != nil {
		return nil, err
	} else if wire.Decode(answer, s) != nil || s.Digest == last.Digest && len(s.Places) != len(last.Places) {
		return nil, errors.New("its survey is malformed")
	}
	for i := 0; s.Digest == last.Digest && i < len(s.Places); i++ {
		s.Places[i].Have, s.Places[i].Promised = last.Places[i].Have, last.Places[i].Promised
	}
	for place, ms := range last.Latency {
		if _, measured := s.Latency[place]; !measured && s.Latency != nil {
			s.Latency[place] = ms
		}
	}
	return s, nil
}

// gather lists the files before the copies, so that a file is never taken to have none for being new.
func (r *replica) gather(ctx context.Context, sense, audit bool) *view {
	r.surveying.Lock()
	defer r.surveying.Unlock()
	v := &view{surveys: map[group.ID]*peerwire.Survey{}, fresh: map[group.ID]bool{}}
	v.files, v.whole = r.f.Catalog(ctx)
	v.contents, v.senses = sync.OnceValue(v.index), sense
	ids := append(slices.Clone(r.f.Replicas()), r.g.Self)
	slices.Sort(ids)
	last, fresh, failures := make([]*peerwire.Survey, len(ids)), make([]*peerwire.Survey, len(ids)), make([]error, len(ids))
	for i, id := range ids {
		last[i] = r.lastSurvey(id)
	}
	r.g.Each(len(ids), func(i int) {
		if r.g.Standing(ids[i]).Up {
			fresh[i], failures[i] = r.askSurvey(ctx, ids[i], last[i], map[bool]byte{true: withLatency}[sense]|map[bool]byte{true: withAudit}[audit])
		}
	})
	for i, id := range ids {
		if v.surveys[id], v.fresh[id] = cmp.Or(fresh[i], last[i]), fresh[i] != nil; v.fresh[id] {
			s := fresh[i]
			r.remember(id, s)
			v.busy = v.busy || s.Busy
			for _, problem := range s.Problems {
				v.problems = append(v.problems, r.g.Name(id)+": "+link.Printable(problem))
			}
		} else if failures[i] != nil && r.g.Standing(id).Up {
			v.problems = append(v.problems, fmt.Sprintf("%s does not say what it has: %v", r.g.Name(id), failures[i]))
		}
		for _, p := range v.surveys[id].Places {
			if r.g.Roster().Member(id) != nil && (p.Device == "" || r.g.Roster().Member(p.Device) != nil) {
				v.add(source{id, p, fresh[i] != nil})
			}
		}
	}
	for _, p := range r.lenders() {
		v.add(source{r.g.Self, p, true})
	}
	v.lost = r.lost()
	r.passOn(ctx, v)
	for _, sources := range v.sources {
		v.places = append(v.places, r.merge(sources, v))
	}
	r.noteHazards(v)
	return v
}

// noteHazards tells of what no plan can mend.
func (r *replica) noteHazards(v *view) {
	declared := func(s source) []string {
		return slices.Sorted(slices.Values(slices.DeleteFunc(slices.Clone(s.Attributes), func(a string) bool { return strings.HasPrefix(a, config.Name+"=") })))
	}
	for d, sources := range v.sources {
		p, first := v.places[d], sources[0]
		if i := slices.IndexFunc(sources, func(s source) bool { return s.Device == "" && !slices.Equal(declared(s), declared(first)) }); i >= 0 {
			v.problems = append(v.problems, fmt.Sprintf("%s and %s give %s different attributes, and each follows a \"none\" by its own; make them the same with harmonium remote add --attr",
				r.g.Name(first.steward), r.g.Name(sources[i].steward), p.Name))
		}
		if p.Acquired && p.Away && first.up {
			v.problems = append(v.problems, fmt.Sprintf("%s is rented, and cannot be given back while it is out of reach; if it is a device that is gone, remove it with --lost", p.Name))
		}
	}
	for _, s := range v.lost {
		if len(s.Promised) > 0 {
			v.problems = append(v.problems, link.Printable(fmt.Sprintf("what the lost %s has put at %s is still there, beyond any policy; once no file is missing, delete the directory %s there and run harmonium peer remove --lost --release",
				r.g.Name(s.steward), s.Name, s.Directory)))
		}
	}
}

func (v *view) add(s source) {
	if i := slices.IndexFunc(v.sources, func(known []source) bool { return known[0].ID == s.ID }); i >= 0 {
		v.sources[i] = append(v.sources[i], s)
	} else {
		v.sources = append(v.sources, []source{s})
	}
}

// merge makes one place of what some replicas say of it.
func (r *replica) merge(sources []source, v *view) compliance.Place {
	first := sources[0]
	p := compliance.Place{Name: link.Printable(first.Name), PolicyOnly: true, Incidental: first.ID == config.Peers}
	p.Offer, p.Acquired, p.Fee, p.Away = first.Offer, first.Acquired, first.Fee, !slices.ContainsFunc(sources, source.usable)
	attributes := map[string]string{}
	for _, s := range sources {
		p.Have, p.Promised = append(p.Have, decodeMarks(s.Have)...), append(p.Promised, decodeMarks(s.Promised)...)
		p.Room, p.PolicyOnly = max(p.Room, s.Room), p.PolicyOnly && s.PolicyOnly
		for _, attribute := range s.Attributes {
			key, _, _ := strings.Cut(attribute, "=")
			attributes[key] = link.Printable(attribute)
		}
	}
	if s := r.g.Standing(first.Device); first.Device != "" && !first.Offer {
		free := s.State.Free
		if first.Device == r.g.Self {
			_, _, _, free = r.Volume.Room()
		}
		for i := 0; v.senses && i < len(p.Promised); i++ { // or a policy would flee from its own copies
			free += v.contents()[p.Promised[i]].Size
		}
		attributes[rule.Free] = fmt.Sprint(rule.Free, "=", free)
		if i := slices.IndexFunc(sources, func(s source) bool { return s.steward == first.Device }); i >= 0 {
			p.Room = sources[i].Room
		} else if !s.HeardAt.IsZero() {
			p.Room = s.State.Lends
		}
	}
	for _, id := range append(r.g.Others(), r.g.Self) {
		if ms, known := v.latency(first, id, r.g.Name(id)); known {
			key := rule.Latency + "." + r.g.Name(id)
			attributes[key] = fmt.Sprintf("%s=%.1f", key, ms)
		}
	}
	p.Attributes = slices.Sorted(maps.Values(attributes))
	return p
}

// latency is as declared, or else as either end has measured it.
func (v *view) latency(s source, to group.ID, name string) (ms float64, known bool) {
	if ms, known = s.Latency[name]; known || s.Device == to {
		return ms, true
	}
	for _, ends := range [][2]string{{to, s.ID}, {to, s.Device}, {s.Device, to}} {
		if v.surveys[ends[0]] != nil && !known {
			ms, known = v.surveys[ends[0]].Latency[ends[1]]
		}
	}
	return ms, known
}

func (v *view) outlook(policies *config.Policies) (*compliance.Outlook, error) {
	now := time.Now()
	return compliance.Survey(policies, v.places, func(yield func(uint64, *rule.Subject) bool) {
		for _, file := range v.files {
			s := file.Subject()
			if s.Now = now; !yield(holds.Mark(file.Content()), s) {
				return
			}
		}
	})
}

func (v *view) index() map[uint64]object.Content {
	contents := make(map[uint64]object.Content, len(v.files))
	for _, file := range v.files {
		contents[holds.Mark(file.Content())] = file.Content()
	}
	return contents
}
