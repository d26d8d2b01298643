package main

import (
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/replicate/internal/sim"
)

// fivePhases gives the range of each figure over the seeds.
func fivePhases(r runner) (err error) {
	runs := make([][]sim.Phase, r.seeds)
	for i := range runs {
		if runs[i], err = sim.FivePhases(uint64(i + 1)); err != nil {
			return err
		}
	}
	fmt.Println("\n| phase | syncs | most inconsistent | none after | at the end | most fragments | one after | at the end |\n|---|--:|--:|--:|--:|--:|--:|--:|")
	for i, first := range runs[0] {
		fmt.Printf("| %s | %d |", first.Name, first.Syncs)
		var columns [6][]int
		for _, run := range runs {
			p := run[i]
			for column, figure := range []int{p.PeakInconsistent, p.Consistent, p.Inconsistent, p.PeakFragments, p.Singular, p.Fragments} {
				columns[column] = append(columns[column], figure)
			}
		}
		for column, figures := range columns {
			least, most := slices.Min(figures), slices.Max(figures)
			switch fmt.Printf(" %d", least); {
			case column%3 == 1 && most > first.Syncs:
				fmt.Print(" to never")
			case most > least:
				fmt.Printf(" to %d", most)
			}
			fmt.Print(" |")
		}
		fmt.Println()
	}
	return nil
}
