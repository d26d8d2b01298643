package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func motifCommand() *cobra.Command {
	create := givingCommand("create FILE TEMPLATE [KEY=VALUE...] [-- COMMAND...]", "Make a new, contracted file from a template", client.Create)
	create.Example = "  harmonium motif create data.csv url url=https://example.org/data.csv\n  harmonium motif create raw.csv.gz gzip source=raw.csv"
	attach := givingCommand("attach FILE TEMPLATE [KEY=VALUE...] [-- COMMAND...]", "Give a file a motif, once that is seen to give the same bytes", client.Attach)
	attach.Example = "  harmonium motif attach raw.csv gunzip source=raw.csv.gz\n  harmonium motif attach sorted.csv command --from raw.csv -- sort raw.csv"
	detach := newCommand("detach FILE TEMPLATE", "Take a motif away; the file keeps its content", cobra.ExactArgs(2), func(command *cobra.Command, args []string) error {
		return client.Detach(command.Context(), args[0], args[1])
	})
	approve := newCommand("approve PLUG-IN", "As an administrator, let every user's motifs run a plug-in", cobra.ExactArgs(1), func(_ *cobra.Command, args []string) error {
		path, err := volume.Programs().Approve(args[0])
		if err == nil {
			fmt.Println("Copied to", shown(path))
		}
		return err
	})
	return group("motif", "Say how files can be made again, so that they need no space", create, attach, detach, motifListCommand(), refreshCommand(), approve)
}

func refreshCommand() *cobra.Command {
	var force bool
	command := newCommand("refresh PATH...", "Make anew, now, the files whose inputs have changed", cobra.MinimumNArgs(1), func(command *cobra.Command, args []string) error {
		var failures []error
		for _, path := range args {
			failures = append(failures, client.Refresh(command.Context(), path, force))
		}
		return errors.Join(failures...)
	})
	command.Flags().BoolVar(&force, "force", false, "run every motif, and replace the content with whatever it gives now")
	return command
}

// give is client.Create, Derive or Attach.
type give func(context.Context, string, client.Motif) ([]string, error)

// motifFlags are those of every command that gives a motif.
type motifFlags struct {
	from, variables []string
}

func (f *motifFlags) register(command *cobra.Command) {
	command.Flags().StringArrayVar(&f.from, "from", nil, "an `INPUT` that the command reads; give it once for each")
	command.Flags().StringArrayVar(&f.variables, "env", nil, "a variable to store for the command, as `NAME=VALUE`, or NAME for its present value")
}

func (f *motifFlags) give(command *cobra.Command, do give, path string, m client.Motif) error {
	m.Inputs, m.Environment = f.from, map[string]string{}
	for _, pair := range f.variables {
		key, value, given := strings.Cut(pair, "=")
		if !given {
			value, given = os.LookupEnv(key)
		}
		if !given || key == "" {
			return usageError{fmt.Errorf("--env %q is neither NAME=VALUE nor a variable that is set", pair)}
		}
		m.Environment[key] = value
	}
	notes, err := do(command.Context(), path, m)
	for _, note := range notes {
		warn([]string{shown(path) + ": " + note})
	}
	return err
}

// splitAtDash returns a command's own arguments, and those after --.
func splitAtDash(command *cobra.Command, args []string) (own, after []string) {
	if dash := command.ArgsLenAtDash(); dash >= 0 {
		return args[:dash], args[dash:]
	}
	return args, nil
}

func givingCommand(use, short string, do give) *cobra.Command {
	var flags motifFlags
	command := newCommand(use, short, cobra.MinimumNArgs(2), func(command *cobra.Command, args []string) error {
		own, after := splitAtDash(command, args)
		if len(own) < 2 {
			return usageError{errors.New("FILE and TEMPLATE come before --; for a name that starts with a dash, write ./-name")}
		}
		m := client.Motif{Template: own[1], Arguments: map[string]string{}, Command: after}
		for _, pair := range own[2:] {
			key, value, paired := strings.Cut(pair, "=")
			if _, twice := m.Arguments[key]; !paired || key == "" || twice {
				return usageError{fmt.Errorf("%.60q must be KEY=VALUE, with a key of its own; a command goes after --", pair)}
			}
			m.Arguments[key] = value
		}
		return flags.give(command, do, own[0], m)
	})
	flags.register(command)
	return command
}

func deriveCommand() *cobra.Command {
	var flags motifFlags
	command := newCommand("derive FILE --from INPUT [--from INPUT...] -- COMMAND...", "Make a file of a command's output, which follows its inputs and needs no space",
		cobra.MinimumNArgs(1), func(command *cobra.Command, args []string) error {
			own, after := splitAtDash(command, args)
			if len(own) != 1 || len(after) == 0 {
				return usageError{errors.New("derive takes one FILE, and then the command after --")}
			}
			m := client.Command(nil, after...)
			m.Arguments = map[string]string{}
			for _, key := range []string{"output", "timeout", "max-size", "any-output"} {
				if flag := command.Flag(key); flag.Changed {
					m.Arguments[key] = flag.Value.String()
				}
			}
			return flags.give(command, client.Derive, own[0], m)
		})
	command.Example = "  harmonium derive sorted.csv --from raw.csv -- sort raw.csv\n  harmonium derive plot.png --from plot.py --from sorted.csv --output plot.png -- python3 plot.py"
	flags.register(command)
	command.Flags().String("output", "", "the `FILE` that the command writes, if it does not print the content")
	command.Flags().String("timeout", "10m", "the `TIME` after which a run is stopped")
	command.Flags().String("max-size", "8G", "the `SIZE` of output at which a run is stopped")
	command.Flags().Bool("any-output", false, "any output will do, even if it differs from run to run")
	return command
}
