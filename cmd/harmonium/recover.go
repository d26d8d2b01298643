package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type recoveryJSON struct {
	Device        string          `json:"device"`
	TakenAt       time.Time       `json:"taken_at"`
	Items         int64           `json:"items"`
	Bytes         int64           `json:"bytes"`
	ExcludedItems int64           `json:"excluded_items"`
	SharedItems   int64           `json:"shared_items"`
	MissingItems  int64           `json:"missing_items"`
	Missing       []summary.Named `json:"missing"`
	Problems      []string        `json:"problems"`
	Awaited       []string        `json:"awaited"`
}

func recoverCommand() *cobra.Command {
	var device, keyFile string
	command := volumeCommand("recover DIR", "Bring a lost device's volume back into a new one", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, args []string) error {
		ctx, key := command.Context(), ""
		if keyFile != "" {
			read, err := store.ReadKey(keyFile)
			if err != nil {
				return err
			}
			key = store.FormatKey(read)
		}
		r, err := volume.AskDevices(ctx, c, func(d wire.Devices) (*wire.Recovery, error) { return d.Recover(ctx, device, key) })
		if err != nil {
			return err
		}
		report := recoveryJSON{
			Device: r.Head.Name, TakenAt: time.Unix(0, r.Head.TakenAt), Items: r.Head.Items, Bytes: r.Head.Bytes, ExcludedItems: r.Head.ExcludedItems, MissingItems: r.MissingItems,
			SharedItems: r.Head.SharedItems, Missing: []summary.Named{}, Problems: append([]string{}, r.Problems...), Awaited: append([]string{}, r.Awaited...),
		}
		for _, name := range r.Missing {
			report.Missing = append(report.Missing, summary.Name(string(name)))
		}
		noun := target{Conn: c}.noun()
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else {
			printRecovery(report, noun)
			settings, _ := config.Load(c.Store.Config())
			printNextSteps(report, settings, shown(args[0]))
		}
		if r.MissingItems > 0 {
			return fmt.Errorf("the content of %s is nowhere within reach; it comes when a place that has it is back, and harmonium recover says what is still missing", count(r.MissingItems, noun))
		} else if len(r.Problems) > 0 {
			return fmt.Errorf("not all is as it was:\n%s", strings.Join(r.Problems, "\n"))
		}
		return err
	})
	command.Long = command.Short + `.

DIR is an empty volume that has joined the lost device's group, or has its remote under the same name.
The whole tree appears at once, and content arrives as it is read. Run it again to see what is still missing.`
	command.Flags().StringVar(&device, "device", "", "the lost device's `NAME`, or the start of its ID")
	command.Flags().StringVar(&keyFile, "key-file", "", "a `FILE` with what harmonium key export printed there; a full member may have the key instead")
	return command
}

func printRecovery(r recoveryJSON, noun string) {
	fmt.Printf("recovered %s (%s), as of %s\n", count(r.Items, noun), size.Format(r.Bytes), r.TakenAt.Format(time.DateTime))
	if r.ExcludedItems > 0 {
		fmt.Printf("Rules kept %s out of that backup. They are recovered if another place has them.\n", count(r.ExcludedItems, noun))
	}
	if r.SharedItems > 0 && r.MissingItems > 0 {
		fmt.Printf("Other members' cloudlets have the content of %s. It comes once this volume syncs with them again.\n", count(r.SharedItems, noun))
	}
	for _, missing := range r.Missing {
		fmt.Println("missing:", shown(missing.Path))
	}
	if len(r.Awaited) > 0 {
		fmt.Printf("Not heard from: %s. What is newer there is merged when it is back.\n", strings.Join(r.Awaited, ", "))
	}
}

func printNextSteps(r recoveryJSON, settings config.Config, dir string) {
	if settings.Backup != nil {
		return
	}
	fmt.Printf("This volume has the lost one's key. To go on making backups: harmonium backup start %s\n", dir)
	if r.MissingItems > 0 || len(r.Problems) > 0 || len(r.Awaited) > 0 {
		return
	}
	if r.Device != "" && settings.Peer != nil {
		fmt.Printf("To free what the group keeps for the lost device: harmonium peer remove %s %s --lost --release\n", dir, r.Device)
		fmt.Println("If that synced or had a cloudlet, first start those here, since the others may need its files.")
	}
	for _, remote := range settings.Remotes {
		fmt.Printf("To let deleted files free space at %s: harmonium remote takeover %s %[1]s --others-are-gone\n", remote.Name, dir)
	}
}
