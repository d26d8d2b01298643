package cloudlet

import (
	"math"
	"time"
)

const (
	// Absences are classed by their length. The last class starts after 30 days, and counts as permanent.
	classes = 20
	// The prior is that priorPermanent of the absences are, and that half of the others end within priorMedian. In each
	// class it counts for as much as priorAbsences do.
	priorPermanent = 0.01
	priorMedian    = 16 * time.Hour
	priorAbsences  = 5
)

// classOf is negative for less than an hour. Its fraction is how far the absence is into its class.
func classOf(absence time.Duration) float64 {
	if absence < time.Hour {
		return -1
	}
	return min(2*math.Log2(absence.Hours()), classes-1)
}

// priorLasting is the share of absences that reach a class.
func priorLasting(class int) float64 {
	ratio := math.Exp2(float64(class)/2) / priorMedian.Hours()
	return priorPermanent + (1-priorPermanent)/(1+ratio*ratio)
}

// An estimator learns how likely an absence is to be permanent. Nobody reports a departure, so this is a life table:
// absences that go on count for the classes that they have lasted through.
type estimator struct {
	ended, ongoing [classes]float64
	// permanent is the probability for an absence that has just reached each class.
	permanent [classes]float64
}

// add takes in one member's history, and how long it has been away now.
func (e *estimator) add(ended []int32, absence time.Duration) {
	for class, n := range ended[:min(len(ended), classes)] {
		e.ended[class] += float64(max(n, 0))
	}
	if class := classOf(absence); class >= 0 {
		e.ongoing[int(class)]++
	}
}

// learn comes after the last add.
func (e *estimator) learn() {
	e.permanent[classes-1] = 1
	outlasted := 0.0
	for class := classes - 2; class >= 0; class-- {
		outlasted += e.ended[class+1] + e.ongoing[class+1]
		prior := priorLasting(class+1) / priorLasting(class)
		e.permanent[class] = e.permanent[class+1] * (outlasted + priorAbsences*prior) / (outlasted + e.ended[class] + priorAbsences)
	}
}

// gone is the paper's F(d).
func (e *estimator) gone(absence time.Duration) float64 {
	whole, part := math.Modf(max(0, classOf(absence)))
	class := int(whole)
	return (1-part)*e.permanent[class] + part*e.permanent[min(class+1, classes-1)]
}

// likeliest is how many of so many absent copies remain, given the sum of their F(d): the mode of the binomial
// distribution in the paper's equation 3.
func likeliest(absent int, gone float64) int {
	if absent == 0 {
		return 0
	}
	return min(absent, int(float64(absent+1)*(1-gone/float64(absent))))
}
