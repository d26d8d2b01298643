// Package config reads and edits a store's harmonium.toml.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/optimizer"
)

// The keys of the file.
const (
	Quota       = "quota"
	MinFree     = "min_free"
	Hard        = "hard"
	Policy      = "policy"
	AllowOther  = "allow_other"
	Passthrough = "passthrough"
)

// Config is a volume's settings.
type Config struct {
	Quota       size.Limit
	MinFree     size.Limit
	Hard        bool
	Policy      string
	AllowOther  bool
	Passthrough bool
}

// Default is the configuration of a volume that sets nothing.
func Default() Config { return Config{Policy: "lru", Passthrough: true} }

// Load reads the file at path. A missing file gives the defaults.
func Load(path string) (Config, error) {
	text, err := readText(path)
	if errors.Is(err, fs.ErrNotExist) {
		return Default(), nil
	}
	if err != nil {
		return Config{}, err
	}
	return parse(path, text)
}

func parse(path, text string) (Config, error) {
	var values map[string]any
	if err := toml.Unmarshal([]byte(text), &values); err != nil {
		if decode, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := decode.Position()
			path += ":" + strconv.Itoa(line)
		}
		return Config{}, fmt.Errorf(`%s: %s; correct the line, in the form quota = "20G"`, path, strings.TrimPrefix(err.Error(), "toml: "))
	}
	c := Default()
	seen := map[string]bool{}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		err := c.Set(canonical(key), values[key])
		if seen[canonical(key)] {
			err = errors.New("it is set twice; remove one of the lines")
		}
		if err != nil {
			if line := findKey(strings.Split(text, "\n"), canonical(key)); line >= 0 {
				path += ":" + strconv.Itoa(line+1)
			}
			return Config{}, fmt.Errorf("%s: %s: %w", path, key, err)
		}
		seen[canonical(key)] = true
	}
	return c, nil
}

// canonical lets a key be spelled as its flag is, and in any letter case.
func canonical(key string) string { return strings.ReplaceAll(strings.ToLower(key), "-", "_") }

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
	case Policy:
		c.Policy = strings.ToLower(text)
		_, err = optimizer.New(text)
	default:
		err = fmt.Errorf("there is no such setting; the settings are %s",
			strings.Join([]string{Quota, MinFree, Hard, Policy, AllowOther, Passthrough}, ", "))
	}
	return err
}

func parseBool(text string) (bool, error) {
	value, err := strconv.ParseBool(text)
	if err != nil {
		return false, fmt.Errorf("%q is neither true nor false", text)
	}
	return value, nil
}
