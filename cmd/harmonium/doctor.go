package main

import (
	"errors"
	"fmt"
	"os"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/doctor"
)

func doctorCommand() *cobra.Command {
	var storePath string
	command := newCommand("doctor [DIR]", "Check this machine, and a volume's store, daemons, remotes and peers", cobra.MaximumNArgs(1), func(command *cobra.Command, args []string) (err error) {
		var report doctor.Report
		switch {
		case len(args) > 0:
			report = doctor.OfVolume(command.Context(), args[0], storePath)
		case storePath != "":
			return usageError{errors.New("--store needs the volume's DIR")}
		default:
			report = doctor.OfMachine()
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else {
			err = printChecks(report.Checks)
		}
		if err == nil && report.Failures > 0 {
			return fmt.Errorf("%s failed", count(report.Failures, "check"))
		}
		return err
	})
	command.Long = command.Short + ".\n\nIt changes nothing, and the volume need not be mounted. The exit status is 1 if a check fails, and 0 if there are only warnings."
	storeFlag(command, &storePath)
	return command
}

func printChecks(checks []doctor.Check) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, check := range checks {
		line := check.Detail
		if check.Remedy != "" {
			line += "; " + check.Remedy
		}
		fmt.Fprintf(table, "%s\t%s\t%s\n", check.Result, check.Name, line)
	}
	return table.Flush()
}
