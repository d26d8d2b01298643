package demand

import (
	"encoding/binary"
	"math"
	"time"
)

const (
	perDoubling = 16
	bins        = 63 * perDoubling
)

// Curve counts accesses by their depth in a Stack, and so tells what LRU would miss with any room.
// The zero value is empty.
type Curve struct {
	// Accesses is how many it has counted, in so many Seconds. Both fade with the counts.
	Accesses, Seconds float64
	counts            [bins]Loss
}

// Loss is what misses bring back, and the time that takes.
type Loss struct{ Bytes, Seconds float64 }

func place(depth int64) float64 {
	return min(math.Log2(float64(max(depth, 1)))*perDoubling, bins-1)
}

// Add counts one access.
func (c *Curve) Add(depth int64, loss Loss) {
	count := &c.counts[int(place(depth))]
	c.Accesses, count.Bytes, count.Seconds = c.Accesses+1, count.Bytes+loss.Bytes, count.Seconds+loss.Seconds
}

// Age lets time pass. What is as old as memory counts for 1/e.
func (c *Curve) Age(passed, memory time.Duration) {
	kept := math.Exp(-passed.Seconds() / memory.Seconds())
	c.Accesses, c.Seconds = c.Accesses*kept, c.Seconds*kept+memory.Seconds()*(1-kept)
	for i := range c.counts {
		if count := &c.counts[i]; count.Bytes < 1 {
			*count = Loss{}
		} else {
			count.Bytes, count.Seconds = count.Bytes*kept, count.Seconds*kept
		}
	}
}

// Missed returns the accesses that some room would not have served.
func (c *Curve) Missed(room int64) (loss Loss) {
	at := place(room)
	for i := int(at); i < bins; i++ {
		part := min(1, float64(i+1)-at)
		loss.Bytes, loss.Seconds = loss.Bytes+part*c.counts[i].Bytes, loss.Seconds+part*c.counts[i].Seconds
	}
	return loss
}

// Encode returns the curve as it is in the catalog.
func (c *Curve) Encode() []byte {
	pair := func(data []byte, a, b float64) []byte {
		data, _ = binary.Append(data, binary.LittleEndian, [2]float32{float32(a), float32(b)})
		return data
	}
	data := pair(nil, c.Accesses, c.Seconds)
	for i, count := range c.counts {
		if count.Bytes > 0 {
			data = pair(binary.LittleEndian.AppendUint16(data, uint16(i)), count.Bytes, count.Seconds)
		}
	}
	return data
}

// Decode undoes Encode, as far as the data makes sense.
func (c *Curve) Decode(data []byte) {
	number := func(at int) float64 {
		if n := math.Float32frombits(binary.LittleEndian.Uint32(data[at:])); n >= 0 && n <= math.MaxFloat32 {
			return float64(n)
		}
		return 0
	}
	if len(data) >= 8 {
		c.Accesses, c.Seconds = number(0), number(4)
	}
	for at := 8; at+10 <= len(data); at += 10 {
		c.counts[binary.LittleEndian.Uint16(data[at:])%bins] = Loss{number(at + 2), number(at + 6)}
	}
}
