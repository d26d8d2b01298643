// Package power is how many bytes a device can afford to send and receive for backups.
package power

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"
)

const (
	// Mains is the power of a device without a budget.
	Mains = -1
	// onBattery is the bytes a day of a device that is on its battery, and has no budget in its settings.
	onBattery = 1 << 30
	// reserve is the charge below which nothing is spent.
	reserve    = 0.1
	senseLasts = 10 * time.Second
)

// Battery is the state of a machine's own batteries.
type Battery struct {
	Present, Discharging bool
	// Charge is from 0 to 1.
	Charge float64
}

// Sense reads a directory like /sys/class/power_supply, as the kernel's sysfs-class-power describes it.
func Sense(dir string) (b Battery) {
	entries, _ := os.ReadDir(dir)
	count := 0.0
	for _, entry := range entries {
		read := func(name string) string {
			text, _ := os.ReadFile(filepath.Join(dir, entry.Name(), name))
			return strings.TrimSpace(string(text))
		}
		if read("type") != "Battery" || read("scope") == "Device" || read("present") == "0" { // a mouse's is of scope Device
			continue
		}
		percent, err := strconv.ParseFloat(read("capacity"), 64)
		if err != nil {
			percent = 100
		}
		count++
		b.Present, b.Discharging, b.Charge = true, b.Discharging || read("status") == "Discharging", b.Charge+(min(max(percent, 0), 100)/100-b.Charge)/count
	}
	return b
}

// Day is what has been spent since some time.
type Day struct {
	Since time.Time `json:"since"`
	Spent int64     `json:"spent"`
}

// Meter is safe for concurrent use.
type Meter struct {
	Now   func() time.Time
	Sense func() Battery
	// Budget returns that of the settings, if they have one.
	Budget func() (bytes int64, set bool)
	// Period is after how long the budget is whole again.
	Period time.Duration

	mu       sync.Mutex
	day      Day
	battery  Battery
	sensedAt time.Time
}

// Spend takes note of bytes sent or received.
func (m *Meter) Spend(bytes int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.battery.Present || m.battery.Discharging {
		m.day.Spent += int64(bytes)
	}
}

// Left returns what may still be spent, or Mains. A battery's budget shrinks with its charge.
func (m *Meter) Left() int64 {
	budget, set := m.Budget()
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.Now()
	if now.Sub(m.sensedAt).Abs() >= senseLasts {
		m.battery, m.sensedAt = m.Sense(), now
	}
	if !set {
		budget = onBattery
	}
	if mains := m.battery.Present && !m.battery.Discharging || !m.battery.Present && !set; mains || now.Sub(m.day.Since).Abs() >= m.Period {
		if m.day = (Day{Since: now}); mains {
			return Mains
		}
	}
	left := max(0, budget-m.day.Spent)
	if m.battery.Present {
		left = int64(float64(left) * max(0, m.battery.Charge-reserve) / (1 - reserve))
	}
	return left
}

// Day returns the day's spending.
func (m *Meter) Day() Day {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.day
}

// Resume goes on from that.
func (m *Meter) Resume(day Day) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.day = day
}
