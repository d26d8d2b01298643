package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/harmonium-fs/harmonium/replicate/internal/campus"
)

const day = 24 * time.Hour

// paper is the size that the figures are for.
func paper(seed int) campus.Experiment {
	return campus.Experiment{Seed: uint64(seed), Peers: 1000, Days: 182}
}

func runAll(experiments []campus.Experiment) ([]campus.Outcome, error) {
	debug.SetGCPercent(400)
	outcomes := make([]campus.Outcome, len(experiments))
	var runs errgroup.Group
	runs.SetLimit(runtime.GOMAXPROCS(0))
	for i, e := range experiments {
		runs.Go(func() (err error) {
			outcomes[i], err = e.Run(context.Background())
			fmt.Fprintf(os.Stderr, "%+v: %+v\n", e, outcomes[i])
			return err
		})
	}
	return outcomes, runs.Wait()
}

// deployment has a column for each seed, and two for variations of the first.
func deployment(r runner) error {
	six, slow := paper(1), paper(1)
	six.Copies, slow.RepairLimit = 6, 2000
	var experiments []campus.Experiment
	fmt.Print("\n| |")
	for seed := 1; seed <= r.seeds; seed++ {
		experiments = append(experiments, paper(seed))
		fmt.Printf(" seed %d |", seed)
	}
	fmt.Println(" 6 copies | repair at 2 kB/s |")
	outcomes, err := runAll(append(experiments, six, slow))
	if err != nil {
		return err
	}
	row := func(title string, scale float64, figure func(campus.Outcome) float64) {
		fmt.Printf("| %s |", title)
		for _, o := range outcomes {
			fmt.Printf(" %.2f |", scale*figure(o))
		}
		fmt.Println()
	}
	row("peers online (%)", 100, func(o campus.Outcome) float64 { return o.PeersUp })
	row("availability (%)", 100, func(o campus.Outcome) float64 { return o.Available })
	row("of the peers alone (%)", 100, func(o campus.Outcome) float64 { return o.OnPeers })
	row("reads that succeed (%)", 100, func(o campus.Outcome) float64 { return o.Read })
	row("reads that miss an online copy (%)", 100, func(o campus.Outcome) float64 { return o.Missed })
	row("offload (%)", 100, func(o campus.Outcome) float64 { return o.Offload })
	row("copies wanted", 1, func(o campus.Outcome) float64 { return o.Wanted })
	row("copies per object", 1, func(o campus.Outcome) float64 { return o.Copies })
	row("as estimated", 1, func(o campus.Outcome) float64 { return o.Estimated })
	row("located a heartbeat after both masters fail (%)", 100, func(o campus.Outcome) float64 { return o.TakenOver })
	row("repairs per object and month", 1, func(o campus.Outcome) float64 { return o.Repairs })
	row("from the cloud (%)", 100, func(o campus.Outcome) float64 { return o.FromCloud })
	row("heartbeats sent per period", 1, func(o campus.Outcome) float64 { return o.Calls })
	row("bytes in one", 1, func(o campus.Outcome) float64 { return o.HeartbeatBytes })
	row("bytes in its reply", 1, func(o campus.Outcome) float64 { return o.ReplyBytes })
	return nil
}

// timeouts leaves out the outages, which take most of the time to simulate. It works the availability out from the peers'.
func timeouts() error {
	var experiments []campus.Experiment
	for _, timeout := range []time.Duration{0, day, 2 * day, 4 * day, 7 * day, 10 * day, 14 * day} {
		for _, copies := range []int{6, 7} {
			e := paper(1)
			e.Copies, e.Timeout, e.Calm = copies, timeout, true
			experiments = append(experiments, e)
		}
	}
	slices.SortStableFunc(experiments, func(a, b campus.Experiment) int { return a.Copies - b.Copies })
	outcomes, err := runAll(experiments)
	if err != nil {
		return err
	}
	fmt.Println("\n| copies wanted | a copy is lost | availability (%) | copies per object | repairs per object and month |\n|--:|---|--:|--:|--:|")
	for i, e := range experiments {
		rule, o := fmt.Sprintf("after %d days", e.Timeout/day), outcomes[i]
		if e.Timeout == 0 {
			rule = "by the estimator"
		}
		fmt.Printf("| %d | %s | %.2f | %.2f | %.2f |\n", e.Copies, rule, 100*(1-(1-campus.CloudUp)*(1-o.OnPeers)), o.Copies, o.Repairs)
	}
	return nil
}
