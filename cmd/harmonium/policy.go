package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// stuckAfter is how long apply --wait goes on without progress, while something is said to be in the way.
const stuckAfter = 20 * time.Second

func policyCommand() *cobra.Command {
	return group("policy", "Say where the group's files must be, and where never",
		volumeCommand("plan DIR FILE", "Show what the policies in a file would copy, drop and cost; nothing moves", cobra.ExactArgs(2), planPolicies),
		policyApplyCommand(),
		volumeCommand("status DIR", "Show how far each policy is met, and the vulnerable files", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
			report, err := volume.PolicyStatus(command.Context(), c)
			if err != nil {
				return err
			}
			return printReport(command, report)
		}),
		volumeCommand("show DIR", "Print the policies in force", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
			text, err := volume.AskDevices(command.Context(), c, func(d wire.Devices) (string, error) { return d.PolicyText(command.Context()) })
			if err == nil && wantsJSON(command) {
				return printJSON(os.Stdout, map[string]string{"text": text})
			}
			fmt.Print(text)
			return err
		}))
}

func planPolicies(command *cobra.Command, c *volume.Conn, args []string) error {
	policies, err := config.ReadPolicies(args[1])
	if err != nil {
		return err
	}
	ctx := command.Context()
	report, err := volume.AskReport(ctx, c, func(d wire.Devices) (string, error) { return d.PlanPolicies(ctx, args[1], policies.Text) })
	if err == nil {
		err = printReport(command, report)
	}
	if err == nil && len(report.Conflict) > 0 {
		err = errors.New("the policies cannot all be met; change those named, or add a place or room")
	}
	return err
}

func policyApplyCommand() *cobra.Command {
	var wait, newQuorum bool
	command := volumeCommand("apply DIR FILE", "Put the policies in a file in force for the whole group, in place of the last", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		policies, err := config.ReadPolicies(args[1])
		if err == nil {
			err = tell(command, c, func(d wire.Devices) error {
				return d.ApplyPolicies(command.Context(), args[1], policies.Text, newQuorum)
			})
		}
		if err != nil {
			return fmt.Errorf("%w\nThe policies in force stay as they are", err)
		}
		var report *compliance.Report
		err = withProgress("placing", func(progress volume.Progress) (err error) {
			report, err = awaitPolicies(command.Context(), c, wait, progress)
			return err
		})
		if report != nil {
			err = cmp.Or(printReport(command, report), err)
		}
		return err
	})
	command.Flags().BoolVar(&wait, "wait", false, "return when every policy is met, or exit 1 saying what stands in the way")
	command.Flags().BoolVar(&newQuorum, "new-quorum", false, "order files among the replicas within reach, because most of the earlier ones are gone for good")
	return command
}

func awaitPolicies(ctx context.Context, c *volume.Conn, wait bool, progress volume.Progress) (*compliance.Report, error) {
	var last compliance.Work
	var total int64
	for movedAt := time.Now(); ; {
		began := time.Now()
		r, err := volume.PolicyStatus(ctx, c)
		if err != nil || r.Settled {
			return r, err
		}
		if r.Work != last {
			last, movedAt = r.Work, time.Now()
		}
		total = max(total, r.CopyBytes)
		progress(total-r.CopyBytes, total+1)
		hindered := len(r.Problems)+r.Missing.Count > 0 || slices.ContainsFunc(r.Places, func(p compliance.PlaceReport) bool { return p.State == "away" })
		switch stuck := hindered && time.Since(movedAt) > stuckAfter; {
		case len(r.Conflict) > 0 && (!wait || stuck || r.Work == compliance.Work{}):
			return r, errors.New("the policies are in force, but cannot all be met; change those named, or add a place or room")
		case !wait:
			return r, nil
		case stuck:
			return r, errors.New("the policies are in force, but are not met yet; the work goes on when what is away or has failed is back")
		}
		time.Sleep(300*time.Millisecond + 2*time.Since(began))
	}
}
