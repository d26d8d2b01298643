package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// eachTarget goes on to the next path after one that fails.
func eachTarget(paths []string, use func(target) error) error {
	var failures []error
	for _, path := range paths {
		failures = append(failures, withTarget(path, use))
	}
	return errors.Join(failures...)
}

func lsCommand() *cobra.Command {
	var recursive bool
	command := newCommand("ls [PATH...]", "List files with their state", cobra.ArbitraryArgs, func(command *cobra.Command, args []string) error {
		if len(args) == 0 {
			args = []string{"."}
		}
		out := bufio.NewWriter(os.Stdout) // it keeps the first error for Flush
		err := eachTarget(args, func(t target) error {
			return t.Browse(command.Context(), t.name, recursive, func(entry *wire.Entry) {
				const row = "%-10s %10s %-6s %s\n"
				switch path, item := t.path(string(entry.Name)), entry.Item; {
				case item == nil && !wantsJSON(command):
					fmt.Fprintf(out, row, "directory", "", "", shown(path+"/"))
				case item == nil:
				case wantsJSON(command):
					_ = printJSON(out, summary.OfFile(path, item))
				case item.Pinned:
					fmt.Fprintf(out, row, summary.StateName(item.State), size.Format(item.Size), "pinned", shown(path))
				default:
					fmt.Fprintf(out, row, summary.StateName(item.State), size.Format(item.Size), "", shown(path))
				}
			})
		})
		return errors.Join(err, out.Flush())
	})
	command.Flags().BoolVarP(&recursive, "recursive", "R", false, "list the files in subdirectories too")
	return command
}
