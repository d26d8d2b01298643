package main

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/optimizer"
)

type tallyJSON struct {
	Items        int64 `json:"items"`
	LogicalBytes int64 `json:"logical_bytes"`
	DiskBytes    int64 `json:"disk_bytes"`
}

type statusJSON struct {
	Dir             string               `json:"dir"`
	Store           string               `json:"store"`
	QuotaBytes      *int64               `json:"quota_bytes"`
	MinFreeBytes    *int64               `json:"min_free_bytes"`
	ShareBytes      *int64               `json:"share_bytes"`
	BudgetBytes     *int64               `json:"budget_bytes"`
	Hard            bool                 `json:"hard"`
	Policy          string               `json:"policy"`
	FootprintBytes  int64                `json:"footprint_bytes"`
	ExcessBytes     int64                `json:"excess_bytes"`
	ObjectBytes     int64                `json:"object_bytes"`
	LentBytes       int64                `json:"lent_bytes"`
	LogicalBytes    int64                `json:"logical_bytes"`
	Items           int64                `json:"items"`
	ContractedItems int64                `json:"contracted_items"`
	States          map[string]tallyJSON `json:"states"`
	Retained        tallyJSON            `json:"retained"`
	Remotes         []remoteJSON         `json:"remotes"`
	Advice          *adviceJSON          `json:"advice"`
	Scanning        bool                 `json:"scanning"`
	Attention       []string             `json:"attention"`
	MountPID        int32                `json:"mount_pid"`
	RuntimePID      int32                `json:"runtime_pid"`
}

func stateName(state wire.State) string { return strings.ToLower(state.String()) }

func summarize(t target, s *wire.Status) statusJSON {
	report := statusJSON{
		Dir: t.Dir, Store: string(t.Store), QuotaBytes: s.QuotaBytes, MinFreeBytes: s.MinFreeBytes, Hard: s.Hard, Policy: s.Policy,
		FootprintBytes: s.FootprintBytes, ExcessBytes: s.ExcessBytes, ObjectBytes: s.ObjectBytes, LentBytes: s.LentBytes, States: map[string]tallyJSON{},
		Retained: tallyJSON(*s.Retained), Remotes: describeRemotes(s), Scanning: !s.Complete, Attention: append([]string{}, s.Attention...), MountPID: s.ShimPid, RuntimePID: s.RuntimePid,
	}
	if report.Advice = describeAdvice(s.Advice); s.Share != nil {
		report.ShareBytes, report.BudgetBytes = s.Share.Bytes, s.Share.BudgetBytes
	}
	for state := wire.State_RESIDENT; state <= wire.State_CONTRACTED; state++ {
		var tally tallyJSON
		if reported := s.States[state]; reported != nil {
			tally = tallyJSON(*reported)
		}
		report.States[stateName(state)] = tally
		report.Items += tally.Items
		report.LogicalBytes += tally.LogicalBytes
	}
	report.ContractedItems = report.States[stateName(wire.State_CONTRACTED)].Items
	if !s.Complete {
		report.Attention = append(report.Attention, "the store is still being scanned, so these figures are too low")
	} else if s.ExcessBytes > 0 {
		report.Attention = append([]string{excess(t, s)}, report.Attention...)
	}
	return report
}

// bookkeeping is the footprint that is neither files' bytes nor objects.
func bookkeeping(s *wire.Status) int64 {
	rest := s.FootprintBytes - s.ObjectBytes - s.LentBytes - s.Retained.DiskBytes
	for _, tally := range s.States {
		rest -= tally.DiskBytes
	}
	return rest
}

// held words a number of items that stay resident for a reason.
func (t target) held(n int64, reason wire.Reason) string {
	switch reason {
	case wire.Reason_RULE:
		return count(n, t.noun()) + " that a rule or a placement policy keeps resident"
	case wire.Reason_PROVING:
		return count(n, t.noun()) + " whose motifs are being tried"
	case wire.Reason_UNREACHABLE:
		return count(n, t.noun()) + " waiting for a remote or a peer"
	}
	adjectives := map[wire.Reason]string{
		wire.Reason_PINNED: "pinned", wire.Reason_OPEN: "open", wire.Reason_NO_GAIN: "incompressible", wire.Reason_CHANGED: "changing",
	}
	return count(n, cmp.Or(adjectives[reason], "failing")+" "+t.noun())
}

