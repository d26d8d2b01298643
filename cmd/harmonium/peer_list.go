package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func peerListCommand() *cobra.Command {
	return volumeCommand("list DIR", "List the group's devices, with how they are and what they keep", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, _ []string) error {
		ctx := command.Context()
		devices, err := volume.AskDevices(ctx, c, func(d wire.Devices) ([]*wire.Device, error) { return d.Devices(ctx) })
		if err == nil && !wantsJSON(command) {
			return printDevices(devices)
		}
		for _, d := range devices {
			err = errors.Join(err, printJSON(os.Stdout, summary.Device(*d)))
		}
		return err
	})
}

func printDevices(devices []*wire.Device) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "device\tid\tstate\tlends\troom\tholds\tleases\tkept here\tlink\tattributes")
	for _, d := range devices {
		state, link, leases := "up "+(time.Duration(d.UpSeconds)*time.Second).String(), fmt.Sprintf("%.1f ms", d.LatencySeconds*1000), size.Format(d.LeasedBytes)
		if d.BytesPerSecond > 0 {
			link += ", " + size.Format(int64(d.BytesPerSecond)) + "/s"
		}
		switch {
		case d.Own:
			state, link = "this device", "-"
		case !d.Reachable:
			state, link = "unreachable", "-"
		case d.Relayed:
			link += ", relayed"
		}
		if d.StorageOnly {
			state += ", storage-only"
		} else if d.ReadOnly {
			state += ", read-only"
		}
		if d.PowerBytes != nil {
			state += ", power for " + size.Format(*d.PowerBytes)
		}
		if d.Lease != "" && d.Lease != "active" {
			leases += " " + d.Lease
		}
		var attributes []string
		for _, key := range slices.Sorted(maps.Keys(d.Attributes)) {
			attributes = append(attributes, key+"="+d.Attributes[key])
		}
		fmt.Fprintf(table, "%s\t%.8s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\n", d.Name, d.ID, state, size.Format(d.LendsBytes), size.Format(d.RoomBytes),
			size.Format(d.HeldBytes), leases, size.Format(d.KeptBytes), link, strings.Join(attributes, " "))
	}
	err := table.Flush()
	for _, d := range devices {
		if d.Problem != nil {
			fmt.Printf("%s is unreachable: %s\n", d.Name, *d.Problem)
		}
	}
	return err
}
