package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/dashboard"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

func runtimeCommand() *cobra.Command {
	var socket, budget string
	command := newCommand("runtime --socket SOCKET", "Be one runtime, with one budget, for several volumes and databases", cobra.NoArgs, func(command *cobra.Command, _ []string) error {
		if socket == "" {
			return usageError{errors.New("--socket is missing")}
		} else if _, err := size.Parse(budget); err != nil {
			return usageError{fmt.Errorf("--budget: %w", err)}
		}
		return volume.ServeShared(command.Context(), socket, budget, dashboard.Serve)
	})
	command.Long = command.Short + ".\n\nVolumes join with mount --runtime SOCKET. status SOCKET lists yours, and quota SOCKET SIZE changes the budget."
	command.Flags().StringVar(&socket, "socket", "", "the `PATH` to listen at; any user who can enter its directory may join")
	command.Flags().StringVar(&budget, "budget", "none", "the footprint to keep them all under, as a `SIZE`")
	return command
}

// isSocket does not ask a volume about a file, which could run a motif.
func isSocket(path string) bool {
	if _, _, err := volume.Find(path); err == nil {
		return false
	}
	info, err := os.Stat(path)
	return err == nil && info.Mode().Type() == fs.ModeSocket
}

type memberJSON struct {
	Store          string  `json:"store"`
	FootprintBytes int64   `json:"footprint_bytes"`
	ShareBytes     *int64  `json:"share_bytes"`
	MinShareBytes  int64   `json:"min_share_bytes"`
	Weight         float64 `json:"weight"`
}

func sizeOrNone(bytes *int64) string {
	if bytes == nil {
		return "none"
	}
	return size.Format(*bytes)
}

// showShared is status and quota for a shared runtime. It first sets the budget, if one is given.
func showShared(ctx context.Context, socket, budget string, asJSON bool) error {
	members, err := volume.AskShared(ctx, socket, budget)
	if err != nil {
		return err
	}
	own := []memberJSON{}
	for _, m := range members.Own {
		own = append(own, memberJSON{string(m.Claim.Store), m.Claim.Footprint, m.ShareBytes, m.Claim.Minimum, m.Claim.Weight})
	}
	if asJSON {
		return printJSON(os.Stdout, map[string]any{"budget_bytes": members.BudgetBytes, "runtime_pid": members.RuntimePid, "volumes": own})
	}
	fmt.Printf("%s: budget %s, and %s of yours\n", shown(socket), sizeOrNone(members.BudgetBytes), count(int64(len(own)), "volume"))
	const row = "  %11s %11s %11s %7v  %s\n"
	if len(own) > 0 {
		fmt.Printf("\n"+row, "on disk", "share", "min_share", "weight", "store")
	}
	for _, m := range own {
		fmt.Printf(row, size.Format(m.FootprintBytes), sizeOrNone(m.ShareBytes), size.Format(m.MinShareBytes), m.Weight, shown(m.Store))
	}
	return nil
}
