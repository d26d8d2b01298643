package summary

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type Tally struct {
	Items        int64 `json:"items"`
	LogicalBytes int64 `json:"logical_bytes"`
	DiskBytes    int64 `json:"disk_bytes"`
}

type Status struct {
	Dir             string           `json:"dir"`
	Store           string           `json:"store"`
	QuotaBytes      *int64           `json:"quota_bytes"`
	MinFreeBytes    *int64           `json:"min_free_bytes"`
	ShareBytes      *int64           `json:"share_bytes"`
	BudgetBytes     *int64           `json:"budget_bytes"`
	Hard            bool             `json:"hard"`
	Policy          string           `json:"policy"`
	FootprintBytes  int64            `json:"footprint_bytes"`
	ExcessBytes     int64            `json:"excess_bytes"`
	ObjectBytes     int64            `json:"object_bytes"`
	ParityBytes     int64            `json:"parity_bytes"`
	LentBytes       int64            `json:"lent_bytes"`
	LogicalBytes    int64            `json:"logical_bytes"`
	Items           int64            `json:"items"`
	ContractedItems int64            `json:"contracted_items"`
	States          map[string]Tally `json:"states"`
	Retained        Tally            `json:"retained"`
	Remotes         []Remote         `json:"remotes"`
	Advice          *Advice          `json:"advice"`
	Healing         Healing          `json:"healing"`
	Scanning        bool             `json:"scanning"`
	Attention       []string         `json:"attention"`
	MountPID        int32            `json:"mount_pid"`
	RuntimePID      int32            `json:"runtime_pid"`
}

func OfStatus(v volume.Volume, s *wire.Status) Status {
	report := Status{
		Dir: v.Dir, Store: string(v.Store), QuotaBytes: s.QuotaBytes, MinFreeBytes: s.MinFreeBytes, Hard: s.Hard, Policy: s.Policy,
		FootprintBytes: s.FootprintBytes, ExcessBytes: s.ExcessBytes, ObjectBytes: s.ObjectBytes, LentBytes: s.LentBytes, States: map[string]Tally{},
		Retained: Tally(*s.Retained), Remotes: OfRemotes(s), Scanning: !s.Complete, Attention: append([]string{}, s.Attention...), MountPID: s.ShimPid, RuntimePID: s.RuntimePid,
	}
	report.ParityBytes, report.Healing = s.Healing.GetParityBytes(), ofHealing(s.Healing)
	if report.Advice = ofAdvice(s.Advice); s.Share != nil {
		report.ShareBytes, report.BudgetBytes = s.Share.Bytes, s.Share.BudgetBytes
	}
	for state := wire.State_RESIDENT; state <= wire.State_CONTRACTED; state++ {
		var tally Tally
		if reported := s.States[state]; reported != nil {
			tally = Tally(*reported)
		}
		report.States[StateName(state)] = tally
		report.Items += tally.Items
		report.LogicalBytes += tally.LogicalBytes
	}
	report.ContractedItems = report.States[StateName(wire.State_CONTRACTED)].Items
	if !s.Complete {
		report.Attention = append(report.Attention, "the store is still being scanned, so these figures are too low")
	} else if s.ExcessBytes > 0 {
		report.Attention = append([]string{excess(v, s)}, report.Attention...)
	}
	return report
}

// Bookkeeping is the footprint that is neither files' bytes nor objects.
func Bookkeeping(s *wire.Status) int64 {
	rest := s.FootprintBytes - s.ObjectBytes - s.Healing.GetParityBytes() - s.LentBytes - s.Retained.DiskBytes
	for _, tally := range s.States {
		rest -= tally.DiskBytes
	}
	return rest
}

