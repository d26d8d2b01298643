package main

import (
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type forecastJSON struct {
	QuotaBytes    int64   `json:"quota_bytes"`
	BytesPerDay   int64   `json:"expanded_bytes_per_day"`
	SecondsPerDay float64 `json:"expanding_seconds_per_day"`
}

type adviceJSON struct {
	Accesses int64        `json:"accesses"`
	Seconds  float64      `json:"observed_seconds"`
	Half     forecastJSON `json:"half"`
	Today    forecastJSON `json:"today"`
	Twice    forecastJSON `json:"twice"`
}

func describeAdvice(a *wire.Advice) *adviceJSON {
	if a == nil || len(a.Forecasts) < 3 {
		return nil
	}
	return &adviceJSON{a.Accesses, a.Seconds, forecastJSON(*a.Forecasts[0]), forecastJSON(*a.Forecasts[1]), forecastJSON(*a.Forecasts[2])}
}

func printAdvice(a *adviceJSON) {
	fmt.Printf("\nWhat would be expanded per day, judging by %s in %s:\n", count(a.Accesses, "use"), roughly(a.Seconds))
	for i, f := range []forecastJSON{a.Half, a.Today, a.Twice} {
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
