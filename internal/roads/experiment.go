// Package roads is the experiment of the Harmonium thesis on a route planner whose quota changes as it works.
package roads

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sort"
	"time"

	"github.com/harmonium-fs/harmonium/harmkv/graph"
	"github.com/harmonium-fs/harmonium/internal/chart"
	"github.com/harmonium-fs/harmonium/internal/disk"
)

const (
	mostCities      = 1000
	samplesPerPhase = 60
)

// Trips are journeys between cities. By Zipf's law, the nth largest is an end of 1/n as many as the largest.
type Trips struct {
	random *rand.Rand
	cities []string
	// upTo has the sum of the shares so far.
	upTo []float64
}

// NewTrips chooses the cities among the vertices.
func NewTrips(vertices []string, random *rand.Rand) *Trips {
	t, sum := &Trips{random: random}, 0.0
	for rank, i := range random.Perm(len(vertices))[:min(len(vertices), mostCities)] {
		sum += 1 / float64(rank+1)
		t.cities, t.upTo = append(t.cities, vertices[i]), append(t.upTo, sum)
	}
	return t
}

// City returns one end of a trip.
func (t *Trips) City() string {
	return t.cities[sort.SearchFloat64s(t.upTo, t.random.Float64()*t.upTo[len(t.upTo)-1])]
}

// Latencies sum up some queries.
type Latencies struct {
	Queries           int
	Mean, Median, P99 time.Duration
}

// Summarize sorts the times.
func Summarize(times []time.Duration) Latencies {
	if len(times) == 0 {
		return Latencies{}
	}
	slices.Sort(times)
	var sum time.Duration
	for _, took := range times {
		sum += took
	}
	return Latencies{Queries: len(times), Mean: sum / time.Duration(len(times)), Median: times[len(times)/2], P99: times[len(times)*99/100]}
}

// A Phase is the time under one quota. Its figures are of its second half, when the graph has adjusted.
type Phase struct {
	Quota string
	Latencies
	// DiskBytes is the mean of what du said.
	DiskBytes int64
}

// A Sample is a short stretch of the experiment, which ended at Elapsed.
type Sample struct {
	Elapsed time.Duration
	Latencies
	DiskBytes int64
}

// Experiment asks for routes without a pause, with the quota at 0, then 1 GB, then 10 MB.
type Experiment struct {
	Graph *graph.Graph
	// Dir is the graph's database.
	Dir       string
	Trips     *Trips
	PhaseTime time.Duration
	// Progress is told the share that is done. Answered, if set, is given each answer, which is empty if there is no route.
	Progress func(share float64)
	Answered func(from, to string, route graph.Route)

	Phases  []Phase
	Samples []Sample
}

// Run fills in Phases and Samples.
func (e *Experiment) Run(ctx context.Context) error {
	quotas, began := []string{"0", "1GB", "10MB"}, time.Now()
	for p, quota := range quotas {
		if err := e.Graph.DB().SetQuota(quota); err != nil {
			return err
		}
		phase := Phase{Quota: quota}
		var steady []time.Duration
		for s := range samplesPerPhase {
			share := float64(p*samplesPerPhase+s+1) / float64(len(quotas)*samplesPerPhase)
			times, err := e.queryUntil(ctx, began.Add(time.Duration(share*float64(len(quotas))*float64(e.PhaseTime))))
			if err != nil {
				return err
			}
			sample := Sample{Elapsed: time.Since(began), Latencies: Summarize(times), DiskBytes: disk.Usage(e.Dir)}
			if e.Samples = append(e.Samples, sample); s >= samplesPerPhase/2 {
				steady, phase.DiskBytes = append(steady, times...), phase.DiskBytes+sample.DiskBytes/(samplesPerPhase/2)
			}
			e.Progress(share)
		}
		phase.Latencies = Summarize(steady)
		e.Phases = append(e.Phases, phase)
	}
	return nil
}

func (e *Experiment) queryUntil(ctx context.Context, end time.Time) (times []time.Duration, err error) {
	for err == nil && (len(times) == 0 || time.Now().Before(end)) {
		from, to := e.Trips.City(), e.Trips.City()
		asked := time.Now()
		route, failure := e.Graph.ShortestPath(from, to)
		times = append(times, time.Since(asked))
		if err = ctx.Err(); failure != nil && !errors.Is(failure, graph.ErrUnreachable) {
			err = failure
		} else if e.Answered != nil {
			e.Answered(from, to, route)
		}
	}
	return times, err
}

// Chart shows latency and disk use over time.
func (e *Experiment) Chart() chart.Chart {
	mean, median, used := chart.Line{Name: "mean"}, chart.Line{Name: "median"}, chart.Line{}
	for _, s := range e.Samples {
		at := s.Elapsed.Seconds()
		mean.Points = append(mean.Points, [2]float64{at, s.Mean.Seconds() * 1000})
		median.Points = append(median.Points, [2]float64{at, s.Median.Seconds() * 1000})
		used.Points = append(used.Points, [2]float64{at, float64(s.DiskBytes) / 1e6})
	}
	c := chart.Chart{Title: "Shortest paths as the quota changes", XLabel: "seconds", Panels: []chart.Panel{
		{YLabel: "latency (ms)", Logarithmic: true, Lines: []chart.Line{mean, median}}, {YLabel: "disk (MB)", Lines: []chart.Line{used}},
	}}
	for i, phase := range e.Phases {
		mark := chart.Mark{Label: "quota " + phase.Quota}
		if i > 0 {
			mark.X = e.Samples[i*samplesPerPhase-1].Elapsed.Seconds()
		}
		c.Marks = append(c.Marks, mark)
	}
	return c
}
