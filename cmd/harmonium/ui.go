package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/dashboard"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func uiCommand() *cobra.Command {
	var listen string
	var stop bool
	command := newCommand("ui DIR", "Turn the dashboard on, and print its address", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		if err := new(config.Config).Set(config.Dashboard, listen); err != nil && command.Flag("listen").Changed {
			return usageError{fmt.Errorf("--listen: %w", err)}
		} else if stop {
			listen = "none"
		}
		return withTarget(args[0], func(t target) error {
			ctx := command.Context()
			address, err := volume.Ask(ctx, t.Conn, func(r wire.Runtime) (string, error) { return r.Dashboard(ctx, listen) })
			if err != nil || address == "" {
				return err
			} else if wantsJSON(command) {
				return printJSON(os.Stdout, map[string]string{"url": address})
			}
			_, err = fmt.Println(address)
			return err
		})
	})
	command.Long = command.Short + `.

The volume serves it whenever it is mounted, until --stop. The address has a token that is new with
each mount; whoever has it can see the files' names and change the quota and the policies.`
	command.Flags().StringVar(&listen, "listen", "", "a `HOST:PORT` on loopback (default: the last, or any free port of 127.0.0.1)")
	command.Flags().BoolVar(&stop, "stop", false, "turn it off")
	command.MarkFlagsMutuallyExclusive("listen", "stop")
	return command
}

func metricsCommand() *cobra.Command {
	var token bool
	command := newCommand("metrics DIR", "Print the volume's metrics, in Prometheus's text format", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		return withTarget(args[0], func(t target) error {
			if !token {
				return dashboard.WriteMetrics(command.Context(), t.Conn, os.Stdout)
			}
			token, err := dashboard.MetricsToken(t.Store)
			if err == nil {
				_, err = fmt.Println(token)
			}
			return err
		})
	})
	command.Flags().BoolVar(&token, "token", false, "print instead the lasting token with which a scraper reads the dashboard's /metrics")
	return command
}
