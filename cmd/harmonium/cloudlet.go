package main

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func cloudletCommand() *cobra.Command {
	return group("cloudlet", "Keep a master copy in the cloud, and enough on the peers to read from there",
		cloudletStartCommand(), cloudletStopCommand(),
		cloudletReportCommand("now DIR", "Upload what has changed, restore what the cloud has lost, and wait for the peers' copies", true),
		cloudletReportCommand("status DIR", "Show availability against the target, the copies, and the egress saved", false))
}

func cloudletStartCommand() *cobra.Command {
	var settings map[string]string
	command := volumeCommand("start DIR", "Turn the cloudlet on, or change its settings", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, args []string) error {
		before, _ := config.Load(c.Store.Config())
		if before.Cloudlet == nil && settings[config.RemoteKey] == "" {
			return usageError{errors.New("the first start needs --remote")}
		} else if err := tell(command, c, func(d wire.Devices) error { return d.StartCloudlet(command.Context(), settings) }); err != nil {
			return err
		}
		report, err := askCloudlet(command, c, false)
		if err != nil {
			return err
		} else if wantsJSON(command) {
			return printJSON(os.Stdout, report)
		}
		fmt.Printf("The cloudlet is on. %s.\n", report.sizing())
		if before.Cloudlet == nil {
			fmt.Printf("Keep this volume's key somewhere else, for a recovery. To print it: harmonium key export %s\n", shown(args[0]))
		}
		if !report.TargetReachable {
			warn([]string{report.shortfall()})
		}
		return nil
	})
	flags := command.Flags()
	flags.String("remote", "", "the `NAME` of the remote that has the master copies")
	flags.String("availability", "", "the `SHARE` of the time that each file is to be readable, like 0.999 or 99.9% (default 0.99)")
	flags.String("min-copies", "", "the fewest copies, `N`, on peers, even if the cloud alone would do (default 2)")
	flags.String("heartbeat", "", "the `TIME` between heartbeats, within which a master is replaced (default 30s)")
	flags.String("delay", "", "the `TIME` for which changes gather before they are uploaded (default 10s)")
	flags.String("egress-price", "", "the `PRICE` of reading a GB from the cloud, for the status (default 0.09)")
	command.PreRunE = func(command *cobra.Command, _ []string) (err error) {
		settings, err = settingsOf(command, new(config.Cloudlet).Set, config.RemoteKey, config.Availability, config.MinCopies, config.Heartbeat, config.Delay, config.EgressPrice)
		return err
	}
	return command
}

func cloudletStopCommand() *cobra.Command {
	var force bool
	command := volumeCommand("stop DIR", "Check the master copies, and free the peers' copies", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		return tell(command, c, func(d wire.Devices) error { return d.StopCloudlet(command.Context(), force) })
	})
	command.Flags().BoolVar(&force, "force", false, "stop without checking the master copies")
	return command
}

func askCloudlet(command *cobra.Command, c *volume.Conn, now bool) (cloudletReport, error) {
	ctx := command.Context()
	s, err := askWithProgress(ctx, c, "uploading", now, func(d wire.Devices) (*wire.CloudletStatus, error) { return d.Cloudlet(ctx, now) })
	if err != nil {
		return cloudletReport{}, err
	}
	return cloudletReport{summary.OfCloudlet(s)}, nil
}

func cloudletReportCommand(use, short string, now bool) *cobra.Command {
	return volumeCommand(use, short, cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		report, err := askCloudlet(command, c, now)
		if err != nil {
			return err
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else if report.print(); !now {
			for _, problem := range report.Problems {
				fmt.Println(problem)
			}
		}
		if now && len(report.Problems) > 0 {
			return errors.New("the cloudlet is not complete: " + strings.Join(report.Problems, "\n"))
		}
		return err
	})
}
