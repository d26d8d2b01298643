// Package chart draws lines over one horizontal axis, as SVG.
package chart

import (
	"fmt"
	"html"
	"math"
	"strings"
)

// Chart is panels, one above the other.
type Chart struct {
	Title, XLabel string
	Panels        []Panel
	// Marks are labelled places on the horizontal axis.
	Marks []Mark
}

// Panel has a vertical axis of its own, which begins at 0 unless it is logarithmic.
type Panel struct {
	YLabel      string
	Logarithmic bool
	Lines       []Line
}

// Line is points, from left to right.
type Line struct {
	Name   string
	Points [][2]float64
}

// Mark is drawn through every panel.
type Mark struct {
	X     float64
	Label string
}

const (
	width, left, right    = 860.0, 70.0, 20.0
	top, panelHeight, gap = 60.0, 220.0, 36.0
)

// An axis maps values to the range from 0 to 1.
type axis struct {
	ticks       []float64
	logarithmic bool
}

func newAxis(least, most float64, logarithmic bool) axis {
	a := axis{logarithmic: logarithmic && least > 0 && least <= most}
	if a.logarithmic {
		for power := math.Floor(math.Log10(least)); len(a.ticks) < 2 || a.ticks[len(a.ticks)-1] < most; power++ {
			a.ticks = append(a.ticks, math.Pow(10, power))
		}
		return a
	}
	most = max(most, 1e-9)
	step := math.Pow(10, math.Floor(math.Log10(most/6)))
	for _, factor := range []float64{2, 2.5, 2} {
		if most/step > 8 {
			step *= factor
		}
	}
	for i := 0.0; (i-1)*step < most; i++ {
		a.ticks = append(a.ticks, i*step)
	}
	return a
}

func (a axis) share(value float64) float64 {
	first, last := a.ticks[0], a.ticks[len(a.ticks)-1]
	if a.logarithmic {
		return math.Log(max(value, first)/first) / math.Log(last/first)
	}
	return value / last
}

// extent is that of one coordinate's positive values.
func extent(lines []Line, coordinate int) (least, most float64) {
	least = math.Inf(1)
	for _, line := range lines {
		for _, point := range line.Points {
			if point[coordinate] > 0 {
				least, most = min(least, point[coordinate]), max(most, point[coordinate])
			}
		}
	}
	return least, most
}

type canvas struct {
	strings.Builder
	x axis
}

func (c *canvas) at(x float64) float64 { return left + c.x.share(x)*(width-left-right) }

func (c *canvas) text(x, y float64, style, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" %s>%s</text>`+"\n", x, y, style, html.EscapeString(text))
}

func (c *canvas) rule(x1, y1, x2, y2 float64, style string) {
	fmt.Fprintf(c, `<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" %s/>`+"\n", x1, y1, x2, y2, style)
}

// SVG returns the whole document.
func (chart Chart) SVG() []byte {
	var lines []Line
	for _, p := range chart.Panels {
		lines = append(lines, p.Lines...)
	}
	_, last := extent(lines, 0)
	c, bottom := &canvas{x: newAxis(0, last, false)}, top+float64(len(chart.Panels))*(panelHeight+gap)-gap
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %g %g" font-family="sans-serif" font-size="12">`+"\n", width, bottom+50)
	fmt.Fprintf(c, "<title>%s</title>\n"+`<rect width="100%%" height="100%%" fill="white"/>`+"\n", html.EscapeString(chart.Title))
	c.text(left, 24, `font-size="16"`, chart.Title)
	for i, p := range chart.Panels {
		c.panel(p, top+float64(i)*(panelHeight+gap))
	}
	for _, tick := range c.x.ticks {
		c.text(c.at(tick), bottom+18, `text-anchor="middle"`, fmt.Sprintf("%.6g", tick))
	}
	c.text((left+width-right)/2, bottom+40, `text-anchor="middle"`, chart.XLabel)
	for _, m := range chart.Marks {
		c.rule(c.at(m.X), top-18, c.at(m.X), bottom, `stroke="#555" stroke-dasharray="4 4"`)
		c.text(c.at(m.X)+5, top-8, "", m.Label)
	}
	c.WriteString("</svg>\n")
	return []byte(c.String())
}

func (c *canvas) panel(p Panel, top float64) {
	least, most := extent(p.Lines, 1)
	y := newAxis(least, most, p.Logarithmic)
	at := func(value float64) float64 { return top + (1-y.share(value))*panelHeight }
	for _, tick := range y.ticks {
		c.rule(left, at(tick), width-right, at(tick), `stroke="#ddd"`)
		c.text(left-6, at(tick)+4, `text-anchor="end"`, fmt.Sprintf("%.6g", tick))
	}
	c.text(-top-panelHeight/2, 16, `transform="rotate(-90)" text-anchor="middle"`, p.YLabel)
	colours := []string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000", "#999"}
	for i, line := range p.Lines {
		colour := colours[i%len(colours)]
		fmt.Fprintf(c, `<polyline fill="none" stroke="%s" stroke-width="1.8" points="`, colour)
		for _, point := range line.Points {
			fmt.Fprintf(c, "%.1f,%.1f ", c.at(point[0]), at(point[1]))
		}
		c.WriteString("\"/>\n")
		c.text(width-right-6, top+16*float64(i+1), `text-anchor="end" fill="`+colour+`"`, line.Name)
	}
}
