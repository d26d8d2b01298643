package main

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func explainCommand() *cobra.Command {
	return newCommand("explain FILE", "Show a file's motifs and copies, its last error, and why it is not contracted", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		ctx := command.Context()
		return withTarget(args[0], func(t target) error {
			if regular, _, _ := volume.Peek(t.typed); !regular {
				return fmt.Errorf("%s is not a regular file; name one, or use harmonium ls", shown(t.typed))
			}
			report, err := summary.Explain(ctx, t.Conn, t.name, t.typed)
			if err != nil {
				return err
			}
			if wantsJSON(command) {
				return printJSON(os.Stdout, report)
			}
			printExplanation(report)
			return nil
		})
	})
}

const row = "  %-16s %s\n"

func printRecipe(m summary.Motif) {
	const mostInputs = 10
	fmt.Printf(row, "motif "+m.Template, m.Recipe)
	took := time.Duration(m.Seconds * float64(time.Second)).Round(time.Millisecond)
	state := map[string]string{
		"stale": "stale: an input has changed, so the next access makes it anew", "proven": fmt.Sprintf("proven; its last run took %v", took),
		"untried": "it is tried again before the file is contracted",
	}[m.Standing(m.Proven, m.Problem != nil)]
	if m.Problem != nil {
		state = *m.Problem
	}
	fmt.Printf(row, "", state)
	for _, input := range m.Dependencies[:min(len(m.Dependencies), mostInputs)] {
		fmt.Printf(row, "  input", shown(cmp.Or(input, "a deleted file")))
	}
	if len(m.Dependencies) > mostInputs {
		fmt.Printf(row, "", fmt.Sprintf("and %d more", len(m.Dependencies)-mostInputs))
	}
	label := "  standard error"
	for line := range strings.Lines(m.Stderr) {
		fmt.Printf(row, label, shown(strings.ReplaceAll(strings.TrimRight(line, "\r\n"), "\t", " ")))
		label = ""
	}
}

func printExplanation(e summary.Explanation) {
	const mostCopies = 2
	fmt.Printf("%s: %s, %s, %s on disk\n", shown(e.Path), e.State, size.Format(e.Size), size.Format(e.DiskBytes))
	if e.Hash != "" {
		fmt.Printf(row, "content hash", e.Hash)
	}
	for _, m := range e.Motifs {
		if !job.IsKeeper(m.Template) && m.Template != "sync" {
			printRecipe(m)
			continue
		}
		state := "no copy"
		switch {
		case m.Problem != nil:
			state = *m.Problem
		case len(m.Copies) > mostCopies:
			state = fmt.Sprintf("proven, in %s and %d more", strings.Join(m.Copies[:mostCopies], ", "), len(m.Copies)-mostCopies)
		case m.Proven:
			state = "proven, in " + strings.Join(m.Copies, ", ")
		}
		if m.Remote != nil && m.Problem == nil {
			state = *m.Remote + ": " + state
		}
		fmt.Printf(row, "motif "+m.Template, state)
	}
	if e.Rule != nil {
		fmt.Printf(row, "rule", shown(*e.Rule))
	}
	if e.WhyResident != nil {
		fmt.Printf(row, "not contracted", *e.WhyResident)
	}
	if e.LastError != nil {
		fmt.Printf(row, "last error", *e.LastError)
	}
}
