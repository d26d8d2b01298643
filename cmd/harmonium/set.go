package main

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func setCommand() *cobra.Command {
	command := volumeCommand("set DIR KEY=VALUE...", "Change settings, such as the policy, also while the volume is in use", cobra.MinimumNArgs(2), func(command *cobra.Command, conn *volume.Conn, args []string) error {
		settings := map[string]string{}
		for _, arg := range args[1:] {
			key, value, assigns := strings.Cut(arg, "=")
			if settings[key] = value; !assigns {
				return usageError{fmt.Errorf("%.40q is not KEY=VALUE", arg)}
			}
		}
		changes, err := config.Changes(settings) // here, because a path is relative to this process
		if err != nil {
			return usageError{err}
		}
		clear(settings)
		for key, value := range changes {
			settings[key] = fmt.Sprint(value)
		}
		ctx := command.Context()
		_, err = volume.Ask(ctx, conn, func(r wire.Runtime) (any, error) { return nil, r.Configure(ctx, settings) })
		for _, key := range []string{config.AllowOther, config.Passthrough, config.Runtime} {
			if err == nil && changes[key] != nil {
				fmt.Fprintf(os.Stderr, "harmonium: %s applies from the next mount\n", key)
			}
		}
		return err
	})
	command.Example = "  harmonium set ~/elastic policy=s3fifo\n  harmonium set ~/elastic min_share=2G weight=3\n  harmonium set ~/elastic trace=accesses.csv"
	return command
}