// excess says by how much a volume is over its limit, and what stands in the way.
func excess(t target, s *wire.Status) string {
	what, remedy := "the quota is exceeded by "+size.Format(s.ExcessBytes), "Raise the quota"
	binds := func(limit *int64) bool { return limit != nil && s.FootprintBytes-*limit >= s.ExcessBytes }
	switch {
	case binds(s.QuotaBytes):
	case s.Share != nil && binds(s.Share.Bytes):
		what, remedy = "its share of the budget is exceeded by "+size.Format(s.ExcessBytes), "Raise the budget"
	default:
		what, remedy = "the free space is "+size.Format(s.ExcessBytes)+" short of min-free", "Lower min-free"
	}
	if t.Database && s.Exhausted && s.ContractibleBytes > 0 {
		return what + ", until the program releases its snapshots and iterators"
	}
	if s.ContractibleBytes > 0 || s.Held[wire.Reason_PROVING] != nil || !s.Exhausted && (t.Database || s.ObjectBytes > 0 && len(s.Remotes) > 0) {
		return what + "; contraction is catching up"
	}
	if len(s.Remotes) == 0 {
		remedy += ", add a remote"
	}
	var causes []string
	for _, reason := range slices.Sorted(maps.Keys(s.Held)) {
		causes = append(causes, fmt.Sprintf("%s (%s)", t.held(s.Held[reason].Items, reason), size.Format(s.Held[reason].DiskBytes)))
	}
	if s.ObjectBytes > 0 {
		causes = append(causes, "compressed copies ("+size.Format(s.ObjectBytes)+")")
	}
	if s.LentBytes > 0 {
		causes, remedy = append(causes, "what is kept for other devices ("+size.Format(s.LentBytes)+")"), remedy+", lend less"
	}
	if t.Database {
		causes, remedy = append(causes, "keys, placeholders and values under 1 KiB"), remedy+", or delete values"
	} else {
		causes, remedy = append(causes, "directories, catalog and reserve ("+size.Format(bookkeeping(s))+")"), remedy+", or delete, close or unpin files"
	}
	return what + ", and nothing more can be contracted. What remains: " + strings.Join(causes, ", ") + ". " + remedy
}

func limitsText(s *wire.Status) string {
	limits := "quota none"
	if s.QuotaBytes != nil {
		limits = "quota " + size.Format(*s.QuotaBytes)
	}
	if s.Share != nil && s.Share.Bytes != nil {
		if limits += ", share " + size.Format(*s.Share.Bytes); s.Share.BudgetBytes != nil {
			limits += " of " + size.Format(*s.Share.BudgetBytes)
		}
	}
	if s.MinFreeBytes != nil {
		limits += ", min-free " + size.Format(*s.MinFreeBytes)
	}
	if s.Hard {
		limits += ", hard"
	}
	if s.Policy != optimizer.Names()[0] {
		limits += ", policy " + s.Policy
	}
	return limits
}

func printStatus(t target, report statusJSON, s *wire.Status) {
	held := count(report.Items, "file")
	if t.Database {
		held = count(report.Items, "value") + " that can be contracted"
	}
	fmt.Printf("%s: %s on disk (%s), holding %s in %s\n\n", shown(report.Dir), size.Format(report.FootprintBytes), limitsText(s), size.Format(report.LogicalBytes), held)
	row := func(label string, items any, logical, onDisk string) {
		fmt.Println(strings.TrimRight(fmt.Sprintf("  %-18s %9v %11s %11s", label, items, logical, onDisk), " "))
	}
	tally := func(label string, tally tallyJSON) {
		if t.Database { // LevelDB keeps no account of one value's disk
			row(label, tally.Items, size.Format(tally.LogicalBytes), "")
		} else {
			row(label, tally.Items, size.Format(tally.LogicalBytes), size.Format(tally.DiskBytes))
		}
	}
	row("", t.noun()+"s", "size", "on disk")
	for state := wire.State_RESIDENT; state <= wire.State_CONTRACTED; state++ {
		if report.States[stateName(state)].Items > 0 || state != wire.State_PARTIAL {
			tally(stateName(state), report.States[stateName(state)])
		}
	}
	if report.Retained.Items > 0 {
		tally("kept without a name", report.Retained)
	}
	row("compressed copies", "", "", size.Format(report.ObjectBytes))
	if report.LentBytes > 0 {
		row("lent to peers", "", "", size.Format(report.LentBytes))
	}
	if t.Database {
		row("LevelDB and others", "", "", size.Format(report.FootprintBytes-report.ObjectBytes-report.LentBytes))
	} else {
		row("bookkeeping", "", "", size.Format(bookkeeping(s)))
	}
	if len(report.Remotes) > 0 {
		fmt.Println()
		printRemotes(report.Remotes)
	}
	if report.Advice != nil {
		printAdvice(report.Advice)
	}
	if len(report.Attention) > 0 {
		fmt.Println("\nNeeds attention:")
	}
	for _, line := range report.Attention {
		fmt.Println("  -", line)
	}
}

func statusCommand() *cobra.Command {
	return newCommand("status DIR", "Show the footprint against the quota, and what needs attention", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		if isSocket(args[0]) {
			return showShared(command.Context(), args[0], "", wantsJSON(command))
		}
		return withTarget(args[0], func(t target) error {
			s, err := t.Status(command.Context())
			if err != nil {
				return err
			}
			if wantsJSON(command) {
				return printJSON(os.Stdout, summarize(t, s))
			}
			printStatus(t, summarize(t, s), s)
			return nil
		})
	})
}
