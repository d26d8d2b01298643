// Command simulate runs experiments 3.2 to 3.4 of the FlashBack paper, 8.1 of the Cimbiosys paper, and the deployment of the
// AmazingStore paper, on the devices' production code, in virtual time, and prints Markdown. docs/flashback.md,
// docs/cimbiosys.md and docs/amazingstore.md have the methods.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/harmonium-fs/harmonium/replicate/internal/flashback"
	"github.com/harmonium-fs/harmonium/replicate/internal/sim"
)

type runner struct {
	seeds     int
	keepAlive time.Duration
}

func main() {
	var r runner
	flag.IntVar(&r.seeds, "seeds", 5, "how often each experiment runs")
	flag.DurationVar(&r.keepAlive, "keep-alive", flashback.KeepAliveOnBudget, "the time between keep-alives, which the paper does not give")
	sections := flag.String("sections", "3.2,3.3,3.4,8.1", "the experiments to run; cloudlet and timeouts are the slow ones")
	flag.Parse()
	r.seeds = max(r.seeds, 1)
	utilities, factors := []string{"balanced", "power", "random"}, []int{1, 2, 3, 4, 5, 6, 7}
	hours := func(o sim.Outcome) float64 { return o.Lifetime.Hours() }
	percent := func(o sim.Outcome) float64 { return 100 * o.Recall }
	for section := range strings.SplitSeq(*sections, ",") {
		var err error
		switch section {
		case "3.2":
			err = table(r, "median lifetime (hours), by copies", utilities, factors, hours, func(utility string) sim.Experiment { return sim.Experiment{Utility: utility} })
		case "3.3":
			err = mobility(r, utilities, percent)
		case "3.4":
			err = table(r, "recall (%) by mean uptime and copies", []time.Duration{2 * time.Hour, 4 * time.Hour, 8 * time.Hour}, factors, percent, func(up time.Duration) sim.Experiment {
				return sim.Experiment{Utility: "balanced", Mobile: 30, Up: up, Down: 2 * time.Hour}
			})
		case "8.1":
			err = fivePhases(r)
		case "cloudlet":
			err = deployment(r)
		case "timeouts":
			err = timeouts()
		default:
			err = fmt.Errorf("there is no experiment %q", section)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "simulate:", err)
			os.Exit(1)
		}
	}
}

// mobility also says how much is lost to laziness, and what happens if the strong devices stay.
func mobility(r runner, utilities []string, percent func(sim.Outcome) float64) error {
	mobile := func(weakMove bool) func(string) sim.Experiment {
		return func(utility string) sim.Experiment {
			return sim.Experiment{Utility: utility, Mobile: 15, Up: 4 * time.Hour, Down: 8 * time.Hour, WeakMove: weakMove}
		}
	}
	return errors.Join(
		table(r, "recall (%) with 15 mobile devices, by copies", utilities, []int{1}, percent, mobile(false)),
		table(r, "of that run, not copied yet (%)", utilities, []int{1}, func(o sim.Outcome) float64 { return 100 * o.Uncopied }, mobile(false)),
		table(r, "recall (%) if only weak devices move", utilities, []int{1}, percent, mobile(true)),
	)
}

// table gives the mean over the seeds, and their range.
func table[Row any](r runner, title string, rows []Row, factors []int, figure func(sim.Outcome) float64, experiment func(Row) sim.Experiment) error {
	fmt.Printf("\n| %s | %s |\n|---|%s\n", title, strings.ReplaceAll(strings.Trim(fmt.Sprint(factors), "[]"), " ", " | "), strings.Repeat("--:|", len(factors)))
	for _, row := range rows {
		fmt.Printf("| %s |", strings.TrimSuffix(fmt.Sprint(row), "0m0s"))
		for _, copies := range factors {
			figures := make([]float64, r.seeds)
			var runs errgroup.Group
			runs.SetLimit(runtime.GOMAXPROCS(0))
			for i := range figures {
				runs.Go(func() error {
					e := experiment(row)
					e.Seed, e.Copies, e.KeepAlive = uint64(i+1), copies, r.keepAlive
					outcome, err := e.Run(context.Background())
					figures[i] = figure(outcome)
					return err
				})
			}
			if err := runs.Wait(); err != nil {
				return err
			}
			mean := 0.0
			for _, f := range figures {
				mean += f / float64(r.seeds)
			}
			fmt.Printf(" %.1f ± %.1f |", mean, (slices.Max(figures)-slices.Min(figures))/2)
		}
		fmt.Println()
	}
	return nil
}
