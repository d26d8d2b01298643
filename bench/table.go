package main

import (
	"fmt"
	"slices"
	"strings"
)

// samples holds each round's figure, by row and column.
type samples map[[2]string][]float64

func (s samples) add(row, column string, value float64) {
	s[[2]string{row, column}] = append(s[[2]string{row, column}], value)
}

// median is 0 if there are no samples.
func (s samples) median(row, column string) float64 {
	sorted := slices.Sorted(slices.Values(s[[2]string{row, column}]))
	if len(sorted) == 0 {
		return 0
	}
	return (sorted[len(sorted)/2] + sorted[(len(sorted)-1)/2]) / 2
}

// printTable prints Markdown.
func printTable(title string, rows, columns []string, cell func(row, column string) string) {
	fmt.Printf("\n| %s | %s |\n|---|%s\n", title, strings.Join(columns, " | "), strings.Repeat("--:|", len(columns)))
	for _, row := range rows {
		fmt.Printf("| %s |", row)
		for _, column := range columns {
			fmt.Printf(" %s |", cell(row, column))
		}
		fmt.Println()
	}
}

// interleave gives each target a turn in each round, starting with another one each time.
func interleave(targets []*target, rounds int, turn func(*target) error) error {
	for round := range rounds {
		for i := range targets {
			if err := turn(targets[(round+i)%len(targets)]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (o options) choose(targets ...*target) (chosen []*target, names []string) {
	for _, t := range targets {
		if o.targets.MatchString(t.name) {
			chosen, names = append(chosen, t), append(names, t.name)
		}
	}
	return chosen, names
}
