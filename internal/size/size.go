// Package size reads and prints amounts of disk.
package size

import (
	"fmt"
	"math"
	"math/big"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

const maxText = 64

var spelling = lazy.Regexp(`^(\d+(?:\.\d+)?|\.\d+) *(%|b|([kmgtpe])(b|ib)?)?$`)

// Limit is a number of bytes, a share of a disk, or no limit. The zero value is no limit.
type Limit struct {
	text    string
	bytes   int64
	percent float64
}

// Parse reads 0, 500M, 1.5G, "20 GiB", 10gb, 25% or none. A bare letter or iB is binary; kB, MB and GB are decimal.
func Parse(text string) (Limit, error) {
	if len(text) > maxText {
		return Limit{}, fmt.Errorf("a size has at most %d characters, and this has %d", maxText, len(text))
	}
	text = strings.Join(strings.Fields(text), " ")
	if strings.EqualFold(text, "none") {
		return Limit{}, nil
	}
	parts := spelling().FindStringSubmatch(strings.ToLower(text))
	if parts == nil {
		return Limit{}, fmt.Errorf("%q is not a size; write it like 500M, 1.5G, 20GiB, 10GB, 25%% or none", text)
	}
	amount, _ := new(big.Rat).SetString(parts[1])
	if parts[2] == "%" {
		percent, _ := amount.Float64()
		if percent > 100 {
			return Limit{}, fmt.Errorf("%q is more than the whole disk; give at most 100%%", text)
		}
		return Limit{text: text, percent: percent}, nil
	}
	if parts[3] != "" {
		base := big.NewRat(1024, 1)
		if parts[4] == "b" {
			base = big.NewRat(1000, 1)
		}
		for range strings.Index("kmgtpe", parts[3]) + 1 {
			amount.Mul(amount, base)
		}
	} else if !amount.IsInt() {
		return Limit{}, fmt.Errorf("%q is not a whole number of bytes; add a unit, like %sG", text, parts[1])
	}
	whole := new(big.Int).Quo(amount.Num(), amount.Denom())
	if !whole.IsInt64() || whole.Int64() > 1<<62 {
		return Limit{}, fmt.Errorf("%q is too large; give at most 4E, or none", text)
	}
	return Limit{text: text, bytes: whole.Int64()}, nil
}

// Bytes resolves the limit on a disk of the given size. It reports false for no limit.
func (l Limit) Bytes(disk int64) (int64, bool) {
	if l.percent > 0 {
		return int64(float64(disk) * l.percent / 100), true
	}
	return l.bytes, l.text != ""
}

// String spells the limit as it was given.
func (l Limit) String() string {
	if l.text == "" {
		return "none"
	}
	return l.text
}

// Format prints bytes for people, in binary units.
func Format(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	value, unit := float64(bytes)/1024, 0
	for math.Round(value*10) >= 10240 {
		value /= 1024
		unit++
	}
	return fmt.Sprintf("%.1f %ciB", value, "KMGTPE"[unit])
}
