// Package config reads and edits a store's harmonium.toml.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/eviction"
	"github.com/harmonium-fs/harmonium/internal/size"
)

// The keys of the file.
const (
	Quota       = "quota"
	MinFree     = "min_free"
	Hard        = "hard"
	Policy      = "policy"
	AllowOther  = "allow_other"
	Passthrough = "passthrough"
	ReadTimeout = "read_timeout"
	Runtime     = "runtime"
	MinShare    = "min_share"
	Weight      = "weight"
	Trace       = "trace"
	Parity      = "parity"
	Scrub       = "scrub"
	ScrubRate   = "scrub_rate"
	ScrubSample = "scrub_sample"
	Dashboard   = "dashboard"
)

// Config is a volume's settings.
type Config struct {
	Quota       size.Limit
	MinFree     size.Limit
	Hard        bool
	Policy      string
	AllowOther  bool
	Passthrough bool
	// ReadTimeout is how long a read waits for a contracted item before it fails.
	ReadTimeout time.Duration
	// Runtime is the socket of a shared runtime, if any. MinShare and Weight are for its budget.
	Runtime  string
	MinShare size.Limit
	Weight   float64
	// Trace is the file to record accesses in, if any.
	Trace string
	// Dashboard is the HOST:PORT to serve it at, if any.
	Dashboard string
	Healing
	Remotes []Remote
	Rules   []Rule
	Offers  []Offer
	// These are nil while they are off.
	Peer     *Peer
	Backup   *Backup
	Sync     *Sync
	Cloudlet *Cloudlet
	// Text is what these were read from.
	Text string
}

// Default is the configuration of a volume that sets nothing.
func Default() Config {
	return Config{Policy: "lru", Passthrough: true, ReadTimeout: 30 * time.Second, Weight: 1, Healing: defaultHealing()}
}

// Load reads the file at path. A missing file gives the defaults.
func Load(path string) (Config, error) {
	text, err := ReadText(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Default(), nil
	}
	if err != nil {
		return Config{}, err
	}
	return Parse(path, text)
}

// Parse reads the text of the file at path.
func Parse(path, text string) (Config, error) { return parse(path, text, true) }

func parse(path, text string, withRules bool) (Config, error) {
	top, err := decode(path, text, `quota = "20G"`)
	if err != nil {
		return Config{}, err
	}
	c, tables := Default(), map[string][]section{}
	c.Text = text
	err = top.apply(func(key string, value any) (err error) {
		switch {
		case isTable(key):
			tables[key], err = top.table(key, value)
		case key == "remote", key == "rule", key == "offer":
			tables[key], err = top.tables(key, value)
		default:
			err = c.Set(key, value)
		}
		return err
	})
	for i := 0; err == nil && i < len(tables["offer"]); i++ {
		err = c.addOffer(tables["offer"][i])
	}
	for i := 0; err == nil && i < len(tables["remote"]); i++ {
		err = c.addRemote(tables["remote"][i])
	}
	for i := 0; err == nil && i < len(tables[PeerTable]); i++ {
		err = c.addPeer(tables[PeerTable][i])
	}
	for i := 0; err == nil && i < len(tables[BackupTable]); i++ {
		err = c.addBackup(tables[BackupTable][i])
	}
	for i := 0; err == nil && i < len(tables[SyncTable]); i++ {
		err = c.addSync(tables[SyncTable][i])
	}
	for i := 0; err == nil && withRules && i < len(tables[CloudletTable]); i++ {
		err = c.addCloudlet(tables[CloudletTable][i])
	}
	for i := 0; err == nil && withRules && i < len(tables["rule"]); i++ {
		err = c.addRule(tables["rule"][i])
	}
	return c, err
}

func isTable(key string) bool {
	return key == PeerTable || key == BackupTable || key == SyncTable || key == CloudletTable
}

