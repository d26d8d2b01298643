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
func tuneCollector(leastPercent int64) {
	const slack = 32 << 20
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	live := measure("/gc/heap/live")
	percent := min(max(100*slack/(live+1), leastPercent), 100)
	debug.SetGCPercent(int(percent))
	// Only under a limit does a large allocation give the gaps between the others back to the system.
	limit := int64(math.MaxInt64)
	if live > 6*slack {
		// The limit counts half-empty spans too. One that left no room for them would keep the collector running.
		overhead := measure("/memory/classes/total") - measure("/memory/classes/heap/released", "/memory/classes/heap/free", "/memory/classes/heap/objects")
		limit = max(overhead, 0) + live*(percent+105)/100
	}
	debug.SetMemoryLimit(limit)
	runtime.AddCleanup(new(*byte), tuneCollector, leastPercent) // after the next collection
}

// measure sums metrics of bytes.
func measure(names ...string) (bytes int64) {
	for _, name := range names {
		sample := []metrics.Sample{{Name: name + ":bytes"}}
		metrics.Read(sample)
		bytes += int64(sample[0].Value.Uint64())
	}
	return bytes
}
