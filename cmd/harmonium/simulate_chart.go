package main

import (
	"math"
	"path/filepath"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/chart"
	"github.com/harmonium-fs/harmonium/internal/size"
)

// curveCapacities lie closer together at the low end, where curves bend most.
func curveCapacities(all int64) (capacities []int64) {
	const points = 24
	for i := range points + 1 {
		capacities = append(capacities, int64(float64(all)*float64(i*i)/(points*points)))
	}
	return slices.Compact(capacities)
}

// unitFor returns the largest binary unit that a number of bytes has ten of.
func unitFor(bytes int64) (float64, string) {
	power := min(int(math.Log2(max(float64(bytes)/10, 1))/10), 5)
	return math.Exp2(float64(10 * power)), []string{"bytes", "KiB", "MiB", "GiB", "TiB", "PiB"}[power]
}

// drawCurves marks the capacities of asked.
func drawCurves(path string, policies []string, curves, asked []replay) chart.Chart {
	last := curves[len(curves)-1].Capacity
	across, acrossName := unitFor(last)
	up, upName := unitFor(curves[0].BytesMissed)
	c := chart.Chart{Title: "A simulation of " + shown(filepath.Base(path)), XLabel: "capacity, " + acrossName}
	panel := func(label string, figure func(replay) float64) {
		lines := make([]chart.Line, len(policies))
		for i, r := range curves {
			line := &lines[i%len(policies)]
			line.Name, line.Points = r.Policy, append(line.Points, [2]float64{float64(r.Capacity) / across, figure(r)})
		}
		c.Panels = append(c.Panels, chart.Panel{YLabel: label, Lines: lines})
	}
	panel("miss ratio", func(r replay) float64 { return r.MissRatio })
	panel("byte miss ratio", func(r replay) float64 { return r.ByteMissRatio })
	panel("missed, "+upName, func(r replay) float64 { return float64(r.BytesMissed) / up })
	if curves[0].CostMissed != nil {
		panel("cost missed", func(r replay) float64 { return *r.CostMissed })
	}
	for same := range slices.Chunk(asked, len(policies)) {
		if capacity := same[0].Capacity; capacity <= last {
			c.Marks = append(c.Marks, chart.Mark{X: float64(capacity) / across, Label: size.Format(capacity)})
		}
	}
	return c
}
