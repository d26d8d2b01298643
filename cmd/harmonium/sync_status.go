package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type replicaJSON struct {
	Name         string     `json:"name"`
	Filter       string     `json:"filter"`
	Reachable    bool       `json:"reachable"`
	Parent       bool       `json:"parent"`
	Problem      *string    `json:"problem"`
	SyncedAt     *time.Time `json:"synced_at"`
	SessionBytes int64      `json:"session_bytes"`
}

type syncJSON struct {
	Running       bool          `json:"running"`
	Filter        string        `json:"filter"`
	ReadOnly      bool          `json:"read_only"`
	Reference     bool          `json:"reference"`
	Replicas      []replicaJSON `json:"replicas"`
	Items         int64         `json:"items"`
	Fragments     int64         `json:"knowledge_fragments"`
	PendingItems  int64         `json:"pending_items"`
	ConflictItems int64         `json:"conflict_items"`
	Conflicts     []jsonPath    `json:"conflicts"`
	OnlyHereItems int64         `json:"only_here_items"`
	OnlyHere      []jsonPath    `json:"only_here"`
	Problems      []string      `json:"problems"`
	TrashItems    int64         `json:"trash_items"`
	TrashBytes    int64         `json:"trash_bytes"`
	HeldBytes     int64         `json:"held_bytes"`
	BorrowedBytes int64         `json:"borrowed_bytes"`
}

func jsonPaths(names [][]byte) []jsonPath {
	paths := make([]jsonPath, len(names))
	for i, name := range names {
		paths[i] = newJSONPath(string(name))
	}
	return paths
}

func describeSync(s *wire.SyncStatus) syncJSON {
	report := syncJSON{
		Running: s.Running, Filter: cmp.Or(s.Filter, "*"), ReadOnly: s.ReadOnly, Reference: s.Reference, Replicas: []replicaJSON{}, Items: s.Items, Fragments: s.Fragments,
		PendingItems: s.PendingItems, ConflictItems: s.ConflictItems, Conflicts: jsonPaths(s.Conflicts), OnlyHereItems: s.LoneItems, OnlyHere: jsonPaths(s.Lone),
		Problems: append([]string{}, s.Problems...), TrashItems: s.TrashItems, TrashBytes: s.TrashBytes, HeldBytes: s.HeldBytes, BorrowedBytes: s.BorrowedBytes,
	}
	for _, r := range s.Replicas {
		one := replicaJSON{Name: r.Name, Filter: cmp.Or(r.Filter, "*"), Reachable: r.Reachable, Parent: r.Parent, Problem: r.Problem, SessionBytes: r.SessionBytes}
		if r.SyncedAt != 0 {
			one.SyncedAt = new(time.Unix(0, r.SyncedAt))
		}
		report.Replicas = append(report.Replicas, one)
	}
	return report
}

func printNames(heading string, total int64, paths []jsonPath) {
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

func printSync(s syncJSON) error {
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
			err = printJSON(os.Stdout, describeSync(s))
		} else {
			err = printSync(describeSync(s))
		}
		if now && s.Stuck {
			return errors.New("some names are not in sync; harmonium sync status says why")
		}
		return err
	})
}
