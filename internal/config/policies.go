package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/size"
)

const (
	// MostPolicies leaves the solver room for a rule of the planner's own. MostPolicyBytes bounds the file, as UTF-8.
	MostPolicies, MostPolicyBytes = 63, 64 << 10
	mostPolicyName                = 200
	// Unbounded is the most copies of a policy that sets none, and the least of one that asks for all.
	Unbounded = 1 << 10
)

// Placement is one policy. It has either a count of copies, or a limit on size or on cost.
type Placement struct {
	Name           string
	Items, Devices *rule.Filter
	Least, Most    int
	MaxSize        *int64
	MaxCost        *float64
	// Relation is as the user would write it.
	Relation string
	section  section
}

// Forbids reports whether it is a "none".
func (p *Placement) Forbids() bool { return p.Most == 0 }

// Policies is a policy file. It never changes.
type Policies struct {
	Text          string
	Placements    []*Placement
	Consistencies []*Consistency
}

// ReadPolicies reads and checks a policy file, however it was saved.
func ReadPolicies(path string) (*Policies, error) {
	text, err := ReadText(path)
	if err != nil {
		return nil, err
	} else if strings.TrimSpace(text) == "" {
		return nil, fmt.Errorf("%s is empty; to end all policies, apply a file that has only a comment", path)
	}
	return ParsePolicies(path, text)
}

// ParsePolicies checks all but whether a tag, or a device's attribute, is in use.
func ParsePolicies(path, text string) (*Policies, error) {
	if len(text) > MostPolicyBytes {
		return nil, fmt.Errorf("%s is larger than the limit of %s; shorten it", path, size.Format(MostPolicyBytes))
	}
	top, err := decode(path, text, `copies = ">= 2"`)
	if err != nil {
		return nil, err
	}
	if err := top.apply(checkFormat); err != nil { // first, since a newer file may have anything else
		return nil, err
	}
	p, named, tables := &Policies{Text: text}, map[string]string{}, map[string][]section{}
	err = top.apply(func(key string, value any) (err error) {
		switch key {
		case formatKey:
		case "policy", "consistency":
			tables[key], err = top.tables(key, value)
		case "predicates":
			tables[key], err = top.table(key, value)
		default:
			err = errors.New("a policy file has only the tables [predicates], [[policy]] and [[consistency]]")
		}
		return err
	})
	for i := 0; err == nil && i < len(tables["predicates"]); i++ {
		err = tables["predicates"][i].apply(func(key string, value any) error {
			if named[key] = fmt.Sprint(value); !attributeKey().MatchString(key) {
				return errors.New("a predicate's name has up to 32 letters, digits and '_'")
			}
			return rule.CheckSyntax(named[key])
		})
	}
	for i := 0; err == nil && i < len(tables["policy"]); i++ {
		err = p.addPlacement(tables["policy"][i], named)
	}
	for i := 0; err == nil && i < len(tables["consistency"]); i++ {
		err = p.addConsistency(tables["consistency"][i], named)
	}
	return p, err
}

// formatKey may be left out of a policy file of format 1.
const formatKey = "format"

func checkFormat(key string, value any) error {
	switch format, _ := strconv.Atoi(fmt.Sprint(value)); {
	case key != formatKey || format == 1:
		return nil
	case format > 1:
		return newer.Format("the file", format, 1)
	}
	return errors.New("write format = 1, or leave it out")
}

func noSuchKey(keys string) error {
	return errors.New("there is no such key; the keys here are " + keys)
}

func expression(d rule.Dialect, value any) (*rule.Filter, error) {
	text := fmt.Sprint(value)
	if strings.TrimSpace(text) == "" {
		return nil, errors.New("it is empty; write '*' for everything")
	}
	return d.Compile(text)
}

