package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/optimizer"
)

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

func printStatus(t target, report summary.Status, s *wire.Status) {
	held := count(report.Items, "file")
	if t.Database {
		held = count(report.Items, "value") + " that can be contracted"
	}
	fmt.Printf("%s: %s on disk (%s), holding %s in %s\n\n", shown(report.Dir), size.Format(report.FootprintBytes), limitsText(s), size.Format(report.LogicalBytes), held)
	row := func(label string, items any, logical, onDisk string) {
		fmt.Println(strings.TrimRight(fmt.Sprintf("  %-18s %9v %11s %11s", label, items, logical, onDisk), " "))
	}
	tally := func(label string, tally summary.Tally) {
		if t.Database { // LevelDB keeps no account of one value's disk
			row(label, tally.Items, size.Format(tally.LogicalBytes), "")
		} else {
			row(label, tally.Items, size.Format(tally.LogicalBytes), size.Format(tally.DiskBytes))
		}
	}
	row("", t.noun()+"s", "size", "on disk")
	for state := wire.State_RESIDENT; state <= wire.State_CONTRACTED; state++ {
		if report.States[summary.StateName(state)].Items > 0 || state != wire.State_PARTIAL {
			tally(summary.StateName(state), report.States[summary.StateName(state)])
		}
	}
	if report.Retained.Items > 0 {
		tally("kept without a name", report.Retained)
	}
	row("compressed copies", "", "", size.Format(report.ObjectBytes))
	if report.ParityBytes > 0 || report.Healing.ParityPercent > 0 {
		row(fmt.Sprintf("parity of %d%%", report.Healing.ParityPercent), "", "", size.Format(report.ParityBytes))
	}
	if report.LentBytes > 0 {
		row("lent to peers", "", "", size.Format(report.LentBytes))
	}
	if t.Database {
		row("LevelDB and others", "", "", size.Format(report.FootprintBytes-report.ObjectBytes-report.ParityBytes-report.LentBytes))
	} else {
		row("bookkeeping", "", "", size.Format(summary.Bookkeeping(s)))
	}
	if len(report.Remotes) > 0 {
		fmt.Println()
		printRemotes(report.Remotes)
	}
	printHealing(report.Healing)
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
				return printJSON(os.Stdout, summary.OfStatus(t.Volume, s))
			}
			printStatus(t, summary.OfStatus(t.Volume, s), s)
			return nil
		})
	})
}
