package cloudlet

import (
	"math"
	"time"
)

// Until there are measurements, the cloud and the peers are taken to be as the paper found them. Each prior counts for
// as much as so long an observation.
const (
	PriorCloud, priorCloudWeight = 0.9322, 7 * day
	PriorPeer, priorPeerWeight   = 0.27, day
)

// MostCopies bounds those of an object.
const MostCopies = 32

const (
	day = 24 * time.Hour
	// An observation counts for 1/e after fading. Outages are rare, so a shorter memory would make the copies swing.
	fading = 90 * day
	// slack is how far the exact number of copies must fall past a whole one before fewer are wanted.
	slack = 0.25
)

// Availability is the paper's equation 1.
func Availability(cloud, peers float64, copies int) float64 {
	return 1 - (1-cloud)*math.Pow(1-peers, float64(copies))
}

// Copies is its equation 2, and 0 if the cloud alone will do.
func Copies(target, cloud, peers float64) float64 {
	if cloud >= target {
		return 0
	}
	return (math.Log1p(-target) - math.Log1p(-cloud)) / math.Log1p(-peers)
}

// A Gauge measures an availability. Its fields are in seconds.
type Gauge struct {
	Up       float64 `json:"up"`
	Observed float64 `json:"observed"`
}

// Add takes in a span of time, and the share of it that was up.
func (g *Gauge) Add(span time.Duration, up float64) {
	kept := math.Exp(-float64(span) / float64(fading))
	weight := (1 - kept) * fading.Seconds()
	g.Up, g.Observed = g.Up*kept+up*weight, g.Observed*kept+weight
}

func (g Gauge) given(prior float64, weight time.Duration) float64 {
	return (g.Up + prior*weight.Seconds()) / (g.Observed + weight.Seconds())
}

// A Sizer works out how many copies an owner wants.
type Sizer struct {
	Cloud Gauge `json:"cloud"`
	// Peers is what the masters last said, or 0.
	Peers  float64 `json:"peers"`
	Wanted int     `json:"wanted"`
}

// Figures returns the availabilities that it goes by.
func (s *Sizer) Figures() (cloud, peers float64) {
	if peers = s.Peers; peers <= 0 {
		peers = PriorPeer
	}
	return s.Cloud.given(PriorCloud, priorCloudWeight), peers
}

// Size sets Wanted, and returns the exact number. It rounds up, since a fraction of a copy meets no target.
func (s *Sizer) Size(target float64, least int) (exact float64) {
	cloud, peers := s.Figures()
	exact = Copies(target, cloud, peers)
	whole := func(copies float64) int { return max(least, int(math.Ceil(min(copies, MostCopies)))) }
	s.Wanted = min(max(s.Wanted, whole(exact)), whole(exact+slack))
	return exact
}
