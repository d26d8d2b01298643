package summary

import (
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// Healing is the state of parity and scrubs.
type Healing struct {
	ParityPercent int32      `json:"parity_percent"`
	Unprotected   int64      `json:"unprotected"`
	Errors        int64      `json:"errors"`
	LastScrub     *Scrub     `json:"last_scrub"`
	UnderWay      *Scrub     `json:"scrub_under_way"`
	NextScrubAt   *time.Time `json:"next_scrub_at"`
}

// Scrub is what one has read and found.
type Scrub struct {
	BeganAt       *time.Time `json:"began_at"`
	EndedAt       *time.Time `json:"ended_at"`
	Items         int64      `json:"items"`
	ItemBytes     int64      `json:"item_bytes"`
	ObjectBytes   int64      `json:"object_bytes"`
	SampledBytes  int64      `json:"sampled_bytes"`
	BusyItems     int64      `json:"busy_items"`
	UnhashedItems int64      `json:"unhashed_items"`
	Repaired      int64      `json:"repaired"`
	Unrepaired    int64      `json:"unrepaired"`
	Findings      []Finding  `json:"findings"`
	Problems      []string   `json:"problems"`
}

// A Finding has an empty path unless it is of a file.
type Finding struct {
	Named
	What   string `json:"what"`
	Fate   string `json:"fate"`
	Detail string `json:"detail"`
}

// String is one line, without the path.
func (f Finding) String() string {
	return f.What + map[string]string{"repaired": "; repaired from ", "replacing": "; it is being replaced from ", "unrepaired": "; NOT repaired: "}[f.Fate] + f.Detail
}

func moment(nanoseconds int64) *time.Time {
	if nanoseconds == 0 {
		return nil
	}
	return new(time.Unix(0, nanoseconds))
}

func ofHealing(h *wire.Healing) Healing {
	return Healing{h.Level, h.Unprotected, h.Errors, OfScrub(h.Last), OfScrub(h.UnderWay), moment(h.NextAt)}
}

// OfScrub gives paths from the top of the volume.
func OfScrub(s *wire.Scrub) *Scrub {
	if s == nil {
		return nil
	}
	told := &Scrub{moment(s.BeganAt), moment(s.EndedAt), s.Items, s.ItemBytes, s.ObjectBytes, s.SampledBytes, s.BusyItems, s.UnhashedItems, s.Repaired, s.Unrepaired, []Finding{}, append([]string{}, s.Problems...)}
	for _, f := range s.Findings {
		told.Findings = append(told.Findings, Finding{Name(string(f.Name)), f.What, strings.ToLower(f.Fate.String()), f.Detail})
	}
	return told
}
