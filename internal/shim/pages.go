package shim

import (
	"iter"

	"github.com/harmonium-fs/harmonium/internal/wire"
)

const itemsPerReport = 4096

// Pages splits a round of reports. Each is like common, but only the last can be complete. Removals come first,
// because an identity can come back. describe returns nil for what is not to be reported.
func Pages[T any](common wire.Report, removed []int64, changed []T, describe func(T) *wire.Item) iter.Seq[*wire.Report] {
	return func(yield func(*wire.Report) bool) {
		for more := true; more; {
			report, count := common, min(len(removed), 16*itemsPerReport)
			report.Removed, removed = removed[:count], removed[count:]
			for ; len(removed) == 0 && len(changed) > 0 && len(report.Items) < itemsPerReport; changed = changed[1:] {
				if item := describe(changed[0]); item != nil {
					report.Items = append(report.Items, item)
				}
			}
			more = len(changed)+len(removed) > 0
			if report.Complete = common.Complete && !more; !yield(&report) {
				return
			}
		}
	}
}
