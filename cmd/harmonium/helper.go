package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/fstab"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

// The exit statuses of mount(8).
const helperMisused, helperFailed = 1, 32

// helperNamed returns what the binary does when mount(8) or umount(8) runs it by a name, or nil.
func helperNamed(name string) *cobra.Command {
	switch name {
	case "mount.harmonium", "mount.fuse.harmfs":
		return mountHelper()
	case "umount.harmonium", "umount.fuse.harmfs":
		return unmountHelper()
	}
	return nil
}

func runHelper(helper *cobra.Command) int {
	err := helper.Execute()
	if err == nil {
		return 0
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", helper.Name(), err)
	if errors.As(err, &failure{}) {
		return helperFailed
	}
	fmt.Fprintf(os.Stderr, "See man %s.\n", helper.Name())
	return helperMisused
}

// helperCommand has the flags that both helpers are given.
func helperCommand(use, short string, args int, run func([]string) error) *cobra.Command {
	var namespace string
	var verbose bool
	command := newCommand(use, short, cobra.ExactArgs(args), func(command *cobra.Command, args []string) error {
		if namespace != "" {
			return usageError{errors.New("-N is not supported; enter the namespace with nsenter --mount, and run this there")}
		}
		err := run(args)
		if err == nil && verbose {
			fmt.Printf("%s: %s: done\n", command.Name(), shown(args[len(args)-1]))
		}
		return err
	})
	command.SilenceErrors, command.SilenceUsage, command.CompletionOptions.DisableDefaultCmd = true, true, true
	flags := command.Flags()
	flags.BoolVarP(&verbose, "verbose", "v", false, "say when it is done")
	flags.BoolP("no-mtab", "n", false, "has no effect")
	flags.StringP("types", "t", "", "the `TYPE`, which has no effect")
	flags.StringVarP(&namespace, "namespace", "N", "", "a mount `NAMESPACE`, which is refused")
	return command
}

func mountHelper() *cobra.Command {
	var options string
	var sloppy, fake bool
	command := helperCommand("mount.harmonium STORE DIR", "Mount a volume for mount(8) and /etc/fstab", 2, func(args []string) error {
		request, notes, err := fstab.Parse(args[0], args[1], options, sloppy)
		if warn(notes); err != nil {
			return usageError{err}
		} else if fake {
			return nil
		}
		request.Created = func(v volume.Volume) {
			fmt.Printf("created a new volume, with its store at %s\n", shown(string(v.Store)))
		}
		return fstab.Mount(request, options, noteOwner)
	})
	command.Long = command.Short + `.

An option is a setting of harmonium set, such as quota=20G or hard, or is adopt or no_passthrough. Settings persist
in the store. Generic options are accepted, except those that would be untrue, such as ro, noexec and remount.

Root mounts a store that another user owns as that user.

The exit status is 0 if the volume is mounted, 1 for wrong usage or options, and 32 for a failure.`
	command.Example = "  /srv/store  /mnt/v  harmonium  quota=20G,allow_other,nofail  0 0"
	command.Flags().StringVarP(&options, "options", "o", "", "the `OPTIONS`, with commas between them")
	command.Flags().BoolVarP(&sloppy, "sloppy", "s", false, "ignore options that are not understood")
	command.Flags().BoolVarP(&fake, "fake", "f", false, "check the options, and mount nothing")
	return command
}

func unmountHelper() *cobra.Command {
	var lazy bool
	command := helperCommand("umount.harmonium DIR", "Unmount a volume for umount(8), and wait until everything is on disk", 1, func(args []string) error {
		if lazy {
			return volume.UnmountLazily(args[0])
		}
		return volume.Unmount(args[0])
	})
	command.Flags().BoolVarP(&lazy, "lazy", "l", false, "detach it although it is in use, and do not wait")
	command.Flags().BoolP("force", "f", false, "has no effect")
	command.Flags().BoolP("read-only", "r", false, "has no effect")
	return command
}