// Held words a number of items that stay resident for a reason.
func Held(v volume.Volume, n int64, reason wire.Reason) string {
	switch reason {
	case wire.Reason_RULE:
		return Count(n, Noun(v)) + " that a rule or a placement policy keeps resident"
	case wire.Reason_PROVING:
		return Count(n, Noun(v)) + " whose motifs are being tried"
	case wire.Reason_UNREACHABLE:
		return Count(n, Noun(v)) + " waiting for a remote or a peer"
	}
	adjectives := map[wire.Reason]string{
		wire.Reason_PINNED: "pinned", wire.Reason_OPEN: "open", wire.Reason_NO_GAIN: "incompressible", wire.Reason_CHANGED: "changing",
		wire.Reason_DAMAGED: "damaged",
	}
	return Count(n, cmp.Or(adjectives[reason], "failing")+" "+Noun(v))
}

// excess says by how much a volume is over its limit, and what stands in the way.
func excess(v volume.Volume, s *wire.Status) string {
	what, remedy := "the quota is exceeded by "+size.Format(s.ExcessBytes), "Raise the quota"
	binds := func(limit *int64) bool { return limit != nil && s.FootprintBytes-*limit >= s.ExcessBytes }
	switch {
	case binds(s.QuotaBytes):
	case s.Share != nil && binds(s.Share.Bytes):
		what, remedy = "its share of the budget is exceeded by "+size.Format(s.ExcessBytes), "Raise the budget"
	default:
		what, remedy = "the free space is "+size.Format(s.ExcessBytes)+" short of min-free", "Lower min-free"
	}
	if v.Database && s.Exhausted && s.ContractibleBytes > 0 {
		return what + ", until the program releases its snapshots and iterators"
	}
	if s.ContractibleBytes > 0 || s.Held[wire.Reason_PROVING] != nil || !s.Exhausted && (v.Database || s.ObjectBytes > 0 && len(s.Remotes) > 0) {
		return what + "; contraction is catching up"
	}
	if len(s.Remotes) == 0 {
		remedy += ", add a remote"
	}
	var causes []string
	for _, reason := range slices.Sorted(maps.Keys(s.Held)) {
		causes = append(causes, fmt.Sprintf("%s (%s)", Held(v, s.Held[reason].Items, reason), size.Format(s.Held[reason].DiskBytes)))
	}
	if s.ObjectBytes > 0 {
		causes = append(causes, "compressed copies ("+size.Format(s.ObjectBytes)+")")
	}
	if parity := s.Healing.GetParityBytes(); parity > 0 {
		causes, remedy = append(causes, "parity ("+size.Format(parity)+")"), remedy+", lower the parity"
	}
	replaced := disk.Usage(v.Store.Replaced())
	if replaced > 0 {
		causes, remedy = append(causes, "what repairs have overwritten ("+size.Format(replaced)+")"), remedy+", delete "+v.Store.Replaced()
	}
	if s.LentBytes > 0 {
		causes, remedy = append(causes, "what is kept for other devices ("+size.Format(s.LentBytes)+")"), remedy+", lend less"
	}
	if v.Database {
		causes, remedy = append(causes, "keys, placeholders and values under 1 KiB"), remedy+", or delete values"
	} else {
		causes, remedy = append(causes, "directories, catalog and reserve ("+size.Format(max(0, Bookkeeping(s)-replaced))+")"), remedy+", or delete, close or unpin files"
	}
	return what + ", and nothing more can be contracted. What remains: " + strings.Join(causes, ", ") + ". " + remedy
}

type Forecast struct {
	QuotaBytes    int64   `json:"quota_bytes"`
	BytesPerDay   int64   `json:"expanded_bytes_per_day"`
	SecondsPerDay float64 `json:"expanding_seconds_per_day"`
}

type Advice struct {
	Accesses int64    `json:"accesses"`
	Seconds  float64  `json:"observed_seconds"`
	Half     Forecast `json:"half"`
	Today    Forecast `json:"today"`
	Twice    Forecast `json:"twice"`
}

func ofAdvice(a *wire.Advice) *Advice {
	if a == nil || len(a.Forecasts) < 3 {
		return nil
	}
	return &Advice{a.Accesses, a.Seconds, Forecast(*a.Forecasts[0]), Forecast(*a.Forecasts[1]), Forecast(*a.Forecasts[2])}
}
