package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/rule"
)

const mostConsistencies, mostOutstanding = 32, 10_000

// A Level is how closely devices agree on a file.
type Level int

// The levels, from the weakest.
const (
	Eventual Level = iota
	Bounded
	Sequential
)

// Consistency gives a level to the files that it selects, unless an earlier one does.
type Consistency struct {
	Items *rule.Filter
	Level Level
	// For Bounded, Conit bounds a device's writes that are not committed, and Send those that are not sent.
	Conit, Send int
}

func (p *Policies) addConsistency(s section, named map[string]string) error {
	one := &Consistency{Level: -1, Conit: -1, Send: -1}
	outstanding := func(text string) (int, error) {
		if n, err := strconv.Atoi(text); err == nil && n >= 0 && n <= mostOutstanding {
			return n, nil
		}
		return 0, fmt.Errorf("%.40q is not a whole number from 0 to %d", text, mostOutstanding)
	}
	err := s.apply(func(key string, value any) (err error) {
		switch text := strings.ToLower(strings.TrimSpace(fmt.Sprint(value))); key {
		case "items":
			one.Items, err = expression(rule.Dialect{Named: named}, value)
		case "level":
			if one.Level = Level(slices.Index([]string{"eventual", "bounded", "sequential"}, text)); one.Level < 0 {
				err = fmt.Errorf("%.40q is not one of eventual, bounded and sequential", text)
			}
		case "conit":
			one.Conit, err = outstanding(text)
		case "send":
			one.Send, err = outstanding(text)
		case Name:
		default:
			err = noSuchKey("name, items, level, conit and send")
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case one.Items == nil || one.Level < 0:
		return s.fail("", errors.New("a consistency needs items and a level"))
	case one.Items.Asks(func(key string, tag bool) bool { return tag || key != "path" && key != "name" && key != "ext" }):
		return s.fail("items", errors.New("a level is needed before a file exists, so it can depend only on path, name and ext"))
	case one.Level == Bounded && one.Conit < 0, one.Level != Bounded && max(one.Conit, one.Send) >= 0:
		return s.fail("level", errors.New(`"bounded" needs conit and may have send; the other levels have neither`))
	case len(p.Consistencies) == mostConsistencies:
		return s.fail("", fmt.Errorf("a group has at most %d consistencies", mostConsistencies))
	}
	if one.Send < 0 {
		one.Send = one.Conit
	}
	p.Consistencies = append(p.Consistencies, one)
	return nil
}

// ConsistencyOf returns nil for a name whose level is Eventual.
func (p *Policies) ConsistencyOf(name string) *Consistency {
	for _, c := range p.Consistencies {
		if selected := c.Items.Selects(&rule.Subject{Path: name}); selected && c.Level == Eventual {
			break
		} else if selected {
			return c
		}
	}
	return nil
}

// Orders reports whether any file may have a level above Eventual.
func (p *Policies) Orders() bool {
	return slices.ContainsFunc(p.Consistencies, func(c *Consistency) bool { return c.Level != Eventual })
}
