package job

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// The arguments that every template takes.
const (
	timeoutKey   = "timeout"
	sizeKey      = "max-size"
	anyOutputKey = "any-output"
)

// mostText bounds a motif's arguments, command and environment together, and MostInputs its inputs.
const (
	mostText   = 1 << 20
	MostInputs = 10_000
)

// Limits returns how long a run may take, or 0, and how much it may give.
func (s Shape) Limits(arguments map[string]string) (timeout time.Duration, mostBytes int64, err error) {
	timeout, mostBytes = s.Timeout, s.MostBytes
	if text, given := arguments[timeoutKey]; given {
		if timeout, err = time.ParseDuration(strings.ToLower(strings.ReplaceAll(text, " ", ""))); err != nil || timeout <= 0 {
			return 0, 0, fmt.Errorf("%s is %.40q, and must be a time like 30s, 10m or 2h", timeoutKey, text)
		}
	}
	if text, given := arguments[sizeKey]; given {
		parsed, err := size.Parse(text)
		if err != nil || strings.Contains(text, "%") {
			return 0, 0, fmt.Errorf("%s is %.40q, and must be a size like 500M or 20G, or none", sizeKey, text)
		}
		if mostBytes, given = parsed.Bytes(0); !given {
			mostBytes = math.MaxInt64
		}
	}
	return timeout, mostBytes, nil
}

// Key spells an argument's key as templates do.
func Key(typed string) string { return strings.ReplaceAll(strings.ToLower(typed), "_", "-") }

// Recipe checks a request, and returns the recipe that it asks for. Its inputs have only names.
func (s Shape) Recipe(request *wire.MotifRequest, account *wire.Account) (*wire.Recipe, error) {
	r := &wire.Recipe{Traits: &s.Traits, Account: account, Command: request.Command, Environment: request.Environment}
	r.Traits.Summary = ""
	var err error
	if r.Arguments, err = s.arguments(request.Arguments); err != nil {
		return nil, err
	}
	if text, given := r.Arguments[anyOutputKey]; given {
		if r.AnyOutput, err = strconv.ParseBool(strings.ToLower(text)); err != nil {
			return nil, fmt.Errorf("%s is %.40q, and must be true or false", anyOutputKey, text)
		}
	}
	if _, _, err := s.Limits(r.Arguments); err != nil {
		return nil, err
	}
	switch {
	case s.RunsCommand && (len(r.Command) == 0 || r.Command[0] == ""):
		return nil, errors.New("the command is missing; put it at the end, after --")
	case !s.RunsCommand && len(r.Command)+len(request.Inputs) > 0:
		return nil, fmt.Errorf("template %s runs no command, and takes only KEY=VALUE", s.Name)
	case request.Directory != "" && !path.IsAbs(request.Directory):
		return nil, errors.New("the directory must be an absolute path")
	case len(request.Inputs) > MostInputs:
		return nil, fmt.Errorf("it has %d inputs, and may have at most %d", len(request.Inputs), MostInputs)
	case s.RunsCommand && request.Directory != "":
		r.Directory = path.Clean(request.Directory)
	}
	for _, key := range s.InputKeys {
		r.Inputs = append(r.Inputs, &wire.Input{Key: key, Name: path.Clean(r.Arguments[key])})
	}
	named := map[string]bool{}
	for _, name := range request.Inputs {
		if name = path.Clean(name); !named[name] {
			r.Inputs, named[name] = append(r.Inputs, &wire.Input{Name: name}), true
		}
	}
	return r, checkText(slices.Concat(r.Command, []string{r.Directory}, Pairs(r.Arguments), Pairs(r.Environment)))
}

// arguments spells each key as the template does.
func (s Shape) arguments(given map[string]string) (map[string]string, error) {
	required := slices.Concat(s.InputKeys, s.Required)
	known := slices.Concat(required, s.Optional)
	if !s.Keeps {
		known = append(known, timeoutKey, sizeKey, anyOutputKey)
	}
	arguments := map[string]string{}
	for _, typed := range slices.Sorted(maps.Keys(given)) {
		i := slices.IndexFunc(known, func(key string) bool { return Key(key) == Key(typed) })
		if i < 0 {
			return nil, fmt.Errorf("template %s has no argument %.40q; it takes %s", s.Name, typed, strings.Join(append(known, "no other"), ", "))
		} else if _, twice := arguments[known[i]]; twice {
			return nil, fmt.Errorf("argument %s is given twice", known[i])
		}
		arguments[known[i]] = given[typed]
	}
	for _, key := range required {
		if arguments[key] == "" {
			return nil, fmt.Errorf("template %s needs %s=…", s.Name, key)
		}
	}
	return arguments, nil
}

// Pairs returns KEY=VALUE for each entry, in order.
func Pairs(entries map[string]string) (list []string) {
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		list = append(list, key+"="+entries[key])
	}
	return list
}

func checkText(texts []string) error {
	total := 0
	for _, text := range texts {
		if total += len(text); strings.ContainsRune(text, 0) {
			return errors.New("an argument or a variable has a NUL byte in it")
		}
	}
	if total > mostText {
		return fmt.Errorf("its arguments, command and environment have %s, and may have at most %s", size.Format(int64(total)), size.Format(mostText))
	}
	return nil
}
