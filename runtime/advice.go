package runtime

import (
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

// A layout is what a footprint is made of, from which follows how much would be resident under another ceiling.
type layout struct {
	// fixed cannot be contracted. copies are the compressed ones, and movable says that those could go to a remote.
	fixed, copies int64
	movable       bool
	// resident is the bytes of the items that could be contracted, and density the disk that one of those takes.
	resident int64
	density  float64
	// open is the part of fixed that is open items, which are resident under any ceiling.
	open int64
}

// layout needs mu.
func (v *volume) layout() layout {
	l := layout{copies: v.local.Bytes(), resident: v.items.held[0].DiskBytes, open: v.items.held[wire.Reason_OPEN].DiskBytes, density: 1}
	l.movable = slices.ContainsFunc(v.remotes, func(r *remote) bool { return r.Health().Writing == nil })
	live := v.shimBytes - v.garbage
	if all := v.items.states[wire.State_RESIDENT].DiskBytes; all > live && live > 0 {
		l.density = float64(live) / float64(all) // a database compresses its values
	}
	l.fixed = v.overhead() + max(0, live-int64(l.density*float64(l.resident)))
	return l
}

// room returns the bytes of items that would be resident under a ceiling.
func (l layout) room(ceiling int64) int64 {
	spare := ceiling - 5*marginOf(ceiling)/2 - l.fixed // between the marks
	if l.movable {
		l.copies = min(l.copies, spare/2)
	}
	return l.open + int64(min(float64(max(0, spare-l.copies))/l.density, unlimited))
}

// advice is nil until there has been an access. It needs mu.
func (v *volume) advice() *wire.Advice {
	v.items.age()
	curve, l, today := &v.items.long, v.layout(), v.ceiling()
	if curve.Accesses < 0.5 || !v.complete || curve.Seconds == 0 {
		return nil
	}
	if today >= unlimited {
		today = ceilingFor(v.footprint())
	}
	advice, days := &wire.Advice{Accesses: int64(curve.Accesses + 0.5), Seconds: curve.Seconds}, curve.Seconds/(24*time.Hour).Seconds()
	for _, quota := range []int64{max(today, 0) / 2, max(today, 0), max(today, 0) * 2} {
		loss := curve.Missed(l.room(quota))
		advice.Forecasts = append(advice.Forecasts, &wire.Forecast{
			QuotaBytes: quota, BytesPerDay: int64(min(loss.Bytes/days, unlimited)), SecondsPerDay: loss.Seconds / days,
		})
	}
	return advice
}
