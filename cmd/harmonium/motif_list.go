package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func motifListCommand() *cobra.Command {
	return newCommand("list [PATH...]", "List the motifs of files or, without a path, the templates", cobra.ArbitraryArgs, func(command *cobra.Command, args []string) error {
		out := bufio.NewWriter(os.Stdout)
		var failures []error
		for _, path := range args {
			failures = append(failures, listMotifs(command, out, path))
		}
		if len(args) == 0 {
			failures = append(failures, listTemplates(command, out))
		}
		return errors.Join(append(failures, out.Flush())...)
	})
}

func listTemplates(command *cobra.Command, out io.Writer) error {
	templates, err := volume.Templates(command.Context())
	for _, t := range templates {
		if wantsJSON(command) {
			_ = printJSON(out, map[string]string{"template": t.Name, "summary": t.Summary})
		} else {
			fmt.Fprintf(out, "%-12s %s\n", t.Name, shown(t.Summary))
		}
	}
	return err
}

func listMotifs(command *cobra.Command, out io.Writer, typed string) error {
	motifs, err := client.List(command.Context(), typed)
	if err != nil {
		return err
	}
	if len(motifs) == 0 && !wantsJSON(command) {
		fmt.Fprintf(out, "%s: only the motifs that every file has: compress, and remote once there is one\n", shown(typed))
	}
	v, name, err := volume.Find(typed)
	for _, m := range motifs {
		relative, _ := filepath.Rel(v.Path(name), m.Path)
		path, r := filepath.Join(typed, relative), summary.OfRecipe(m.Arguments, m.Command, m.Inputs, m.Stale, m.Duration, m.Stderr)
		if !wantsJSON(command) {
			fmt.Fprintln(out, strings.TrimSpace(fmt.Sprintf("%-8s %s  %s %s", r.Standing(m.Proven, m.Problem != ""), shown(path), m.Template, r)))
			continue
		}
		line := struct {
			summary.Named
			summary.Motif
			UID int `json:"uid"`
		}{summary.Name(path), summary.Motif{Template: m.Template, Proven: m.Proven, Copies: []string{}, Recipe: r}, m.UID}
		if m.Problem != "" {
			line.Problem = &m.Problem
		}
		_ = printJSON(out, line)
	}
	return err
}
