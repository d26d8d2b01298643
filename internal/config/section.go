package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

var (
	assignment = lazy.Regexp(`^\s*["']?([\w-]+)["']?\s*[=.]`)
	header     = lazy.Regexp(`^\s*\[+\s*["']?([\w-]+)`)
)

// A section is the top of the file, or one of its tables, and the lines that it is written on.
type section struct {
	path       string
	lines      []string
	start, end int
	values     map[string]any
}

// canonical lets a key be spelled as its flag is, and in any letter case.
func canonical(key string) string { return strings.ReplaceAll(strings.ToLower(key), "-", "_") }

// findSections returns the tables of a name or, for the name "", the top.
func findSections(path string, lines []string, name string) (all []section) {
	open := name == ""
	if open {
		all = append(all, section{path: path, lines: lines, end: len(lines)})
	}
	for i, line := range lines {
		match := header().FindStringSubmatch(line)
		if match == nil {
			continue
		} else if open {
			all[len(all)-1].end = i
		}
		if open = canonical(match[1]) == name; open {
			all = append(all, section{path: path, lines: lines, start: i, end: len(lines)})
		}
	}
	return all
}

// findSection returns the nth of those. One that is not written as a table of its own has no lines.
func findSection(path string, lines []string, name string, n int) section {
	if all := findSections(path, lines, name); n < len(all) {
		return all[n]
	}
	return section{path: path, lines: lines, start: len(lines), end: len(lines)}
}

// decode returns the top of a file. like is a line that shows the form.
func decode(path, text, like string) (section, error) {
	lines, err := splitLines(path, text)
	if err != nil {
		return section{}, err
	}
	top := findSection(path, lines, "", 0)
	err = toml.Unmarshal([]byte(text), &top.values)
	if err == nil {
		return top, nil
	} else if decode, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := decode.Position()
		path, lines = path+":"+strconv.Itoa(line), strings.Split(text, "\n")
		if line >= 1 && line <= len(lines) && strings.ContainsAny(lines[line-1], "\u00a0“”‘’") {
			err = errors.New("it has a no-break space or a curly quote, as text from a web page or a word processor may")
		} else if line >= 1 && line <= len(lines) && isGarbled(lines[line-1]) {
			err = errors.New("it has a letter of another encoding than UTF-8")
		}
	}
	return top, fmt.Errorf("%s: %.200s; correct the line, in the form %s", path, strings.TrimPrefix(err.Error(), "toml: "), like)
}

// table returns the one [table] that is a value of the top.
func (s section) table(key string, value any) ([]section, error) {
	one := findSection(s.path, s.lines, key, 0)
	if one.values, _ = value.(map[string]any); one.values == nil {
		return nil, fmt.Errorf("start it with the line [%s]", key)
	}
	return []section{one}, nil
}

// tables is the same for [[tables]].
func (s section) tables(key string, value any) (all []section, err error) {
	list, ok := value.([]any)
	all = findSections(s.path, s.lines, key)
	for len(all) < len(list) {
		all = append(all, section{path: s.path, lines: s.lines, start: len(s.lines), end: len(s.lines)})
	}
	for n := 0; ok && n < len(list); n++ {
		all[n].values, ok = list[n].(map[string]any)
	}
	if !ok {
		return nil, fmt.Errorf("start each with the line [[%s]]", key)
	}
	return all[:len(list)], nil
}

// find returns the line of a key, or -1.
func (s section) find(key string) int {
	for i := s.start; i < s.end; i++ {
		if match := assignment().FindStringSubmatch(s.lines[i]); match != nil && canonical(match[1]) == key {
			return i
		}
	}
	return -1
}

// fail names the line of a key, or else of the section.
func (s section) fail(key string, err error) error {
	line := s.find(canonical(key))
	if key != "" {
		err = fmt.Errorf("%.40s: %w", key, err)
	}
	if table := findSection(s.path, s.lines, canonical(key), 0); line < 0 && key != "" && table.start < table.end {
		line = table.start
	} else if line < 0 {
		line = min(s.start, len(s.lines)-1)
	}
	return fmt.Errorf("%s:%d: %w", s.path, line+1+strings.Count(strings.Join(s.lines[:line], ""), "\n"), err)
}

func (s section) apply(set func(key string, value any) error) error {
	seen := map[string]bool{}
	for _, key := range slices.Sorted(maps.Keys(s.values)) {
		if seen[canonical(key)] {
			return s.fail(key, errors.New("it is set twice; remove one of the lines"))
		}
		seen[canonical(key)] = true
		if isGarbled(s.values[key]) {
			return s.fail(key, errors.New("it has a letter of another encoding; save the file as UTF-8"))
		}
		err := set(canonical(key), s.values[key])
		if errors.Is(err, errUnknown) && !errors.Is(new(Config).Set(canonical(key), ""), errUnknown) {
			err = errors.New("that is a setting of the whole volume; move its line above the first [[table]]")
		}
		if err != nil {
			return s.fail(key, err)
		}
	}
	return nil
}

// isGarbled reports whether a text, or one in a list, has what ReadText gives for a byte of a legacy code page.
func isGarbled(value any) bool {
	text, _ := value.(string)
	list, _ := value.([]any)
	return strings.ContainsRune(text, '\ufffd') || slices.ContainsFunc(list, isGarbled)
}

// contentEnd is the section's end, before the blank lines and the comments that lead to the next.
func (s section) contentEnd() int {
	end := s.end
	for s.end < len(s.lines) && end > s.start && strings.HasPrefix(strings.TrimSpace(s.lines[end-1])+"#", "#") {
		end--
	}
	for end < s.end && (end == 0 || strings.HasPrefix(s.lines[end-1], "#")) && strings.HasPrefix(s.lines[end], "#") {
		end++ // the comment that heads the file
	}
	return end
}

// set returns the file's lines with keys of this section changed.
func (s section) set(changes map[string]any) []string {
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		var value strings.Builder
		encoder := json.NewEncoder(&value) // JSON's strings and booleans are TOML's too
		encoder.SetEscapeHTML(false)
		_ = encoder.Encode(changes[key])
		line := key + " = " + strings.TrimSpace(value.String())
		if i := s.find(key); i >= 0 {
			s.lines[i] = line + commentOf(s.lines[i])
		} else {
			s.lines = slices.Insert(s.lines, s.contentEnd(), line)
			s.end++
		}
	}
	return s.lines
}

// remove returns the file's lines without this section.
func (s section) remove() []string {
	end := s.contentEnd()
	if s.start > 0 && s.start < end && s.lines[s.start-1] == "" {
		s.start--
	}
	return slices.Delete(s.lines, s.start, end)
}

var errUnknown = errors.New("there is no such setting")

func unknown(keys ...string) error {
	return fmt.Errorf("%w; the settings here are %s", errUnknown, strings.Join(keys, ", "))
}
