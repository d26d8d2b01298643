package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
)

func money(amount float64) string {
	if amount > 0 && amount < 0.01 {
		return "under 0.01"
	}
	return fmt.Sprintf("%.2f", amount)
}

func describeWork(w compliance.Work) (parts []string) {
	if w.Copies > 0 {
		parts = append(parts, fmt.Sprintf("copy %s (%s)", count(int64(w.Copies), "file"), size.Format(w.CopyBytes)))
	}
	if w.Holds > 0 {
		parts = append(parts, fmt.Sprintf("hold %s already there", count(int64(w.Holds), "file")))
	}
	if w.Drops > 0 {
		parts = append(parts, fmt.Sprintf("drop %s (%s)", count(int64(w.Drops), "file"), size.Format(w.DropBytes)))
	}
	return parts
}

func describePolicy(p compliance.PolicyReport) string {
	state := map[bool]string{true: "met", false: "not met"}[p.Met]
	switch {
	case strings.HasPrefix(p.Relation, "max_cost"):
		return fmt.Sprintf("%s: %s a month", state, money(p.Cost))
	case strings.HasPrefix(p.Relation, "max_size"):
		return fmt.Sprintf("%s: %s", state, size.Format(p.Bytes))
	case p.Met:
		return fmt.Sprintf("met for %s", count(int64(p.Items), "file"))
	}
	return fmt.Sprintf("not met for %d of %s", p.Violations, count(int64(p.Items), "file"))
}

func printReport(command *cobra.Command, r *compliance.Report) error {
	if wantsJSON(command) {
		return printJSON(os.Stdout, r)
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	if len(r.Policies) == 0 {
		fmt.Fprintln(table, "no policy places any file")
	} else {
		fmt.Fprintln(table, "policy\tasks for\tnow\tamong")
	}
	for _, p := range r.Policies {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", shown(p.Name), p.Relation, describePolicy(p), cmp.Or(strings.Join(p.Places, ", "), "no place"))
	}
	fmt.Fprintln(table, "\nplace\tstate\troom\tholds\tto do")
	for _, p := range r.Places {
		work := slices.DeleteFunc(append([]string{p.Action}, describeWork(p.Work)...), func(part string) bool { return part == "" })
		room := "no limit"
		if p.RoomBytes != nil {
			room = size.Format(*p.RoomBytes)
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s, %s\t%s\n", p.Name, p.State, room, count(int64(p.HeldItems), "file"), size.Format(p.HeldBytes), cmp.Or(strings.Join(work, ", "), "nothing"))
	}
	if err := table.Flush(); err != nil {
		return err
	}
	fmt.Printf("\n%s, coordinated by %s. To do: %s.\n", count(int64(r.Items), "distinct file"), r.Coordinator, cmp.Or(strings.Join(describeWork(r.Work), ", "), "nothing"))
	if r.Cost+r.PlannedCost > 0 {
		fmt.Printf("cost a month: %s now, and %s as planned\n", money(r.Cost), money(r.PlannedCost))
	}
	for _, list := range []struct {
		heading string
		compliance.Files
	}{{"vulnerable, with fewer copies than a policy asks for", r.Vulnerable}, {"left with one copy", r.Single}, {"without any copy that the group knows of", r.Missing}} {
		paths := make([]summary.Named, len(list.Paths))
		for i, path := range list.Paths {
			paths[i] = summary.Name(path)
		}
		printNames(list.heading, int64(list.Count), paths)
	}
	for _, p := range r.Policies {
		if p.Forbids && (p.Items == 0 || len(p.Places) == 0) {
			fmt.Printf("%q selects no file, or no place, and so forbids nothing yet; check its spelling\n", p.Name)
		}
	}
	for _, problem := range r.Problems {
		fmt.Println(problem)
	}
	if len(r.Conflict) > 0 {
		fmt.Println(r.Impasse())
	}
	return nil
}
