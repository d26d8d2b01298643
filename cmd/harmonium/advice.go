package main

import (
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
)

func printAdvice(a *summary.Advice) {
	fmt.Printf("\nWhat would be expanded per day, judging by %s in %s:\n", count(a.Accesses, "use"), roughly(a.Seconds))
	for i, f := range []summary.Forecast{a.Half, a.Today, a.Twice} {
		label := []string{"half the room", "today's room", "twice the room"}[i]
		fmt.Printf("  at %-14s %11s: %11s, taking %s\n", label, size.Format(f.QuotaBytes), size.Format(f.BytesPerDay), roughly(f.SecondsPerDay))
	}
}

func roughly(seconds float64) string {
	for _, unit := range []struct {
		length time.Duration
		name   string
	}{{24 * time.Hour, "day"}, {time.Hour, "hour"}, {time.Minute, "minute"}} {
		if n := seconds / unit.length.Seconds(); n >= 2 {
			return count(int64(n+0.5), unit.name)
		}
	}
	return count(int64(seconds+0.5), "second")
}
