package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type lostJSON struct {
	jsonPath
	Cause string `json:"cause"`
}

type fsckJSON struct {
	// Checked counts the files that are not resident.
	Checked int64      `json:"checked_items"`
	Lost    []lostJSON `json:"lost"`
	Repairs []string   `json:"repairs"`
}

func fsckCommand() *cobra.Command {
	var storePath string
	var deep, repair bool
	command := newCommand("fsck DIR", "Check that every file can come back, mounted or not", cobra.ExactArgs(1), func(command *cobra.Command, args []string) (err error) {
		v, mounted, err := volume.Locate(args[0], storePath)
		if err != nil {
			return err
		}
		conn, err := v.Open(mounted)
		if err != nil {
			return err
		}
		report, err := fsck(command.Context(), target{Conn: conn, typed: args[0], name: "."}, deep, repair)
		if err = errors.Join(err, conn.Close()); err != nil {
			return err
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else {
			printFsck(report)
		}
		if len(report.Lost) > 0 {
			return fmt.Errorf("%s cannot come back; restore what is damaged from a backup, then run harmonium fsck --repair", count(int64(len(report.Lost)), "file"))
		}
		return err
	})
	storeFlag(command, &storePath)
	command.Flags().BoolVar(&deep, "deep", false, "regenerate every byte and compare its hash, where checksums are otherwise enough")
	command.Flags().BoolVar(&repair, "repair", false, "first rebuild the catalog from the packs and the placeholders")
	return command
}

func fsck(ctx context.Context, t target, deep, repair bool) (report fsckJSON, err error) {
	report = fsckJSON{Lost: []lostJSON{}, Repairs: []string{}}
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
			report.Lost = append(report.Lost, lostJSON{jsonPath: newJSONPath(t.path(r.Name)), Cause: r.Message})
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
	if len(report.Lost) == 0 {
		fmt.Printf("checked %s: everything can come back\n", count(report.Checked, "contracted file"))
	}
}
