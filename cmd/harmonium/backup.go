package main

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func backupCommand() *cobra.Command {
	return group("backup", "Keep a copy of the whole volume on its peers and remotes",
		backupStartCommand(), backupStopCommand(),
		backupReportCommand("now DIR", "Back up what has changed, and wait until every file has its copies", true),
		backupReportCommand("status DIR", "Show the newest backup at each place, and what it lacks", false))
}

func backupStartCommand() *cobra.Command {
	var settings map[string]string
	command := volumeCommand("start DIR", "Turn backups on, or change their settings", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, args []string) error {
		before, _ := config.Load(c.Store.Config())
		err := tell(command, c, func(d wire.Devices) error { return d.StartBackup(command.Context(), settings) })
		if err == nil && before.Backup == nil && !wantsJSON(command) {
			fmt.Printf("Backups are on. Keep this volume's key somewhere else, for a recovery.\nTo print it: harmonium key export %s\n", shown(args[0]))
		}
		return err
	})
	command.Flags().String("copies", "", "how many copies, `N`, each file is to have (default: 2, or as many as there are places)")
	command.Flags().String("delay", "", "the `TIME` for which changes gather (default 1m)")
	command.Flags().Bool("to-remotes", true, "give each remote a copy")
	command.PreRunE = func(command *cobra.Command, _ []string) (err error) {
		settings, err = settingsOf(command, new(config.Backup).Set, config.Copies, config.Delay, config.ToRemotes)
		return err
	}
	return command
}

func backupStopCommand() *cobra.Command {
	var erase bool
	command := volumeCommand("stop DIR", "Turn backups off; the last one stays", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		return tell(command, c, func(d wire.Devices) error { return d.StopBackup(command.Context(), erase) })
	})
	command.Flags().BoolVar(&erase, "erase", false, "delete the last one too")
	return command
}

func printBackup(report summary.Backup, c *volume.Conn) {
	if !report.Running {
		fmt.Println("backups are off; harmonium backup start turns them on")
	}
	for _, d := range report.Destinations {
		place := "remote " + d.Name
		if d.Name == config.Peers {
			place = d.Name
		}
		if d.TakenAt == nil {
			fmt.Printf("%s: no backup yet\n", place)
			continue
		}
		facts := []string{count(d.Items, target{Conn: c}.noun()), size.Format(d.Bytes), "from " + d.TakenAt.Format(time.DateTime)}
		switch {
		case d.Copies == 0:
		case d.LackingItems > 0:
			facts = append(facts, fmt.Sprintf("%d with fewer copies than %d", d.LackingItems, d.Copies))
		default:
			facts = append(facts, fmt.Sprintf("copies: %d", d.Copies))
		}
		if d.ExcludedItems > 0 {
			facts = append(facts, fmt.Sprintf("%d left out by a rule", d.ExcludedItems))
		}
		if !d.Current && d.Copies > 0 && !c.Passive() { // only a backup tells whether anything has changed
			facts = append(facts, "changes are waiting")
		}
		fmt.Printf("%s: %s\n", place, strings.Join(facts, ", "))
	}
}

func backupReportCommand(use, short string, now bool) *cobra.Command {
	var replace bool
	command := volumeCommand(use, short, cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		ctx := command.Context()
		s, err := askWithProgress(ctx, c, "backing up", now, func(d wire.Devices) (*wire.BackupStatus, error) { return d.Backup(ctx, now, replace) })
		if err != nil {
			return err
		}
		report := summary.OfBackup(s)
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else if printBackup(report, c); !now {
			for _, problem := range report.Problems {
				fmt.Println(problem)
			}
		}
		if now && !report.Complete {
			return errors.New("the backup is not complete: " + cmp.Or(strings.Join(report.Problems, "\n"), "some content cannot be read; harmonium fsck names it"))
		}
		return err
	})
	if now {
		command.Flags().BoolVar(&replace, "replace", false, "give up the last backup, although it has files that the store has lost or never had")
	}
	return command
}