func (p *Policies) addPlacement(s section, named map[string]string) error {
	one, relations := &Placement{Name: fmt.Sprint("policy ", len(p.Placements)+1), Most: Unbounded, section: s}, 0
	one.Items, _ = rule.CompileFilter("*")
	one.Devices = one.Items
	err := s.apply(func(key string, value any) (err error) {
		switch text := strings.TrimSpace(fmt.Sprint(value)); key {
		case Name:
			if one.Name = text; text == "" || len(text) > mostPolicyName || strings.ContainsFunc(text, unicode.IsControl) {
				err = fmt.Errorf("a name is one line of up to %d bytes", mostPolicyName)
			}
		case "items":
			one.Items, err = expression(rule.Dialect{Named: named}, value)
		case "devices":
			one.Devices, err = expression(rule.Dialect{Named: named, Places: true}, value)
		case Copies, "max_size", "max_cost":
			relations, err = relations+1, one.relate(key, text)
		default:
			err = noSuchKey("name, items, devices, copies, max_size and max_cost")
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case relations != 1:
		return s.fail("", errors.New("a policy needs just one of copies, max_size and max_cost"))
	case one.Forbids() && one.Devices.Asks(isSensed):
		return s.fail("devices", errors.New("each device follows a \"none\" by itself, so that can ask only about declared attributes"))
	case slices.ContainsFunc(p.Placements, func(other *Placement) bool { return other.Name == one.Name }):
		return s.fail(Name, errors.New("another policy has that name"))
	case len(p.Placements) == MostPolicies:
		return s.fail("", fmt.Errorf("a group has at most %d policies", MostPolicies))
	}
	p.Placements = append(p.Placements, one)
	return nil
}

// isSensed is for rule.Filter.Asks.
func isSensed(key string, _ bool) bool {
	return key == rule.Free || strings.HasPrefix(key, rule.Latency+".")
}

var copyCount = lazy.Regexp(`^(>=|<=|==|=|≥|≤|atleast|atmost|exactly|)(\d{1,2})$`)

func (p *Placement) relate(key, text string) error {
	spelled := strings.ToLower(strings.Join(strings.Fields(text), ""))
	switch match := copyCount().FindStringSubmatch(spelled); {
	case key == "max_cost":
		cost, err := parseMoney(text)
		p.MaxCost, p.Relation = &cost, fmt.Sprintf("max_cost %g", cost)
		return err
	case key == "max_size":
		bytes, err := parseBytes(text)
		p.MaxSize, p.Relation = &bytes, "max_size "+text
		return err
	case spelled == "any":
		p.Least = 1
	case spelled == "all":
		p.Least = Unbounded
	case spelled == "none":
		p.Most = 0
	case match == nil:
		return fmt.Errorf(`%.40q is no count; write "any", "all", "none", or like ">= 2", "<= 3" or "== 1", up to 99`, text)
	default:
		n, _ := strconv.Atoi(match[2])
		operator := cmp.Or(map[string]string{"≥": ">=", "atleast": ">=", "": ">=", "≤": "<=", "atmost": "<=", "=": "==", "exactly": "=="}[match[1]], match[1])
		if spelled = fmt.Sprint(operator, " ", n); operator != "<=" {
			p.Least = n
		}
		if operator != ">=" {
			p.Most = n
		} else if n == 0 {
			return errors.New(`at least 0 asks for nothing; write "none" to forbid copies`)
		}
	}
	p.Relation = "copies " + spelled
	return nil
}

func parseMoney(text string) (float64, error) {
	if amount, err := strconv.ParseFloat(strings.TrimPrefix(text, "$"), 64); err == nil && amount >= 0 && amount <= 1e12 {
		return amount, nil
	}
	return 0, fmt.Errorf("%.40q is no amount of money; write it like 10 or 0.023, for a month", text)
}

// parseBytes takes a size that is neither none nor a share of a disk.
func parseBytes(text string) (int64, error) {
	limit, err := size.Parse(text)
	bytes, limited := limit.Bytes(0)
	if err != nil || !limited || strings.Contains(text, "%") {
		return 0, fmt.Errorf("%.40q is not a size; write it like 500M, 1.5G, 20GiB or 10GB", text)
	}
	return bytes, nil
}

// CheckNames fails if an expression has a bare name that is not among the tags, or the attributes, in use.
func (p *Policies) CheckNames(tags, attributes []string) error {
	for _, one := range p.Placements {
		if err := one.Items.CheckTags(tags); err != nil {
			return one.section.fail("items", err)
		} else if err := one.Devices.CheckTags(attributes); err != nil {
			return one.section.fail("devices", err)
		}
	}
	return nil
}

// Senses reports whether a policy asks about latency or free space.
func (p *Policies) Senses() bool {
	return slices.ContainsFunc(p.Placements, func(one *Placement) bool { return one.Devices.Asks(isSensed) })
}
