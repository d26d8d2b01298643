package cloudlet

import (
	"slices"
	"time"
)

const (
	// A member is always on from so much availability, over so long, until it has fallen below the other.
	steadyFrom, steadyUntil = 0.95, 0.9
	steadyAfter             = 3 * day
)

// History is a member's own, so that it outlasts any master. A member is up while its heartbeats reach another.
type History struct {
	Gauge
	Absences []int32 `json:"absences,omitempty"`
	// Seen is when it was last up, in nanoseconds since 1970. It is 0 while the group has no cloudlet.
	Seen     moment `json:"seen"`
	AlwaysOn bool   `json:"always_on,omitempty"`
}

func (h *History) see(now moment, patience time.Duration) {
	switch gap := now - h.Seen; {
	case h.Seen == 0 || gap <= 0:
	case gap <= patience:
		h.Add(gap, 1)
	default:
		h.Add(gap, 0)
		if class := classOf(gap); class >= 0 {
			counts := make([]int32, max(len(h.Absences), int(class)+1)) // masters may have the old ones
			copy(counts, h.Absences)
			counts[int(class)]++
			h.Absences = counts
		}
	}
	h.Seen = now
	h.AlwaysOn = h.Observed >= steadyAfter.Seconds() && (h.Up >= steadyFrom*h.Observed || h.AlwaysOn && h.Up >= steadyUntil*h.Observed)
}

// History returns the node's.
func (n *Node) History() (h History) {
	n.locked(func() { h = n.history })
	return h
}

// Resume gives it that from before a restart.
func (n *Node) Resume(h History) {
	h.Absences = slices.Clone(h.Absences[:min(len(h.Absences), classes)])
	n.locked(func() { n.history = h })
}
