// Command harmonium mounts and manages elastic volumes.
package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

// failure is an error of the work itself, which gives exit status 1. Any other is wrong usage, and gives 2.
type failure struct{ error }

// usageError is wrong usage that only a command's own code can see.
type usageError struct{ error }

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "harmonium",
		Short: "Storage that takes as much disk as you allow, and loses nothing",
		Long: `Harmonium makes a folder take as much disk as you allow. When space is short, files that you
have not used lately are contracted to placeholders; they come back when they are read.

A SIZE is like 0, 500M, 1.5G, "20 GiB", 10GB, 25% (of the disk) or none.`,
		Example:       "  harmonium mount ~/elastic --quota 20G\n  harmonium status ~/elastic",
		SilenceErrors: true, SilenceUsage: true, Version: version(),
	}
	root.PersistentFlags().Bool("json", false, "print any report as JSON")
	cobra.EnableCommandSorting = false
	root.AddCommand(mountCommand(), unmountCommand(), quotaCommand(), setCommand(), statusCommand(), lsCommand(), explainCommand(),
		contractCommand(), expandCommand(), pinCommand(), unpinCommand(), doctorCommand(), fsckCommand(), scrubCommand(), ejectCommand(), uiCommand(), metricsCommand(),
		deriveCommand(), motifCommand(), importCommand(), remoteCommand(), keyCommand(), peerCommand(), backupCommand(), recoverCommand(),
		syncCommand(), tagCommand(), trashCommand(), policyCommand(), offerCommand(), cloudletCommand(), graphCommand(), runtimeCommand(), simulateCommand())
	root.AddCommand(daemonCommands()...)
	root.AddCommand(manualCommand())
	addCompletions(root)
	return root
}

func main() {
	if helper := helperNamed(filepath.Base(os.Args[0])); helper != nil {
		os.Exit(runHelper(helper))
	}
	root := rootCommand()
	if len(os.Args) == 1 {
		root.SetOut(os.Stderr)
		_ = root.Help()
		os.Exit(2)
	}
	command, err := root.ExecuteC()
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "harmonium:", err)
	if errors.As(err, &failure{}) {
		os.Exit(1)
	}
	if command != root {
		fmt.Fprintln(os.Stderr, "Usage:", command.UseLine())
	}
	fmt.Fprintf(os.Stderr, "See '%s --help'.\n", command.CommandPath())
	os.Exit(2)
}

// newCommand returns a command whose errors are failures, unless they say otherwise.
func newCommand(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, []string) error) *cobra.Command {
	counted := func(command *cobra.Command, given []string) error {
		if args(command, given) != nil {
			return fmt.Errorf("%s cannot take %s", command.Name(), count(int64(len(given)), "argument"))
		}
		return nil
	}
	return &cobra.Command{Use: use, Short: short, Args: counted, RunE: func(command *cobra.Command, args []string) error {
		if own, _ := splitAtDash(command, args); slices.Contains(own, "") {
			return errors.New("an argument is empty")
		}
		err := run(command, args)
		if err == nil || errors.As(err, &usageError{}) {
			return err
		}
		return failure{err}
	}}
}

func wantsJSON(command *cobra.Command) bool {
	asJSON, _ := command.Flags().GetBool("json")
	return asJSON
}

func storeFlag(command *cobra.Command, path *string) {
	command.Flags().StringVar(path, "store", "", "the `DIR` where the bytes live (default: where they were last, or .NAME.harmonium beside the mount point)")
}

// group returns a command that only has others under it.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	command := &cobra.Command{Use: use + " COMMAND", Short: short, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error {
		return errors.New("a command is missing")
	}}
	command.AddCommand(commands...)
	return command
}

// volumeCommand is a command on the volume at its first argument, mounted or not.
func volumeCommand(use, short string, args cobra.PositionalArgs, run func(*cobra.Command, *volume.Conn, []string) error) *cobra.Command {
	var storePath string
	command := newCommand(use, short, args, func(command *cobra.Command, args []string) error {
		v, mounted, err := volume.Locate(args[0], storePath)
		if err != nil {
			return err
		}
		conn, err := v.Open(mounted)
		if err != nil {
			return err
		}
		return errors.Join(run(command, conn, args), conn.Close())
	})
	storeFlag(command, &storePath)
	return command
}
