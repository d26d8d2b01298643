package main

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func remoteCommand() *cobra.Command {
	return group("remote", "Keep cold files in a directory, on an SFTP server or in S3",
		remoteAddCommand(), remoteListCommand(), remoteLimitCommand(), remoteRemoveCommand(), remoteTakeoverCommand())
}

// limitFlags adds the flags for bandwidth, and returns what reads them.
func limitFlags(command *cobra.Command) func() (map[string]string, error) {
	flags := command.Flags()
	flags.String("upload-limit", "", "the most bytes to send a second, as a `SIZE` or none")
	flags.String("download-limit", "", "the most bytes to fetch a second, as a `SIZE` or none")
	return func() (map[string]string, error) {
		settings := map[string]string{}
		for flag, key := range map[string]string{"upload-limit": config.UploadLimit, "download-limit": config.DownloadLimit} {
			if flags.Changed(flag) {
				settings[key] = flags.Lookup(flag).Value.String()
				if err := new(config.Remote).Set(key, settings[key]); err != nil {
					return nil, fmt.Errorf("--%s: %w", flag, err)
				}
			}
		}
		return settings, nil
	}
}

func remoteAddCommand() *cobra.Command {
	var settings map[string]string
	command := volumeCommand("add DIR NAME URL", "Check and add a remote, or renew the credentials of one", cobra.ExactArgs(3), func(command *cobra.Command, c *volume.Conn, args []string) error {
		before, _ := config.Load(c.Store.Config())
		if err := c.AddRemote(command.Context(), args[1], settings); err != nil || wantsJSON(command) && len(before.Remotes) > 0 {
			return err
		}
		if fmt.Printf("remote %s is ready\n", strings.ToLower(args[1])); len(before.Remotes) > 0 {
			return nil
		}
		_, err := fmt.Printf("Keep this volume's key somewhere else. Without it, nothing on its remotes can be found or read.\n"+
			"To print it: harmonium key export %s\n", shown(args[0]))
		return err
	})
	command.Long = command.Short + `.

URL is one of
  file:///mnt/disk/directory
  sftp://user@host[:port]/path[?identity=FILE&known_hosts=FILE]
  s3://bucket/prefix[?endpoint=http://host:port&region=NAME]

S3 credentials come from the usual AWS_* variables or files, and SFTP uses your SSH keys and known_hosts.`
	limits := limitFlags(command)
	plain := command.Flags().Bool("no-encryption", false, "let the remote see the content")
	attributes := command.Flags().StringArray("attr", nil, "an attribute for policies, as `KEY=VALUE`; these replace the earlier ones")
	command.Flags().Bool("policy-only", false, "keep there only what policies place, and neither contracted files nor backups")
	command.PreRunE = func(command *cobra.Command, args []string) (err error) {
		if settings, err = limits(); err != nil {
			return err
		}
		if flag := command.Flag("policy-only"); flag.Changed {
			settings[config.PolicyOnly] = flag.Value.String()
		}
		if len(*attributes) > 0 {
			if settings[config.Attributes], err = joinAttributes(*attributes); err != nil {
				return err
			}
		}
		if settings[config.URL] = args[2]; *plain {
			settings[config.Encrypt] = "false"
		}
		var r config.Remote
		return errors.Join(r.Set("name", args[1]), r.Set(config.URL, args[2]))
	}
	return command
}

func remoteLimitCommand() *cobra.Command {
	var settings map[string]string
	command := volumeCommand("limit DIR NAME", "Limit the bandwidth of a remote", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		ctx := command.Context()
		_, err := volume.Ask(ctx, c, func(r wire.Runtime) (any, error) { return nil, r.LimitRemote(ctx, args[1], settings) })
		return err
	})
	limits := limitFlags(command)
	command.MarkFlagsOneRequired("upload-limit", "download-limit")
	command.PreRunE = func(*cobra.Command, []string) (err error) {
		settings, err = limits()
		return err
	}
	return command
}

func printRemotes(remotes []summary.Remote) {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	defer table.Flush()
	for _, r := range remotes {
		state := "reachable"
		if !r.Reachable {
			state = "unreachable"
		}
		if !r.Encrypted {
			state += ", not encrypted"
		}
		if r.UploadLimit > 0 {
			state += ", uploads at " + size.Format(r.UploadLimit) + "/s"
		}
		if r.DownloadLimit > 0 {
			state += ", downloads at " + size.Format(r.DownloadLimit) + "/s"
		}
		if r.SharedBytes > 0 {
			state += ", " + size.Format(r.SharedBytes) + " shared with a copy of this store"
		}
		fmt.Fprintf(table, "  remote %s\t%s\t%s\t%s\n", r.Name, size.Format(r.StoredBytes), shown(r.URL), state)
	}
}

func remoteListCommand() *cobra.Command {
	return volumeCommand("list DIR", "List the remotes, with what they hold and how they are", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		s, err := c.Status(command.Context())
		if err != nil {
			return err
		}
		remotes := summary.OfRemotes(s)
		if len(remotes) == 0 && !wantsJSON(command) {
			warn([]string{"this volume has no remotes; harmonium remote add adds one"})
		} else if !wantsJSON(command) {
			printRemotes(remotes)
		}
		for _, r := range remotes {
			if wantsJSON(command) {
				err = errors.Join(err, printJSON(os.Stdout, r))
			} else if r.Problem != nil {
				fmt.Println(*r.Problem)
			}
		}
		return err
	})
}

func remoteRemoveCommand() *cobra.Command {
	var force bool
	command := volumeCommand("remove DIR NAME", "Move or bring back what depends on a remote, then remove it", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		var notes []string
		defer func() { warn(notes) }()
		return withProgress("moving", func(progress volume.Progress) (err error) {
			notes, err = c.RemoveRemote(command.Context(), args[1], force, progress)
			return err
		})
	})
	command.Flags().BoolVar(&force, "force", false, "remove it even if files can then not be read")
	return command
}

func remoteTakeoverCommand() *cobra.Command {
	command := volumeCommand("takeover DIR NAME", "Own the objects that this store shares with copies of itself that are gone", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		ctx := command.Context()
		_, err := volume.Ask(ctx, c, func(r wire.Runtime) (any, error) { return nil, r.TakeOverRemote(ctx, args[1]) })
		return err
	})
	gone := command.Flags().Bool("others-are-gone", false, "confirm that no other copy of this store will be mounted again: its files there may be deleted")
	command.PreRunE = func(*cobra.Command, []string) error {
		if !*gone {
			return errors.New("this lets the store delete objects that its copies need; if none of them is in use any more, add --others-are-gone")
		}
		return nil
	}
	return command
}

func keyCommand() *cobra.Command {
	return group("key", "The key that objects on remotes and peers are encrypted with",
		volumeCommand("export DIR", "Print the key that a recovery needs", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
			ctx := command.Context()
			key, err := volume.Ask(ctx, c, func(r wire.Runtime) (string, error) { return r.ExportKey(ctx) })
			if err != nil {
				return err
			}
			if wantsJSON(command) {
				return printJSON(os.Stdout, map[string]string{"key": key})
			}
			_, err = fmt.Println(key)
			return err
		}))
}
