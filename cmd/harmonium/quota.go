package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func quotaCommand() *cobra.Command {
	var wait bool
	command := newCommand("quota DIR [SIZE]", "Show or set the quota", cobra.RangeArgs(1, 3), func(command *cobra.Command, args []string) error {
		ctx := command.Context()
		if len(args) == 3 { // 20 GiB, without quotes
			args = []string{args[0], args[1] + " " + args[2]}
		}
		if len(args) == 2 {
			if _, err := size.Parse(args[1]); err != nil {
				return usageError{err}
			}
		}
		if isSocket(args[0]) && wait {
			return usageError{errors.New("--wait is for a volume, and not for a shared runtime")}
		} else if isSocket(args[0]) {
			return showShared(ctx, args[0], strings.Join(args[1:], ""), wantsJSON(command))
		}
		return withTarget(args[0], func(t target) error {
			if len(args) == 2 {
				if _, err := volume.Ask(ctx, t.Conn, func(r wire.Runtime) (any, error) { return nil, r.SetQuota(ctx, args[1]) }); err != nil {
					return err
				}
			}
			s, err := t.Status(ctx)
			if err == nil && wait {
				s, err = awaitQuota(ctx, t, s)
			}
			if err != nil {
				return err
			}
			if wantsJSON(command) {
				err = printJSON(os.Stdout, summary.OfStatus(t.Volume, s))
			} else {
				fmt.Printf("%s, footprint %s\n", limitsText(s), size.Format(s.FootprintBytes))
			}
			if wait && s.ExcessBytes > 0 {
				return errors.New(strings.Join(summary.OfStatus(t.Volume, s).Attention, "\n"))
			}
			return err
		})
	})
	command.Flags().BoolVar(&wait, "wait", false, "return when the footprint is under the quota, or fail saying what stands in the way")
	return command
}

func awaitQuota(ctx context.Context, t target, s *wire.Status) (*wire.Status, error) {
	err := withProgress("contracting", func(progress volume.Progress) (err error) {
		// Compression moves more bytes than it frees, so the total is an estimate. It never shrinks.
		var moved, total atomic.Int64
		defer t.Watch(ctx, func(bytes int64) {
			moved.Store(bytes)
			progress(bytes, max(total.Load(), bytes+bytes/64))
		})()
		for first, left := true, int64(0); err == nil && (first || !s.Complete || s.ExcessBytes > 0 && !s.Exhausted); first = false {
			// What is left is known only between batches, and what is done all the time.
			if now := min(s.ExcessBytes, s.ContractibleBytes+s.ObjectBytes); left != now {
				left = now
				total.Store(max(total.Load(), moved.Load()+now))
			}
			s, err = volume.Ask(ctx, t.Conn, func(r wire.Runtime) (*wire.Status, error) { return r.Settle(ctx, 250) })
		}
		return err
	})
	return s, err
}
