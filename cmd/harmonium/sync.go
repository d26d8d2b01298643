package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func syncCommand() *cobra.Command {
	return group("sync", "Share one folder with the group; each device sees its own part, and content comes on demand",
		syncStartCommand(), syncFilterCommand(), syncStopCommand(),
		syncReportCommand("now DIR", "Wait until this device is level with those that it can reach", true),
		syncReportCommand("status DIR", "Show the other replicas, conflicts, and what is not yet anywhere else", false))
}

// startSync refuses a malformed filter before it asks the volume, which also knows the tags in use.
func startSync(command *cobra.Command, c *volume.Conn, filter string, setIgnore bool, ignore []string) error {
	if _, err := rule.CompileFilter(filter); err != nil {
		return usageError{err}
	}
	err := tell(command, c, func(d wire.Devices) error { return d.StartSync(command.Context(), filter, setIgnore, ignore) })
	if err != nil && strings.HasPrefix(err.Error(), "unknown name") {
		return usageError{err}
	}
	return err
}

func syncStartCommand() *cobra.Command {
	var filter string
	var ignore []string
	command := volumeCommand("start DIR", "Turn sync on, or change its settings", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		if command.Flags().Changed("filter") {
			filter = cmp.Or(filter, "*")
		}
		return startSync(command, c, filter, command.Flags().Changed("ignore"), ignore)
	})
	command.Flags().StringVar(&filter, "filter", "", "an `EXPR` that selects the files for this device, like 'kind == \"photo\" && rating >= 4'; '*' is all")
	command.Flags().StringArrayVar(&ignore, "ignore", nil, "a `PATTERN` of names that stay on this device, like '*.tmp'; these replace the earlier ones, and '' is none")
	command.PreRunE = func(*cobra.Command, []string) (err error) {
		if len(ignore) == 1 && ignore[0] == "" {
			ignore = nil
		}
		for i := 0; err == nil && i < len(ignore); i++ {
			ignore[i], err = config.Pattern(ignore[i])
		}
		return err
	}
	return command
}

func syncFilterCommand() *cobra.Command {
	command := volumeCommand("filter DIR EXPR", "Change which files this device sees; '*' is all", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		if settings, err := config.Load(c.Store.Config()); err == nil && settings.Sync == nil {
			return fmt.Errorf("sync is off for this volume; turn it on with harmonium sync start %s --filter EXPR", shown(args[0]))
		}
		return startSync(command, c, args[1], false, nil)
	})
	command.Long = command.Short + ".\n\nThe attributes are " + strings.Join(rule.Attributes(), ", ") + ", and tag.KEY.\nA file that leaves the filter is not deleted elsewhere."
	return command
}

func syncStopCommand() *cobra.Command {
	var force bool
	command := volumeCommand("stop DIR", "Hand on what other devices need, keep the files, and empty the trash", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		return tell(command, c, func(d wire.Devices) error { return d.StopSync(command.Context(), force) })
	})
	command.Flags().BoolVar(&force, "force", false, "stop although some files, here or elsewhere, are then unreadable")
	return command
}
