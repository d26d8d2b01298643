package main

import (
	"context"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type lostJSON struct {
	summary.Named
	Cause string `json:"cause"`
}

type fsckJSON struct {
	// Checked counts the files that are not resident.
	Checked int64      `json:"checked_items"`
	Lost    []lostJSON `json:"lost"`
	// Unchecked need a remote that is out of reach.
	Unchecked []lostJSON `json:"unchecked"`
	// Degraded can come back, but one of their copies is damaged or out of reach.
	Degraded []lostJSON `json:"degraded"`
	Repairs  []string   `json:"repairs"`
}

func fsckCommand() *cobra.Command {
	var deep, repair bool
	command := volumeCommand("fsck DIR", "Check that every file can come back, mounted or not", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, args []string) error {
		report, err := fsck(command.Context(), target{Conn: c, typed: args[0], name: "."}, deep, repair)
		if err != nil {
			return err
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else {
			printFsck(report)
		}
		if len(report.Lost) > 0 {
			return fmt.Errorf("%s cannot come back; the report gives the cause and the remedy for each", count(int64(len(report.Lost)), "file"))
		} else if len(report.Unchecked) > 0 {
			return fmt.Errorf("%s could not be checked; retry when the remote is back", count(int64(len(report.Unchecked)), "file"))
		}
		return err
	})
	command.Flags().BoolVar(&deep, "deep", false, "regenerate every byte and compare its hash, where checksums are otherwise enough")
	command.Flags().BoolVar(&repair, "repair", false, "first rebuild the catalog from the packs and the placeholders")
	return command
}

func fsck(ctx context.Context, t target, deep, repair bool) (report fsckJSON, err error) {
	report = fsckJSON{Lost: []lostJSON{}, Unchecked: []lostJSON{}, Degraded: []lostJSON{}, Repairs: []string{}}
	files, err := t.Files(ctx, ".", volume.Absent)
	if err == nil && repair {
		report.Repairs, err = volume.Ask(ctx, t.Conn, func(r wire.Runtime) ([]string, error) { return r.Repair(ctx) })
	}
	if err != nil {
		return report, err
	}
	report.Checked = int64(len(files))
	err = withProgress("checking", func(progress volume.Progress) error {
		lost, err := t.Check(ctx, files, deep, progress)
		for _, r := range lost {
			list := &report.Lost
			switch r.Reason {
			case wire.Reason_DEGRADED:
				list = &report.Degraded
			case wire.Reason_UNREACHABLE:
				list = &report.Unchecked
			}
			*list = append(*list, lostJSON{Named: summary.Name(t.path(r.Name)), Cause: r.Message})
		}
		return err
	})
	return report, err
}

func printFsck(report fsckJSON) {
	for _, line := range report.Repairs {
		fmt.Println(line)
	}
	for _, lost := range report.Lost {
		fmt.Printf("%s: %s\n", shown(lost.Path), lost.Cause)
	}
	if n := len(report.Degraded); n > 0 {
		fmt.Printf("%s with a flawed copy beside a sound one, such as %s: %s\n", count(int64(n), "file"), shown(report.Degraded[0].Path), report.Degraded[0].Cause)
	}
	if n := len(report.Unchecked); n > 0 {
		fmt.Printf("%s out of reach, such as %s: %s\n", count(int64(n), "file"), shown(report.Unchecked[0].Path), report.Unchecked[0].Cause)
	} else if len(report.Lost) == 0 {
		fmt.Printf("checked %s: everything can come back\n", count(report.Checked, "contracted file"))
	}
}
