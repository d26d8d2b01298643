package config

import (
	"maps"
	"slices"
	"strings"
	"testing"
)

func TestHealingAsPeopleWriteIt(t *testing.T) {
	for line, want := range map[string]Healing{
		`parity = "10%"`: {Parity: 10}, `Parity = 10`: {Parity: 10}, `parity = " 10 % "`: {Parity: 10}, `parity = "AUTO"`: {Parity: AutoParity}, `parity = false`: {},
		`scrub = "7D"`: {ScrubEvery: 7 * day}, `scrub = "Off"`: {}, `scrub-rate = "1 MiB/s"`: {ScrubRate: 1 << 20}, `scrub_rate = "None"`: {}, `scrub_sample = "0,5%"`: {ScrubSample: 0.5},
	} {
		key, _, _ := strings.Cut(line, " ")
		all := map[string]string{Parity: `parity = 0`, Scrub: `scrub = "none"`, ScrubRate: `scrub_rate = 0`, ScrubSample: `scrub_sample = 0`}
		all[canonical(key)] = line
		if c, err := Parse("f", strings.Join(slices.Collect(maps.Values(all)), "\n")); err != nil || c.Healing != want {
			t.Errorf("%s: %+v, %v", line, c.Healing, err)
		}
	}
	for _, line := range []string{
		`parity = 0.1`, `parity = "2.5%"`, `parity = "101%"`, `parity = -1`, `parity = true`, `parity = "nan"`, `scrub = "400d"`, `scrub_rate = "1K"`, `scrub_rate = "5%"`,
		`scrub_sample = 0.5`, `dashboard = "0.0.0.0:80"`, `dashboard = "localhost.invalid:80"`,
	} {
		if _, err := Parse("f", line); err == nil || !strings.Contains(err.Error(), "f:1: ") {
			t.Errorf("%s: %v", line, err)
		}
	}
}
