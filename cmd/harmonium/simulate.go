package main

import (
	"errors"
	"fmt"
	"math"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/trace"
	"github.com/harmonium-fs/harmonium/optimizer"
)

// replay is one simulation.
type replay struct {
	Policy        string   `json:"policy"`
	Capacity      int64    `json:"capacity_bytes"`
	Requests      int64    `json:"requests"`
	Misses        int64    `json:"misses"`
	MissRatio     float64  `json:"miss_ratio"`
	ByteMissRatio float64  `json:"byte_miss_ratio"`
	BytesMissed   int64    `json:"bytes_missed"`
	CostMissed    *float64 `json:"cost_missed,omitempty"`
}

type simulation struct {
	trace.Options
	policies, capacities []string
	itemSize, svg        string
	limits               []size.Limit
}

func simulateCommand() *cobra.Command {
	var s simulation
	command := newCommand("simulate TRACE --capacity SIZE", "Replay a trace of accesses through the policies", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		if err := s.check(args[0]); err != nil {
			return usageError{err}
		}
		return s.run(args[0], wantsJSON(command))
	})
	command.Long = command.Short + ".\n\nTRACE is CSV or libCacheSim's oracleGeneral, plain or in zstd or gzip; - is standard input.\nA volume records its own after harmonium set DIR trace=FILE."
	flags := command.Flags()
	flags.StringArrayVar(&s.capacities, "capacity", nil, "the room for items, as a `SIZE`, where 25% is of all their bytes; may be repeated")
	flags.StringSliceVar(&s.policies, "policy", nil, "the `NAME`s of the policies, of "+strings.Join(optimizer.Names(), ", ")+" (default all)")
	flags.StringVar(&s.svg, "svg", "", "draw the miss-ratio curves in this `FILE`")
	flags.StringVar(&s.ID, "id-column", "", "the `COLUMN` that names the item, by name or by number from 1")
	flags.StringVar(&s.Size, "size-column", "", "the `COLUMN` with its bytes")
	flags.StringVar(&s.Cost, "cost-column", "", "the `COLUMN` with the cost of a miss, for gdsf")
	flags.StringVar(&s.itemSize, "item-size", "", "give every item this `SIZE`")
	flags.IntVar(&s.Requests, "requests", 0, "read only the first `N`")
	return command
}

func (s *simulation) check(path string) (err error) {
	switch {
	case len(s.capacities) == 0 && s.svg == "":
		return errors.New("--capacity is missing")
	case len(s.capacities) > 1000 || len(s.policies) > 100:
		return errors.New("give at most 1000 capacities and 100 policies")
	case s.Requests < 0 || s.Requests > trace.MostRequests:
		return errors.New("--requests is from 1 to 100 million")
	}
	for _, column := range []string{s.ID, s.Size, s.Cost} {
		if number, err := strconv.Atoi(column); err == nil && number < 1 {
			return errors.New("columns are numbered from 1")
		}
	}
	if read, err := os.Stat(path); err == nil {
		if drawn, _ := os.Stat(s.svg); os.SameFile(read, drawn) {
			return errors.New("--svg names the trace itself")
		}
	}
	for _, text := range s.capacities {
		limit, err := size.Parse(text)
		if s.limits = append(s.limits, limit); err != nil {
			return fmt.Errorf("--capacity: %w", err)
		}
	}
	if s.itemSize != "" {
		limit, _ := size.Parse(s.itemSize)
		if s.ItemSize, _ = limit.Bytes(0); s.ItemSize == 0 || s.ItemSize > 1<<50 {
			return fmt.Errorf("--item-size: %.40q is not a size from 1 byte to 1 PiB, like 4K", s.itemSize)
		}
	}
	if len(s.policies) == 0 || slices.Equal(s.policies, []string{"all"}) {
		s.policies = optimizer.Names()
	}
	for i := 0; err == nil && i < len(s.policies); i++ {
		s.policies[i], err = eviction.Name(s.policies[i])
	}
	return err
}

func (s *simulation) run(path string, asJSON bool) error {
	t, err := trace.ReadFile(path, s.Options)
	if err != nil {
		return err
	}
	var capacities []int64
	for _, limit := range s.limits {
		capacity, limited := limit.Bytes(t.Bytes)
		if !limited {
			capacity = math.MaxInt64
		}
		capacities = append(capacities, capacity)
	}
	if s.svg != "" {
		capacities = append(capacities, curveCapacities(t.Bytes)...)
	}
	all, err := replayAll(t, s.policies, capacities)
	if err != nil {
		return err
	}
	asked, curves := all[:len(s.limits)*len(s.policies)], all[len(s.limits)*len(s.policies):]
	if len(asked) == 0 && asJSON {
		asked = curves
	}
	for i := 0; asJSON && err == nil && i < len(asked); i++ {
		err = printJSON(os.Stdout, asked[i])
	}
	if !asJSON {
		fmt.Printf("A simulation of %s for %s of %s in all\n", count(all[0].Requests, "request"), count(int64(t.Items), "item"), size.Format(t.Bytes))
		printReplays(asked)
	}
	if err != nil || s.svg == "" {
		return err
	}
	if err = os.WriteFile(s.svg, drawCurves(path, s.policies, curves, asked).SVG(), 0o666); err == nil && !asJSON {
		fmt.Println("\nThe curves are in", shown(s.svg))
	}
	return err
}

// replayAll returns each policy at the first capacity, then each at the second, and so on.
func replayAll(t *trace.Trace, policies []string, capacities []int64) ([]replay, error) {
	all := make([]replay, len(policies)*len(capacities))
	return all, withShare("simulating", func(progress func(float64)) error {
		var workers errgroup.Group
		var done atomic.Int64
		workers.SetLimit(min(runtime.GOMAXPROCS(0), 1+50_000_000/t.Items)) // each has all the items
		for i := range all {
			workers.Go(func() error {
				policy, capacity := policies[i%len(policies)], capacities[i/len(policies)]
				r, err := optimizer.Simulate(t.Requests, policy, capacity)
				all[i] = replay{
					Policy: policy, Capacity: capacity, Requests: r.Requests, Misses: r.Misses, BytesMissed: int64(min(r.MissedBytes, 1<<62)),
					MissRatio: float64(r.Misses) / float64(max(r.Requests, 1)), ByteMissRatio: r.MissedBytes / max(r.Bytes, 1),
				}
				if t.HasCosts {
					all[i].CostMissed = &r.MissedCost
				}
				progress(float64(done.Add(1)) / float64(len(all)))
				return err
			})
		}
		return workers.Wait()
	})
}

func printReplays(replays []replay) {
	row := func(cells ...any) {
		fmt.Println(strings.TrimRight(fmt.Sprintf("%-7s %11s %11s %16s %13s %13s", cells...), " "))
	}
	for i, r := range replays {
		costTitle, cost, capacity := "", "", size.Format(r.Capacity)
		if r.CostMissed != nil {
			costTitle, cost = "cost missed", fmt.Sprintf("%.6g", *r.CostMissed)
		}
		if r.Capacity == math.MaxInt64 {
			capacity = "none"
		}
		if i == 0 {
			fmt.Println()
			row("policy", "capacity", "miss ratio", "byte miss ratio", "bytes missed", costTitle)
		}
		row(r.Policy, capacity, fmt.Sprintf("%.4f", r.MissRatio), fmt.Sprintf("%.4f", r.ByteMissRatio), size.Format(r.BytesMissed), cost)
	}
}
