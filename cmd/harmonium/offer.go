package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/login"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func offerCommand() *cobra.Command {
	return group("offer", "Storage that policies may rent through this device when the group's own will not do", offerAddCommand(),
		volumeCommand("remove DIR NAME", "Withdraw an offer; what has been acquired is given back once its copies have moved", cobra.ExactArgs(2),
			func(command *cobra.Command, c *volume.Conn, args []string) error {
				return tell(command, c, func(d wire.Devices) error { return d.SetOffer(command.Context(), args[1], nil, nil) })
			}))
}

// joinAttributes checks them, and gives them the form that config.Typed takes.
func joinAttributes(given []string) (string, error) {
	for _, text := range given {
		if _, err := config.Attribute(text); err != nil {
			return "", fmt.Errorf("--attr: %w", err)
		}
	}
	return strings.Join(given, "\n"), nil
}

func offerAddCommand() *cobra.Command {
	var settings, environment map[string]string
	command := volumeCommand("add DIR NAME", "Offer a bucket that is made on demand, or a device that a command starts", cobra.ExactArgs(2), func(command *cobra.Command, c *volume.Conn, args []string) error {
		return tell(command, c, func(d wire.Devices) error { return d.SetOffer(command.Context(), args[1], settings, environment) })
	})
	command.Long = command.Short + `.

Nothing is acquired unless a policy with max_cost covers it. The commands run in sh, on this device only, with
HARMONIUM_NAME set. The start command also gets HARMONIUM_TOKEN and HARMONIUM_LEND, and must have a device join with those.`
	command.Example = "  harmonium offer add ~/elastic spare --url 's3://spare?region=eu-west-1' --price 0.023"
	flags := command.Flags()
	flags.String(config.URL, "", "an s3:// `URL`, whose name starts that of the bucket to make")
	flags.String(config.Start, "", "the `COMMAND` that starts a device")
	flags.String(config.Stop, "", "the `COMMAND` that stops it")
	flags.String(config.Fee, "", "what it costs a month however little it keeps, as an `AMOUNT`")
	flags.String(config.Price, "", "what a gigabyte costs a month, as an `AMOUNT`")
	flags.String(config.Capacity, "", "the `SIZE` that it can keep")
	attributes := flags.StringArray("attr", nil, "an attribute for policies, as `KEY=VALUE`")
	latencies := flags.StringArray("latency-ms", nil, "how far it would be from a device, as `DEVICE=MILLISECONDS`")
	command.MarkFlagsOneRequired(config.URL, config.Start)
	command.MarkFlagsMutuallyExclusive(config.URL, config.Start)
	command.MarkFlagsRequiredTogether(config.Start, config.Stop)
	command.MarkFlagsOneRequired(config.Price, config.Fee)
	command.PreRunE = func(command *cobra.Command, args []string) (err error) {
		var o config.Offer
		if settings, err = settingsOf(command, o.Set, config.URL, config.Start, config.Stop, config.Fee); err != nil {
			return err
		}
		for _, key := range []string{config.Price, config.Capacity} {
			if flag := command.Flag(key); flag.Changed {
				*attributes = append(*attributes, key+"="+flag.Value.String())
			}
		}
		for _, latency := range *latencies {
			err = cmp.Or(err, o.Set(config.Latency, latency))
			settings[config.Latency] += latency + "\n"
		}
		if u, failure := config.ParseURL(o.URL); failure == nil {
			environment = login.Environment(u)
		}
		if err == nil {
			settings[config.Attributes], err = joinAttributes(*attributes)
		}
		return cmp.Or(err, o.Set(config.Name, args[1]))
	}
	return command
}
