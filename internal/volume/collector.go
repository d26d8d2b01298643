package volume

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// tuneCollector lets garbage grow to 32 MiB, or to a tenth of a larger heap. By default it grows to the size of the
// heap, which in a daemon is nearly all items that live for good.
func tuneCollector() {
	const slack, leastPercent = 32 << 20, 10
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(int(min(max(100*slack/(live[0].Value.Uint64()+1), leastPercent), 100)))
	runtime.AddCleanup(new(*byte), func(struct{}) { tuneCollector() }, struct{}{}) // after the next collection
}
