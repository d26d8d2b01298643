package summary

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

func StateName(state wire.State) string { return strings.ToLower(state.String()) }

type File struct {
	Named
	Size      int64  `json:"size"`
	State     string `json:"state"`
	DiskBytes int64  `json:"disk_bytes"`
	Pinned    bool   `json:"pinned"`
}

func OfFile(path string, item *wire.Item) File {
	return File{Named: Name(path), Size: item.Size, State: StateName(item.State), DiskBytes: item.DiskBytes, Pinned: item.Pinned}
}

type Motif struct {
	Template string   `json:"template"`
	Remote   *string  `json:"remote,omitempty"`
	Proven   bool     `json:"proven"`
	Problem  *string  `json:"problem"`
	Copies   []string `json:"copies"`
	Recipe
}

type Explanation struct {
	File
	Hash        string  `json:"hash,omitempty"`
	Motifs      []Motif `json:"motifs"`
	LastError   *string `json:"last_error"`
	WhyResident *string `json:"why_resident"`
	Rule        *string `json:"rule"`
}

// Recipe is a motif that was created or attached.
type Recipe struct {
	Arguments    map[string]string `json:"arguments,omitempty"`
	Command      []string          `json:"command,omitempty"`
	Dependencies []string          `json:"dependencies"`
	Stale        bool              `json:"stale"`
	Seconds      float64           `json:"seconds"`
	Stderr       string            `json:"stderr,omitempty"`
}

func OfRecipe(arguments map[string]string, command, inputs []string, stale bool, took time.Duration, stderr string) Recipe {
	r := Recipe{Arguments: map[string]string{}, Command: command, Dependencies: append([]string{}, inputs...), Stale: stale, Seconds: took.Seconds(), Stderr: stderr}
	for key, value := range arguments {
		r.Arguments[key] = WithoutPassword(value)
	}
	return r
}

func WithoutPassword(text string) string {
	if parsed, err := url.Parse(text); err == nil {
		if _, has := parsed.User.Password(); has {
			return parsed.Redacted()
		}
	}
	return text
}

var plainWord = lazy.Regexp(`^[\pL\pN_@%+=:,./-]+$`)

// String spells the arguments much as they were typed.
func (r Recipe) String() string {
	var words []string
	for _, key := range slices.Sorted(maps.Keys(r.Arguments)) {
		words = append(words, key+"="+r.Arguments[key])
	}
	if len(r.Command) > 0 {
		words = append(append(words, "--"), r.Command...)
	}
	for i, word := range words {
		if volume.Shown(word) != word || strings.Contains(word, "'") {
			words[i] = strconv.Quote(word)
		} else if !plainWord().MatchString(word) {
			words[i] = "'" + word + "'"
		}
	}
	return strings.Join(words, " ")
}

func (r Recipe) Standing(proven, failing bool) string {
	switch {
	case failing:
		return "unusable"
	case r.Stale:
		return "stale"
	case proven:
		return "proven"
	}
	return "untried"
}

// Explain describes the file of a name in the volume, and calls it by path.
func Explain(ctx context.Context, c *volume.Conn, name, path string) (Explanation, error) {
	var item *wire.Item
	err := c.Browse(ctx, name, false, func(entry *wire.Entry) {
		if string(entry.Name) == name {
			item = entry.Item
		}
	})
	if err != nil || item == nil {
		return Explanation{}, errors.Join(fmt.Errorf("%s cannot be looked up as a file", volume.Shown(path)), err)
	}
	e, err := volume.Ask(ctx, c, func(r wire.Runtime) (*wire.Explanation, error) { return r.Explain(ctx, item.ID) })
	if err != nil {
		return Explanation{}, err
	}
	report := Explanation{File: OfFile(path, item), Hash: fmt.Sprintf("%x", item.Hash), LastError: e.LastError, WhyResident: e.WhyResident, Rule: e.Rule}
	for _, m := range e.Motifs {
		report.Motifs = append(report.Motifs, Motif{
			Template: m.Name, Remote: m.Remote, Proven: m.Proven, Problem: m.Problem, Copies: append([]string{}, m.Copies...),
			Recipe: OfRecipe(m.Arguments, m.Command, c.Paths(m.Inputs), m.Stale, time.Duration(m.Nanoseconds), string(m.Errors)),
		})
	}
	return report, nil
}
