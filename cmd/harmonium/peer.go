package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func peerCommand() *cobra.Command {
	return group("peer", "Form a group with your other devices, and lend each other disk",
		peerStartCommand(), peerInviteCommand(), peerJoinCommand(), peerListCommand(), peerRemoveCommand(), peerLeaveCommand())
}

// tell makes a call about the group or the backups that has no result.
func tell(command *cobra.Command, c *volume.Conn, call func(wire.Devices) error) error {
	_, err := volume.AskDevices(command.Context(), c, func(d wire.Devices) (any, error) { return nil, call(d) })
	return err
}

// askWithProgress makes a call that, if it is long, moves content.
func askWithProgress[T any](ctx context.Context, c *volume.Conn, label string, long bool, call func(wire.Devices) (T, error)) (result T, err error) {
	if !long {
		return volume.AskDevices(ctx, c, call)
	}
	err = withProgress(label, func(progress volume.Progress) (err error) {
		defer c.Watch(ctx, func(moved int64) { progress(moved, moved+moved/16+1) })()
		result, err = volume.AskDevices(ctx, c, call)
		return err
	})
	return result, err
}

// settingsOf returns, for a table in harmonium.toml, those of some keys whose flags were given.
func settingsOf(command *cobra.Command, check func(key string, value any) error, keys ...string) (map[string]string, error) {
	settings := map[string]string{}
	for _, key := range keys {
		if flag := command.Flags().Lookup(strings.ReplaceAll(key, "_", "-")); flag.Changed {
			if settings[key] = flag.Value.String(); check(key, settings[key]) != nil {
				return nil, fmt.Errorf("--%s: %w", flag.Name, check(key, settings[key]))
			}
		}
	}
	return settings, nil
}

func peerStartCommand() *cobra.Command {
	var settings map[string]string
	var attributes []string
	command := volumeCommand("start DIR", "Turn networking on for a volume, or change its settings", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		before, _ := config.Load(c.Store.Config())
		if before.Peer == nil && (settings[config.Name] == "" || settings[config.Listen] == "") {
			return usageError{errors.New("the first start needs --name and --listen")}
		}
		err := tell(command, c, func(d wire.Devices) error { return d.Start(command.Context(), settings, attributes) })
		if now, _ := config.Load(c.Store.Config()); err == nil && now.Peer != nil && !wantsJSON(command) {
			fmt.Printf("this is device %s, at %s\n", now.Peer.Name, now.Peer.Listen)
		}
		return err
	})
	flags := command.Flags()
	flags.String("name", "", "the device's `NAME` in its group")
	flags.String("listen", "", "the `HOST:PORT` to listen on; port 0 picks a free one, and keeps it")
	flags.String("advertise", "", "the `HOST:PORT` at which others reach it, if that differs, or none")
	flags.String("lend", "", "the `SIZE` of disk that other devices may use; it counts toward the quota")
	flags.StringArrayVar(&attributes, "attr", nil, "an attribute of the device, as `KEY=VALUE`; an empty value takes it away")
	flags.Bool("discover", false, "find members on the local network by multicast DNS")
	flags.Bool("relay", true, "pass on connections between members that cannot reach each other")
	flags.String("holds", "", "on how many devices, `N`, a contracted file is to be (default 2)")
	flags.String("lease", "", "the `TIME` that a backup's copies last without renewal (default 20d)")
	flags.String("power-budget", "", "the `SIZE` that backups may send and receive a day, or none")
	flags.String("utility", "", "how to choose who gets a copy: `balanced`, power or random")
	flags.String("repair-limit", "", "the `SIZE` that repairs of cloudlets may send and receive a second, or none (default 2M)")
	command.PreRunE = func(command *cobra.Command, _ []string) (err error) {
		settings, err = settingsOf(command, new(config.Peer).Set, config.Name, config.Listen, config.Advertise, config.Lend, config.Discover, config.Relay,
			config.Holds, config.Lease, config.PowerBudget, config.Utility, config.RepairLimit)
		for i := 0; err == nil && i < len(attributes); i++ {
			_, err = config.Attribute(attributes[i])
		}
		return err
	}
	return command
}

func peerInviteCommand() *cobra.Command {
	var storageOnly, readOnly bool
	var expires string
	command := volumeCommand("invite DIR", "Print a token that lets one device join", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		lasts, err := config.ParseTime(expires, time.Second, 30*24*time.Hour)
		if err != nil {
			return usageError{fmt.Errorf("--expires: %w", err)}
		}
		ctx := command.Context()
		token, err := volume.AskDevices(ctx, c, func(d wire.Devices) (string, error) {
			return d.Invite(ctx, storageOnly, int64(lasts.Seconds()), readOnly)
		})
		if err != nil {
			return err
		} else if wantsJSON(command) {
			return printJSON(os.Stdout, map[string]string{"token": token})
		}
		_, err = fmt.Println(token)
		return err
	})
	command.Flags().BoolVar(&storageOnly, "storage-only", false, "the device keeps only ciphertext, never gets a key, and cannot invite or remove")
	command.Flags().BoolVar(&readOnly, "read-only", false, "the device may sync, but its changes stay with it; it gets no key, and cannot invite or remove")
	command.MarkFlagsMutuallyExclusive("storage-only", "read-only")
	command.Flags().StringVar(&expires, "expires", "1h", "the `TIME` that the token lasts")
	return command
}

func peerJoinCommand() *cobra.Command {
	return volumeCommand("join DIR TOKEN", "Join the group of the device that printed the token", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		return tell(command, c, func(d wire.Devices) error { return d.Join(command.Context(), args[1]) })
	})
}

func removeDevice(command *cobra.Command, c *volume.Conn, name string, lost, release, force bool) error {
	ctx := command.Context()
	notes, err := volume.AskDevices(ctx, c, func(d wire.Devices) ([]string, error) { return d.Remove(ctx, name, lost, release, force) })
	warn(notes)
	return err
}

func peerRemoveCommand() *cobra.Command {
	var lost, release, force bool
	command := volumeCommand("remove DIR NAME", "Have a device hand on what it keeps, then shut it out", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		return removeDevice(command, c, args[1], lost, release, force)
	})
	command.Flags().BoolVar(&lost, "lost", false, "shut it out at once; what the others keep for it stays, for harmonium recover")
	command.Flags().BoolVar(&release, "release", false, "with --lost: delete what the others keep for it, its backup too")
	command.Flags().BoolVar(&force, "force", false, "with --release: although it is up, or not all of it has been recovered")
	command.PreRunE = func(*cobra.Command, []string) error {
		if release && !lost {
			return errors.New("--release goes with --lost")
		}
		return nil
	}
	return command
}

func peerLeaveCommand() *cobra.Command {
	var force bool
	command := volumeCommand("leave DIR", "Hand on what this device keeps, bring its own files back, and leave the group", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		return removeDevice(command, c, "", false, false, force)
	})
	command.Flags().BoolVar(&force, "force", false, "leave even if no member takes over what it keeps for others")
	return command
}
