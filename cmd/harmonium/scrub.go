package main

import (
	"context"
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

func scrubCommand() *cobra.Command {
	settings := map[string]string{}
	command := volumeCommand("scrub DIR", "Look for damage now, repair it, and make the parity that is lacking", cobra.ExactArgs(1), func(command *cobra.Command, c *volume.Conn, args []string) error {
		report, err := scrub(command.Context(), c, settings)
		if err != nil {
			return err
		}
		if wantsJSON(command) {
			err = printJSON(os.Stdout, report)
		} else {
			printScrub(target{Conn: c, typed: args[0], name: "."}, report)
		}
		if report.Unrepaired > 0 {
			return errors.New("some damage is not repaired; restore those files from a backup, or overwrite or delete them")
		} else if len(report.Problems) > 0 {
			return errors.New("not all could be done: " + strings.Join(report.Problems, "\n"))
		}
		return err
	})
	command.Long = command.Short + `.

It checks the resident files that have a known hash, the store's packs and parity, and a sample of
the copies on remotes and peers. A mounted volume also does so by itself, every 30 days.`
	command.Example = "  harmonium set ~/elastic parity=10%\n  harmonium scrub ~/elastic --sample 100%"
	command.Flags().String("rate", "", "the most bytes to read a second, as a `SIZE` (default none)")
	command.Flags().String("sample", "", "the `PERCENT` to read of what remotes and peers have (default: the setting scrub_sample)")
	command.PreRunE = func(command *cobra.Command, _ []string) error {
		for name, key := range map[string]string{"rate": config.ScrubRate, "sample": config.ScrubSample} {
			if flag := command.Flag(name); flag.Changed {
				settings[key] = flag.Value.String()
				if err := new(config.Config).Set(key, settings[key]); err != nil {
					return fmt.Errorf("--%s: %w", name, err)
				}
			}
		}
		return nil
	}
	return command
}

func scrub(ctx context.Context, c *volume.Conn, settings map[string]string) (report *summary.Scrub, err error) {
	s, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	total := s.ObjectBytes + summary.OfStatus(c.Volume, s).States["resident"].DiskBytes
	err = withProgress("scrubbing", func(progress volume.Progress) error {
		defer c.Watch(ctx, func(moved int64) { progress(moved, max(total, moved+moved/16+1)) })()
		done, err := volume.Ask(ctx, c, func(r wire.Runtime) (*wire.Scrub, error) { return r.Scrub(ctx, settings) })
		report = summary.OfScrub(done)
		return err
	})
	return report, err
}

func outcome(s *summary.Scrub) string {
	if s.Repaired+s.Unrepaired == 0 {
		return "no damage"
	}
	return fmt.Sprintf("%d repaired, %d not", s.Repaired, s.Unrepaired)
}

func printScrub(t target, s *summary.Scrub) {
	for _, f := range s.Findings {
		if f.Path != "" {
			fmt.Print(shown(t.path(f.Path)), ": ")
		}
		fmt.Println(f)
	}
	if more := s.Repaired + s.Unrepaired - int64(len(s.Findings)); more > 0 {
		fmt.Printf("and %d more, which are in %s\n", more, shown(t.Store.Log()))
	}
	if s.UnhashedItems > 0 {
		fmt.Printf("not checked, for want of a known hash: %s. With parity or backups on, files get one\n", count(s.UnhashedItems, "file"))
	}
	if s.BusyItems > 0 {
		fmt.Printf("passed over, as open for writing: %s\n", count(s.BusyItems, "file"))
	}
	fmt.Printf("read %s with a known hash (%s), %s of packs, and %s from remotes and peers: %s\n",
		count(s.Items, "resident "+t.noun()), size.Format(s.ItemBytes), size.Format(s.ObjectBytes), size.Format(s.SampledBytes), outcome(s))
}

func printHealing(h summary.Healing) {
	var lines []string
	if s := h.UnderWay; s != nil {
		lines = append(lines, fmt.Sprintf("  a scrub has read %s so far: %s", size.Format(s.ItemBytes+s.ObjectBytes+s.SampledBytes), outcome(s)))
	} else if s := h.LastScrub; s != nil {
		lines = append(lines, fmt.Sprintf("  last scrub at %s: %s", s.EndedAt.Format(time.DateTime), outcome(s)))
	}
	if h.Unprotected > 0 {
		lines = append(lines, fmt.Sprintf("  files and packs that are still to get parity: %d", h.Unprotected))
	}
	if h.Errors > 0 {
		lines = append(lines, fmt.Sprintf("  damaged files and packs ever found on the store's disk: %d", h.Errors))
	}
	if len(lines) > 0 {
		fmt.Printf("\n%s\n", strings.Join(lines, "\n"))
	}
}
