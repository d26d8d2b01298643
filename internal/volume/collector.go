package volume

import (
	"math"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// tuneCollector lets garbage grow to 32 MiB, or to a share of a larger heap. By default it grows to the size of the
// heap, which in a daemon is nearly all items that live for good.
func tuneCollector(leastPercent uint64) {
	const slack = 32 << 20
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	live := sample[0].Value.Uint64()
	percent := min(max(100*slack/(live+1), leastPercent), 100)
	debug.SetGCPercent(int(percent))
	// Only under a limit does a large allocation give the gaps between the others back to the system.
	limit := int64(math.MaxInt64)
	if live > 6*slack {
		limit = int64(live * (percent + 110) / 100)
	}
	debug.SetMemoryLimit(limit)
	runtime.AddCleanup(new(*byte), tuneCollector, leastPercent) // after the next collection
}
