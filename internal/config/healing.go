package config

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
)

// AutoParity is the level that rises with the errors found.
const AutoParity = -1

// Healing is the settings of scrubs and parity.
type Healing struct {
	// Parity is in percent, or AutoParity.
	Parity int
	// ScrubEvery is 0 for never, and ScrubRate, in bytes a second, for no limit.
	ScrubEvery time.Duration
	ScrubRate  int64
	// ScrubSample is the percentage to read of what is kept elsewhere.
	ScrubSample float64
}

func defaultHealing() Healing {
	return Healing{ScrubEvery: 30 * day, ScrubRate: 16 << 20, ScrubSample: 2}
}

func (h *Healing) set(key, text string) (err error) {
	if text == "none" || text == "off" || text == "false" {
		text = "0"
	}
	number, unparsed := strconv.ParseFloat(strings.Replace(strings.TrimSpace(strings.TrimSuffix(text, "%")), ",", ".", 1), 64)
	// A bare 0.1 could mean a tenth.
	isPercentage := unparsed == nil && number >= 0 && number <= 100 && (strings.HasSuffix(text, "%") || number == math.Trunc(number))
	switch {
	case key == Parity && text == "auto":
		h.Parity = AutoParity
	case key == Parity && isPercentage && number == math.Trunc(number):
		h.Parity = int(number)
	case key == Parity:
		return fmt.Errorf("%.40q is not none, auto or a whole percentage from 1%% to 100%%", text)
	case key == ScrubSample && isPercentage:
		h.ScrubSample = number
	case key == ScrubSample:
		return fmt.Errorf("%.40q is not a percentage from 0%% to 100%%", text)
	case key == Scrub && text == "0":
		h.ScrubEvery = 0
	case key == Scrub:
		h.ScrubEvery, err = ParseTime(text, time.Second, 365*day)
	default:
		limit, err := size.Parse(strings.TrimSuffix(text, "/s"))
		if h.ScrubRate, _ = limit.Bytes(0); err != nil || text != "0" && h.ScrubRate < 64<<10 {
			return fmt.Errorf("%.40q is neither none nor 64K or more bytes a second, like 16M", text)
		}
	}
	return err
}
