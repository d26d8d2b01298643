package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type motifJSON struct {
	Template string   `json:"template"`
	Remote   *string  `json:"remote,omitempty"`
	Proven   bool     `json:"proven"`
	Problem  *string  `json:"problem"`
	Copies   []string `json:"copies"`
	recipeJSON
}

type explanationJSON struct {
	fileJSON
	Hash        string      `json:"hash,omitempty"`
	Motifs      []motifJSON `json:"motifs"`
	LastError   *string     `json:"last_error"`
	WhyResident *string     `json:"why_resident"`
	Rule        *string     `json:"rule"`
}

func explainCommand() *cobra.Command {
	return newCommand("explain FILE", "Show a file's motifs and copies, its last error, and why it is not contracted", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		ctx := command.Context()
		return withTarget(args[0], func(t target) error {
			if regular, _, _ := volume.Peek(t.typed); !regular {
				return fmt.Errorf("%s is not a regular file; name one, or use harmonium ls", shown(t.typed))
			}
			files, err := t.Files(ctx, t.name, func(*wire.Item) bool { return true })
			if err != nil || len(files) == 0 {
				return errors.Join(fmt.Errorf("%s cannot be looked up", shown(t.typed)), err)
			}
			item := files[0].Item
			e, err := volume.Ask(ctx, t.Conn, func(r wire.Runtime) (*wire.Explanation, error) { return r.Explain(ctx, item.ID) })
			if err != nil {
				return err
			}
			report := explanationJSON{fileJSON: describeFile(t.typed, item), Hash: fmt.Sprintf("%x", item.Hash), LastError: e.LastError, WhyResident: e.WhyResident, Rule: e.Rule}
			for _, m := range e.Motifs {
				report.Motifs = append(report.Motifs, motifJSON{
					Template: m.Name, Remote: m.Remote, Proven: m.Proven, Problem: m.Problem, Copies: append([]string{}, m.Copies...),
					recipeJSON: describeRecipe(m.Arguments, m.Command, t.Paths(m.Inputs), m.Stale, time.Duration(m.Nanoseconds), string(m.Errors)),
				})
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

func printRecipe(m motifJSON) {
	const mostInputs = 10
	fmt.Printf(row, "motif "+m.Template, m.recipeJSON)
	took := time.Duration(m.Seconds * float64(time.Second)).Round(time.Millisecond)
	state := map[string]string{
		"stale": "stale: an input has changed, so the next access makes it anew", "proven": fmt.Sprintf("proven; its last run took %v", took),
		"untried": "it is tried again before the file is contracted",
	}[m.standing(m.Proven, m.Problem != nil)]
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

func printExplanation(e explanationJSON) {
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
