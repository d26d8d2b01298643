package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func printNames(heading string, total int64, paths []summary.Named) {
	const most = 20
	if total > 0 {
		fmt.Printf("%s: %d\n", heading, total)
	}
	for _, p := range paths[:min(len(paths), most)] {
		fmt.Println(" ", shown(p.Path))
	}
	if total > most {
		fmt.Printf("  and %d more\n", total-most)
	}
}

func printSync(s summary.Sync) error {
	if !s.Running {
		fmt.Println("sync is off; harmonium sync start turns it on")
		return nil
	}
	facts := []string{count(s.Items, "file"), "filter " + shown(s.Filter)}
	if s.ReadOnly {
		facts = append(facts, "read-only")
	}
	if s.PendingItems > 0 {
		facts = append(facts, count(s.PendingItems, "change")+" under way")
	}
	if s.TrashItems > 0 {
		facts = append(facts, fmt.Sprintf("%d in the trash (%s)", s.TrashItems, size.Format(s.TrashBytes)))
	}
	fmt.Println(strings.Join(facts, ", "))
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, r := range s.Replicas {
		state := "not synced yet"
		if r.Problem != nil {
			state = *r.Problem
		} else if r.SyncedAt != nil {
			state = "synced at " + r.SyncedAt.Format(time.DateTime)
		}
		if !r.Reachable {
			state = "unreachable"
		}
		fmt.Fprintf(table, "%s\t%s\tfilter %s\n", r.Name, state, shown(r.Filter))
	}
	if err := table.Flush(); err != nil {
		return err
	} else if len(s.Replicas) == 0 {
		fmt.Println("no other device syncs yet; run harmonium sync start on a member of the group")
	}
	printNames("conflicts, each kept beside its file until you delete or rename it", s.ConflictItems, s.Conflicts)
	printNames("not yet anywhere else", s.OnlyHereItems, s.OnlyHere)
	for _, problem := range s.Problems {
		fmt.Println(problem)
	}
	return nil
}

func syncReportCommand(use, short string, now bool) *cobra.Command {
	return volumeCommand(use, short, cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		s, err := askWithProgress(command.Context(), c, "syncing", now, func(d wire.Devices) (*wire.SyncStatus, error) { return d.Sync(command.Context(), now) })
		if err != nil {
			return err
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, summary.OfSync(s))
		} else {
			err = printSync(summary.OfSync(s))
		}
		if now && s.Stuck {
			return errors.New("some names are not in sync; harmonium sync status says why")
		}
		return err
	})
}
