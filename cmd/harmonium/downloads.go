package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/harmonium-fs/harmonium/internal/downloads"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
)

const downloadRisk = `Each is downloaded once now, and gets a url motif only if the bytes are the same. When space is short,
it is checked once more and then dropped from this disk.

The risk: links rot. If a server removes or changes a file after that, the file is lost. For one that
you could not replace, use harmonium pin, or keep a copy with harmonium motif attach FILE compress.
`

func importCommand() *cobra.Command {
	var profiles []string
	var dryRun, yes bool
	command := newCommand("import-downloads PATH", "Give downloaded files a url motif, from the browser's history", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		plan, unread, err := downloads.Plan(command.Context(), args[0], profiles)
		if err != nil {
			return err
		}
		if unread != nil && len(profiles) == 0 { // a profile that nobody named may be long dead
			warn(strings.Split(unread.Error(), "\n"))
			unread = nil
		}
		var out io.Writer = os.Stdout
		if wantsJSON(command) {
			out = os.Stderr
		}
		printPlan(out, args[0], plan)
		if len(plan) > 0 && !dryRun && !yes && !confirmed() {
			return errors.New("nothing was changed")
		}
		return errors.Join(unread, importAll(command, plan, dryRun))
	})
	command.Flags().StringArrayVar(&profiles, "profile", nil, "a browser profile's `DIR` (default: all of yours)")
	command.Flags().BoolVarP(&dryRun, "dry-run", "n", false, "only show what would be done, and contact nobody")
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask first on a terminal")
	return command
}

func printPlan(out io.Writer, path string, plan []downloads.Download) {
	if len(plan) == 0 {
		fmt.Fprintf(out, "%s: no file without a url motif is in a browser's history, or says where it came from; --profile names another history\n", shown(path))
		return
	}
	var total int64
	for _, d := range plan {
		fmt.Fprintf(out, "%10s  %s  %s\n", size.Format(d.Size), shown(d.Path), shown(summary.WithoutPassword(d.URLs[0])))
		total += d.Size
	}
	fmt.Fprintf(out, "\n%s, %s. %s\n", count(int64(len(plan)), "file"), size.Format(total), downloadRisk)
}

// confirmed asks only if there is someone to answer.
func confirmed() bool {
	if !term.IsTerminal(int(os.Stdin.Fd())) || !term.IsTerminal(int(os.Stderr.Fd())) {
		return true
	}
	fmt.Fprint(os.Stderr, "Go on? [y/N] ")
	answer, _ := bufio.NewReader(os.Stdin).ReadString('\n')
	return strings.HasPrefix(strings.ToLower(strings.TrimSpace(answer)), "y")
}

// importAll leaves a file whose link has rotted as it is. That is what the check is for, and so no failure.
func importAll(command *cobra.Command, plan []downloads.Download, dryRun bool) error {
	var attached int64
	for _, d := range plan {
		line := struct {
			summary.Named
			Size     int64   `json:"size"`
			URL      string  `json:"url"`
			Attached bool    `json:"attached"`
			Problem  *string `json:"problem"`
		}{Named: summary.Name(d.Path), Size: d.Size, URL: d.URLs[0]}
		var err error
		if !dryRun {
			line.URL, err = d.Attach(command.Context())
		}
		if line.URL, line.Attached = summary.WithoutPassword(line.URL), !dryRun && err == nil; err != nil {
			line.Problem = new(err.Error())
		} else if line.Attached {
			attached++
		}
		switch {
		case wantsJSON(command):
			if err := printJSON(os.Stdout, line); err != nil {
				return err
			}
		case line.Attached:
			fmt.Println("attached ", shown(d.Path))
		case err != nil:
			fmt.Println("left     ", err)
		}
	}
	if !dryRun && !wantsJSON(command) && len(plan) > 0 {
		fmt.Printf("%d of %s can now be downloaded again.\n", attached, count(int64(len(plan)), "file"))
	}
	return nil
}