// Set checks and applies one setting, whose value is a string, an integer or a boolean.
func (c *Config) Set(key string, value any) (err error) {
	text := fmt.Sprint(value)
	switch key {
	case Quota:
		c.Quota, err = size.Parse(text)
	case MinFree:
		c.MinFree, err = size.Parse(text)
	case Hard:
		c.Hard, err = parseBool(text)
	case AllowOther:
		c.AllowOther, err = parseBool(text)
	case Passthrough:
		c.Passthrough, err = parseBool(text)
	case ReadTimeout:
		c.ReadTimeout, err = ParseTime(text, time.Second, time.Hour)
	case Policy:
		c.Policy, err = eviction.Name(text)
	case Runtime:
		c.Runtime, err = parsePath(text)
	case MinShare:
		c.MinShare, err = size.Parse(text)
	case Weight:
		c.Weight, err = parseWeight(text)
	case Trace:
		c.Trace, err = parsePath(text)
	case Parity, Scrub, ScrubRate, ScrubSample:
		err = c.set(key, strings.ToLower(strings.TrimSpace(text)))
	case Dashboard:
		c.Dashboard, err = parseLoopback(text)
	default:
		err = unknown(Quota, MinFree, Hard, Policy, AllowOther, Passthrough, ReadTimeout, Runtime, MinShare, Weight, Trace,
			Parity, Scrub, ScrubRate, ScrubSample, Dashboard, "[[remote]]", "[[rule]]", "[[offer]]", "[peer]", "[backup]", "[sync]", "[cloudlet]")
	}
	return err
}

// Changes checks settings that came as text, and gives them the spelling and the types that they have in the file.
// Paths are made absolute.
func Changes(given map[string]string) (map[string]any, error) {
	changes := map[string]any{}
	for spelled, text := range given {
		key, value := canonical(spelled), any(text)
		if table, _, _ := strings.Cut(key, "."); isTable(table) {
			return nil, fmt.Errorf("%.40s: that is changed by a flag of harmonium %s start", spelled, table)
		}
		switch key {
		case Runtime, Trace:
			if path, err := filepath.Abs(text); err == nil && text != "" && !strings.EqualFold(text, "none") {
				value = path
			}
		case Hard, AllowOther, Passthrough:
			if on, err := parseBool(text); err == nil {
				value = on
			}
		}
		if err := new(Config).Set(key, value); err != nil {
			return nil, fmt.Errorf("%.40s: %w", spelled, err)
		}
		changes[key] = value
	}
	return changes, nil
}

// parsePath returns "" for none.
func parsePath(text string) (string, error) {
	if strings.EqualFold(text, "none") {
		return "", nil
	} else if !filepath.IsAbs(text) || len(text) > 4096 || strings.ContainsAny(text, "\x00\ufffd") {
		return "", fmt.Errorf("%.80q is neither none nor an absolute path, of up to 4,096 bytes of UTF-8", text)
	}
	return text, nil
}

// parseLoopback returns "" for none, and otherwise an address without a name.
func parseLoopback(text string) (string, error) {
	spelled := strings.ToLower(strings.TrimSpace(text))
	if spelled == "none" {
		return "", nil
	} else if port, ok := strings.CutPrefix(strings.TrimPrefix(spelled, "localhost"), ":"); ok {
		spelled = "127.0.0.1:" + port
	}
	address, err := netip.ParseAddrPort(spelled)
	if err != nil || !address.Addr().IsLoopback() {
		return "", fmt.Errorf("%.60q is not a loopback address like 127.0.0.1:8470; to look from another machine, forward that port with ssh -L", text)
	}
	return address.String(), nil
}

func parseWeight(text string) (float64, error) {
	if weight, err := strconv.ParseFloat(text, 64); err == nil && weight >= 0.001 && weight <= 1000 {
		return weight, nil
	}
	return 0, fmt.Errorf("%.40q is not a number from 0.001 to 1000", text)
}

func parseBool(text string) (bool, error) {
	value, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("%.40q is neither true nor false", text)
	}
	return value, nil
}

// ParseTime reads a time like 30s, 2m or 20d. A bare number is seconds.
func ParseTime(text string, least, most time.Duration) (time.Duration, error) {
	spelled := strings.ToLower(strings.ReplaceAll(text, " ", ""))
	number, inDays := strings.CutSuffix(spelled, "d")
	if n, err := strconv.ParseFloat(number, 64); err == nil && inDays {
		spelled = fmt.Sprintf("%fh", 24*n)
	} else if err == nil {
		spelled += "s"
	}
	span, err := time.ParseDuration(spelled)
	if err != nil || span < least || span > most {
		return 0, fmt.Errorf("%.40q is not a time from %s to %s; write it like 30s or 2m", text, formatTime(least), formatTime(most))
	}
	return span, nil
}

func formatTime(span time.Duration) string {
	if span%day == 0 {
		return fmt.Sprintf("%dd", span/day)
	}
	return strings.Replace(strings.Replace(span.String(), "m0s", "m", 1), "h0m", "h", 1)
}
