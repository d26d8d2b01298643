package anzere

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/blake3"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// readings is over how many surveys a latency is the median, besides the smoothing of each greeting's.
const readings = 5

func encodeMarks(marks []uint64) []byte {
	data, _ := binary.Append([]byte{}, binary.LittleEndian, marks) // that cannot fail
	return data
}

func decodeMarks(data []byte) []uint64 {
	marks := make([]uint64, len(data)/8)
	for i := range marks {
		marks[i] = binary.LittleEndian.Uint64(data[8*i:])
	}
	return marks
}

func marksOf(contents []object.Content) []byte {
	marks := make([]uint64, len(contents))
	for i, content := range contents {
		marks[i] = holds.Mark(content)
	}
	slices.Sort(marks)
	return encodeMarks(marks)
}

// What a request for a survey can ask for: latencies, and a look at the remotes, which is otherwise had once in auditEvery.
const (
	withLatency = 1 << iota
	withAudit
)

const auditEvery, auditAtMost = time.Hour, 2 * time.Second

// audit has the remotes at which policies hold anything notice the packs that have gone.
func (r *replica) audit(ctx context.Context, asked bool) {
	since := time.Since(time.Unix(0, r.auditedAt.Load()))
	if since < auditAtMost || !asked && since < auditEvery {
		return
	}
	defer func() { r.auditedAt.Store(time.Now().UnixNano()) }()
	for _, place := range r.f.Promises.Places() {
		remote := r.open(place)
		if remote == nil || remote.Health().Writing != nil {
			continue
		}
		known := remote.Packs()
		infos, err := remote.Objects().List(ctx, remote.Directory())
		for _, info := range infos {
			delete(known, info.Name)
		}
		if err == nil && len(known) > 0 && remote.Relearn(ctx) == nil { // a failure shows in its health
			r.f.Reconsider()
		}
	}
}

// answerSurvey is given the digest that the caller has, and then a byte of those flags.
func (r *replica) answerSurvey(ctx context.Context, request []byte) ([]byte, error) {
	if len(request) != 9 {
		return nil, errors.New("the request is malformed")
	}
	r.audit(ctx, request[8]&withAudit != 0)
	s, err := r.survey(ctx, request[8]&withLatency != 0)
	if err != nil {
		return nil, err
	}
	for i := 0; s.Digest == int64(binary.LittleEndian.Uint64(request)) && i < len(s.Places); i++ {
		s.Places[i].Have, s.Places[i].Promised = nil, nil
	}
	return wire.Encode("", s), nil
}

func (r *replica) survey(ctx context.Context, sense bool) (*peerwire.Survey, error) {
	places, err := r.ownPlaces()
	if err != nil {
		return nil, err
	}
	s := &peerwire.Survey{Places: places, Latency: map[string]float64{}, Problems: r.problems(func(about string) bool { return !isCoordinators(about) })}
	s.Busy = r.enforced.Load() != digestOf(r.Vetoes()) || len(r.problems(func(about string) bool { return about == enforcing })) > 0
	contents, digest := r.f.Contents(), blake3.New()
	for _, p := range places {
		if err := r.takeStock(ctx, p, contents); err != nil {
			return nil, err
		}
		fmt.Fprintf(digest, "%q %q %v %d %s%s", p.ID, p.Attributes, p.Acquired, len(p.Have), p.Have, p.Promised)
	}
	if s.Digest = int64(binary.LittleEndian.Uint64(digest.Sum(nil))); sense {
		r.sense(ctx, s)
	}
	return s, nil
}

func (r *replica) open(name string) keeping.Remote {
	for _, p := range r.Volume.Places() {
		if p.Name == name {
			return p.Remote
		}
	}
	return nil
}

func (r *replica) takeStock(ctx context.Context, p *peerwire.Place, contents []object.Content) error {
	if remote := r.open(p.Remote); remote != nil {
		p.Have = marksOf(slices.DeleteFunc(slices.Clone(contents), func(content object.Content) bool { return !remote.Holds(content) }))
	} else if p.ID == r.g.Self {
		have, _, err := r.f.InStore(ctx, contents)
		if err != nil {
			return err
		}
		var bytes int64
		for _, content := range have {
			bytes += content.Size
		}
		p.Have, p.Room = marksOf(have), r.Volume.Capacity(bytes)
	} else {
		return nil
	}
	p.Promised = marksOf(r.f.Promises.At(p.Remote))
	return nil
}

// sense measures the latency to the members, to this device's remotes, and to the servers of its offers.
func (r *replica) sense(ctx context.Context, s *peerwire.Survey) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	offers, _ := r.acquisitions() // the survey has just read them
	var probes sync.WaitGroup
	probes.Go(func() { r.Member().Probe(ctx) })
	for _, p := range s.Places {
		var probe func() error
		if remote := r.open(p.Remote); p.Offer {
			probe = r.probeOffer(ctx, p.Name, offers)
		} else if p.URL != "" && remote != nil && p.Device == "" && !p.Away {
			probe = func() error {
				_, err := remote.Objects().Stat(context.WithoutCancel(ctx), remote.Directory()+"/marker")
				return err
			}
		}
		if probe != nil {
			probes.Go(func() {
				if began := time.Now(); probe() == nil {
					r.noteLatency(p.ID, time.Since(began))
				}
			})
		}
	}
	probes.Wait()
	for _, id := range r.g.Others() {
		if standing := r.g.Standing(id); standing.Up && standing.Latency > 0 {
			r.noteLatency(id, standing.Latency)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for id, recent := range r.latencies {
		s.Latency[id] = slices.Sorted(slices.Values(recent))[(len(recent)-1)/2]
	}
}

func (p *Planner) noteLatency(id string, latency time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	recent := p.latencies[id]
	p.latencies[id] = append(recent[max(0, len(recent)+1-readings):], float64(latency.Microseconds())/1000)
}
