package campus

import (
	"math"
	"math/rand/v2"
	"time"
)

// The churn is synthetic. The paper gives the two availabilities and says that there is a daily rhythm. The rest is assumed.
const (
	day = 24 * time.Hour

	// CloudUp is the share of the time that the cloud is.
	CloudUp, meanOutage = 0.9322, 4 * time.Hour
	peerUp, meanSession = 0.27, 5 * time.Hour
	// So many absences are long ones, and a peer departs after meanStay.
	longShare, meanLong = 0.01, 7 * day
	meanStay            = 120 * day
	// Peers return 1+swing times as often at peakHour as on average, and 1-swing times half a day later.
	swing, peakHour = 0.7, 11
)

func exponential(random *rand.Rand, mean time.Duration) time.Duration {
	return time.Duration(random.ExpFloat64() * float64(mean))
}

// A habit is when one peer comes and goes.
type habit struct {
	*Peer
	changeAt, departAt time.Time
}

// comeBack returns when a peer that leaves now does.
func comeBack(random *rand.Rand, now time.Time) time.Time {
	if random.Float64() < longShare {
		return now.Add(exponential(random, meanLong))
	}
	short := (float64(meanSession)*(1-peerUp)/peerUp - longShare*float64(meanLong)) / (1 - longShare)
	for {
		now = now.Add(exponential(random, time.Duration(short/(1+swing))))
		hour := now.Sub(now.Truncate(day)).Hours()
		if random.Float64()*(1+swing) < 1+swing*math.Cos(2*math.Pi*(hour-peakHour)/24) {
			return now
		}
	}
}

func newHabit(random *rand.Rand, p *Peer, now time.Time) *habit {
	h := &habit{Peer: p, changeAt: now.Add(exponential(random, meanSession)), departAt: now.Add(exponential(random, meanStay))}
	if random.Float64() > peerUp {
		h.Switch(false)
		h.changeAt = comeBack(random, now)
	}
	return h
}

// follow reports whether the peer is still a member.
func (h *habit) follow(random *rand.Rand, now time.Time) bool {
	if now.After(h.departAt) {
		h.Depart()
		return false
	}
	for !h.changeAt.After(now) {
		if h.Switch(!h.on); h.on {
			h.changeAt = h.changeAt.Add(exponential(random, meanSession))
		} else {
			h.changeAt = comeBack(random, h.changeAt)
		}
	}
	return true
}

// outages says for each of so many steps whether the cloud is down. That is so for just its share of them.
func outages(random *rand.Rand, steps int, step time.Duration) []bool {
	down := make([]bool, steps)
	for left := int(math.Round(float64(steps) * (1 - CloudUp))); left > 0; {
		start, length := random.IntN(steps), 1+int(exponential(random, meanOutage)/step)
		for i := start; i < min(start+length, steps) && left > 0; i++ {
			if !down[i] {
				down[i], left = true, left-1
			}
		}
	}
	return down
}
