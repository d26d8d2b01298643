package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// pathsCommand passes over symbolic links that lead nowhere or out of the volume, as it does those in a directory.
func pathsCommand(verb, short string, run func(*cobra.Command, target) error) *cobra.Command {
	return newCommand(verb+" PATH...", short, cobra.MinimumNArgs(1), func(command *cobra.Command, args []string) error {
		several := len(args) > 1
		args = slices.DeleteFunc(args, func(path string) bool {
			_, notLink := os.Readlink(path)
			if !several || notLink != nil {
				return false
			}
			_, _, outside := volume.Find(path)
			_, dangling := os.Stat(path)
			_, _, linkOutside := volume.Find(filepath.Dir(path))
			return linkOutside == nil && (outside != nil || dangling != nil)
		})
		return eachTarget(args, func(t target) error { return run(command, t) })
	})
}

type work func(context.Context, []*wire.Entry, volume.Progress) ([]volume.Refused, error)

// run does a job on the target's files that want accepts.
func (t target) run(ctx context.Context, label string, want func(*wire.Item) bool, do work) (refused []volume.Refused, err error) {
	files, err := t.Files(ctx, t.name, want)
	if err != nil || len(files) == 0 {
		return nil, err
	}
	err = withProgress(label, func(progress volume.Progress) (err error) {
		refused, err = do(ctx, files, progress)
		return err
	})
	return refused, err
}

func (t target) failures(refused []volume.Refused, outcome string) error {
	const most = 20
	var lines []error
	for _, r := range refused[:min(len(refused), most)] {
		lines = append(lines, fmt.Errorf("%s: %s: %s", shown(t.path(r.Name)), outcome, r.Cause()))
	}
	if len(refused) > most {
		lines = append(lines, fmt.Errorf("and %s more", count(int64(len(refused)-most), "file")))
	}
	return errors.Join(lines...)
}

// releasePatience is how long the kernel may take to tell of a close that has returned.
const releasePatience = 2 * time.Second

// contractOnceClosed asks again for the files that seem open, until a deadline that it fetches only if there are any.
func (t target) contractOnceClosed(deadline func() time.Time) work {
	return func(ctx context.Context, files []*wire.Entry, progress volume.Progress) ([]volume.Refused, error) {
		isOpen := func(r volume.Refused) bool { return r.Reason == wire.Reason_OPEN }
		refused, err := t.Contract(ctx, files, progress)
		for err == nil && slices.ContainsFunc(refused, isOpen) && time.Now().Before(deadline()) {
			open := map[int64]bool{}
			for _, r := range refused {
				open[r.Item] = isOpen(r)
			}
			files = slices.DeleteFunc(files, func(file *wire.Entry) bool { return !open[file.Item.ID] })
			time.Sleep(100 * time.Millisecond)
			var again []volume.Refused
			if again, err = t.Contract(ctx, files, func(_, _ int64) {}); err == nil {
				refused = append(slices.DeleteFunc(refused, isOpen), again...)
			}
		}
		return refused, err
	}
}

func contractCommand() *cobra.Command {
	deadline := sync.OnceValue(func() time.Time { return time.Now().Add(releasePatience) }) // one for all the paths
	return pathsCommand("contract", "Contract files now", func(command *cobra.Command, t target) error {
		ctx := command.Context()
		refused, err := t.run(ctx, "contracting", func(*wire.Item) bool { return true }, t.contractOnceClosed(deadline))
		refused, left := volume.LeftOnPurpose(refused, t.name)
		if wantsJSON(command) {
			err = errors.Join(err, printJSON(os.Stdout, struct {
				summary.Named
				Pinned         int64 `json:"pinned_items"`
				Incompressible int64 `json:"incompressible_items"`
				Ruled          int64 `json:"ruled_items"`
				Failed         int   `json:"failed_items"`
			}{summary.Name(t.typed), left[wire.Reason_PINNED], left[wire.Reason_NO_GAIN], left[wire.Reason_RULE], len(refused)}))
			clear(left)
		}
		for _, reason := range slices.Sorted(maps.Keys(left)) {
			fmt.Printf("%s: left resident: %s\n", shown(t.typed), summary.Held(t.Volume, left[reason], reason))
		}
		return errors.Join(err, t.failures(refused, "not contracted"))
	})
}

func expand(ctx context.Context, t target) error {
	refused, err := t.run(ctx, "expanding", volume.Absent, t.Expand)
	return errors.Join(err, t.failures(refused, "not expanded"))
}

func expandCommand() *cobra.Command {
	return pathsCommand("expand", "Expand files now", func(command *cobra.Command, t target) error {
		ctx := command.Context()
		if err := expand(ctx, t); err != nil {
			return err
		}
		if s, err := t.Status(ctx); err == nil && s.ExcessBytes > 0 && s.ContractibleBytes > 0 {
			fmt.Fprintf(os.Stderr, "harmonium: the volume is over its limit, so %s may be contracted again; harmonium pin prevents that\n", shown(t.typed))
		}
		return nil
	})
}

func pinCommand() *cobra.Command {
	return pathsCommand("pin", "Keep files resident; a pinned directory covers later files too", func(command *cobra.Command, t target) error {
		ctx := command.Context()
		if err := t.Pin(ctx, t.name, true); err != nil {
			return fmt.Errorf("%s: %w", shown(t.typed), err)
		}
		return expand(ctx, t)
	})
}

func unpinCommand() *cobra.Command {
	return pathsCommand("unpin", "Let files be contracted again", func(command *cobra.Command, t target) error {
		ctx := command.Context()
		if err := t.Pin(ctx, t.name, false); err != nil {
			return fmt.Errorf("%s: %w", shown(t.typed), err)
		}
		return nil
	})
}
