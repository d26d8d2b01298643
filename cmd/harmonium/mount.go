package main

import (
	"fmt"
	"maps"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/dashboard"
	"github.com/harmonium-fs/harmonium/internal/program"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/optimizer"
)

func mountCommand() *cobra.Command {
	var request volume.MountRequest
	var foreground bool
	command := newCommand("mount DIR", "Mount a volume, creating it on first use", cobra.ExactArgs(1), func(command *cobra.Command, args []string) (err error) {
		request.Dir, request.Created = args[0], func(v volume.Volume) {
			if !wantsJSON(command) {
				fmt.Printf("created a new volume, with its store at %s\n", shown(string(v.Store)))
			}
		}
		if request.Settings, err = givenSettings(command); err != nil {
			return usageError{err}
		}
		if v, _, err := volume.Locate(request.Dir, request.Store); err != nil {
			return err
		} else if err := volume.BecomeOwnerOf(string(v.Store), noteOwner); err != nil {
			return err
		}
		notifyReady := volume.TakeNotifySocket()
		v, lock, err := volume.Prepare(request)
		if err != nil {
			return err
		}
		defer lock.Close()
		if cwd, _ := os.Getwd(); cwd == v.Dir {
			fmt.Fprintln(os.Stderr, `harmonium: this shell is in the directory beneath the mount; run cd "$PWD" to enter the volume`)
		}
		if err := v.CheckShared(); err != nil {
			fmt.Fprintf(os.Stderr, "harmonium: %v. Until then the volume has a runtime of its own, and keeps to its last share\n", err)
		}
		if foreground {
			return v.Serve(func() {
				fmt.Fprintf(os.Stderr, "%s is mounted; ^C unmounts it\n", shown(v.Dir))
				if err := notifyReady(); err != nil {
					warn([]string{err.Error()})
				}
			})
		}
		return v.Start(lock)
	})
	command.Long = command.Short + ".\n\nSettings persist in the store's harmonium.toml. Turn one off again with, for example, --hard=false."
	storeFlag(command, &request.Store)
	flags := command.Flags()
	flags.BoolVar(&request.Adopt, "adopt", false, "take over the files already in DIR, by renaming them")
	flags.BoolVar(&foreground, "foreground", false, "stay in the foreground until the volume is unmounted")
	flags.String("quota", "", "the footprint to keep under, as a `SIZE`")
	flags.String("min-free", "", "the free space to leave on the disk, as a `SIZE`")
	flags.Bool("hard", false, "fail writes with EDQUOT when nothing more can be contracted")
	flags.String("policy", "", "the `NAME` of the policy that chooses what to contract: "+strings.Join(optimizer.Names(), ", ")+" (default lru)")
	flags.String("runtime", "", "the `SOCKET` of a harmonium runtime whose budget to share, or none")
	flags.String("min-share", "", "the least of that budget to be given, as a `SIZE`")
	flags.String("weight", "", "a `NUMBER` for how much its waiting counts there (default 1)")
	flags.Bool("allow-other", false, "let other users use the volume")
	flags.Bool("no-passthrough", false, "send all reads and writes through the daemon")
	return command
}

func noteOwner(name string) { warn([]string{"running as " + name + ", who owns the store"}) }

// givenSettings returns the settings that the flags change.
func givenSettings(command *cobra.Command) (map[string]any, error) {
	flags, settings := command.Flags(), map[string]any{}
	for _, flag := range []string{"quota", "min-free", "policy", "runtime", "min-share", "weight", "hard", "allow-other", "no-passthrough"} {
		if !flags.Changed(flag) {
			continue
		}
		key, text := flag, flags.Lookup(flag).Value.String()
		if flag == "no-passthrough" {
			key, text = config.Passthrough, strconv.FormatBool(text != "true")
		}
		change, err := config.Changes(map[string]string{key: text})
		if maps.Copy(settings, change); err != nil {
			return nil, fmt.Errorf("--%w", err)
		}
	}
	return settings, nil
}

func unmountCommand() *cobra.Command {
	command := newCommand("unmount DIR", "Unmount a volume, and wait until everything is on disk", cobra.ExactArgs(1),
		func(_ *cobra.Command, args []string) error { return volume.Unmount(args[0]) })
	command.Aliases = []string{"umount"}
	return command
}

func ejectCommand() *cobra.Command {
	var storePath string
	command := newCommand("eject DIR", "Expand everything, and leave an ordinary folder", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		v, mounted, err := volume.Locate(args[0], storePath)
		if err != nil {
			return err
		}
		var notes []string
		defer func() { warn(notes) }()
		return withProgress("expanding", func(progress volume.Progress) error {
			return v.Eject(command.Context(), mounted, progress, func(note string) { notes = append(notes, note) })
		})
	})
	storeFlag(command, &storePath)
	return command
}

func daemonCommands() []*cobra.Command {
	shim := newCommand(volume.ShimCommand+" DIR STORE", "", cobra.ExactArgs(2), func(_ *cobra.Command, args []string) error {
		return volume.Volume{Dir: args[0], Store: store.Store(args[1])}.ServeStarted()
	})
	runtime := newCommand(volume.RuntimeCommand+" STORE SOCKET", "", cobra.ExactArgs(2), func(_ *cobra.Command, args []string) error {
		return volume.ServeRuntime(args[0], args[1], dashboard.Serve)
	})
	supervisor := newCommand(volume.ProgramCommand, "", cobra.NoArgs, func(*cobra.Command, []string) error {
		program.Supervise()
		return nil
	})
	shim.Hidden, runtime.Hidden, supervisor.Hidden = true, true, true
	return []*cobra.Command{shim, runtime, supervisor}
}
