package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rule"
)

const maxRules = 256

// Priority is how many more backup copies an item is to have than is usual.
type Priority int8

// An item of NoBackup is left out.
const (
	NoBackup Priority = iota - 2
	Low
	Normal
	High
)

// Rule says where the items that it selects may go, or how they are backed up. For each of the two, the first rule
// that speaks of it and selects an item applies.
type Rule struct {
	Items rule.Selector
	// Routes says that Contract and Remotes count.
	Routes bool
	// Contract is false for items that stay resident.
	Contract bool
	// Remotes must all have a copy of an item that leaves the store. If it is empty the item never does.
	// If it is nil, every remote that can be reached gets a copy.
	Remotes  []string
	Priority *Priority
}

// Allows reports whether the rule lets its items go to a remote.
func (r *Rule) Allows(remote string) bool {
	return r == nil || r.Remotes == nil || slices.Contains(r.Remotes, remote)
}

// Routing returns the rule that says where an item may go, if one selects it under any of its names.
func Routing(rules []Rule, it rule.Item, names [][]byte) (*Rule, error) {
	return first(rules, it, names, func(r *Rule) bool { return r.Routes })
}

// PriorityOf returns an item's priority.
func PriorityOf(rules []Rule, it rule.Item, names [][]byte) (Priority, error) {
	r, err := first(rules, it, names, func(r *Rule) bool { return r.Priority != nil })
	if r == nil {
		return Normal, err
	}
	return *r.Priority, nil
}

func first(rules []Rule, it rule.Item, names [][]byte, counts func(*Rule) bool) (*Rule, error) {
	for i := range rules {
		for n := 0; n < len(names) && counts(&rules[i]); n++ {
			it.Path = string(names[n])
			if selected, err := rules[i].Items.Selects(it, time.Now()); err != nil {
				return nil, err
			} else if selected {
				return &rules[i], nil
			}
		}
	}
	return nil, nil
}

func (r *Rule) set(key string, value any) (err error) {
	switch key {
	case "items":
		r.Items, err = rule.Compile(fmt.Sprint(value))
	case "contract":
		r.Routes = true
		r.Contract, err = parseBool(fmt.Sprint(value))
	case "remotes":
		r.Routes = true
		r.Remotes, err = parseList(value, RemoteName)
	case "backup":
		i := slices.Index([]string{"none", "low", "normal", "high"}, strings.ToLower(fmt.Sprint(value)))
		if r.Priority = new(NoBackup + Priority(i)); i < 0 {
			err = fmt.Errorf("%.40q is not one of high, normal, low and none", fmt.Sprint(value))
		}
	default:
		err = unknown("items", "contract", "remotes", "backup")
	}
	return err
}

// parseList takes one value for a list of one. Its result is never nil.
func parseList(value any, parse func(string) (string, error)) (parsed []string, err error) {
	values, list := value.([]any)
	if !list {
		values = []any{value}
	}
	parsed = make([]string, len(values))
	for i := 0; err == nil && i < len(values); i++ {
		parsed[i], err = parse(fmt.Sprint(values[i]))
	}
	return parsed, err
}

func (c *Config) addRule(s section) error {
	r := Rule{Contract: true}
	if err := s.apply(r.set); err != nil {
		return err
	}
	if r.Items.String() == "" {
		return s.fail("", errors.New(`a rule needs items, to say which files it is for; items = 'true' selects them all`))
	} else if len(s.values) == 1 {
		return s.fail("", errors.New("this rule does nothing; add contract = false, or remotes = [...], or contract = true to exempt its files from later rules"))
	}
	for _, name := range r.Remotes {
		if _, ok := c.Remote(name); !ok && (name != Peers || c.Peer == nil) {
			return s.fail("remotes", fmt.Errorf("there is no remote %q; add it, or take it out of this rule", name))
		}
	}
	if len(c.Rules) == maxRules {
		return s.fail("", fmt.Errorf("a volume has at most %d rules", maxRules))
	}
	c.Rules = append(c.Rules, r)
	return nil
}
