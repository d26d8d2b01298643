package config

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
	"golang.org/x/text/unicode/norm"

	"github.com/harmonium-fs/harmonium/internal/rule"
)

// The table for sync, and its keys.
const (
	SyncTable = "sync"
	Filter    = "filter"
	Ignore    = "ignore"
)

const mostPatterns, mostPattern, mostStars, mostAlternatives = 256, 256, 8, 256

// Sync is how a volume takes part in its group's collection.
type Sync struct {
	Filter *rule.Filter
	Ignore []string
}

// Set checks and applies one setting.
func (s *Sync) Set(key string, value any) (err error) {
	switch key {
	case Filter:
		s.Filter, err = rule.CompileFilter(fmt.Sprint(value))
	case Ignore:
		if s.Ignore, err = parseList(value, Pattern); len(s.Ignore) > mostPatterns {
			err = fmt.Errorf("a volume has at most %d patterns", mostPatterns)
		}
	default:
		err = unknown(Filter, Ignore)
	}
	return err
}

func (c *Config) addSync(s section) error {
	c.Sync = new(Sync)
	_ = c.Sync.Set(Filter, "") // that is a filter
	return s.apply(c.Sync.Set)
}

// Pattern checks one of names to ignore.
func Pattern(text string) (string, error) {
	if text = strings.TrimSpace(text); len(text) > mostPattern || strings.Trim(text, "/ ") == "" || strings.HasPrefix(text, "!") || strings.Count(text, "*")+strings.Count(text, "{") > mostStars ||
		strings.ContainsRune(text, '\ufffd') || !doublestar.ValidatePattern(strings.TrimSuffix(text, "/")) {
		return "", fmt.Errorf("%.40q is no pattern; write it like *.tmp, node_modules/ or /build/**/*.o, in up to %d bytes with up to %d stars and braces", text, mostPattern, mostStars)
	} else if alternatives(text) > mostAlternatives {
		return "", fmt.Errorf("the braces of %.40q stand for more than %d patterns; use fewer, or a star or [abc] in their place", text, mostAlternatives)
	}
	return text, nil
}

// alternatives counts the patterns that one's braces stand for. A match may try them all.
func alternatives(pattern string) int64 {
	type brace struct{ before, sum int64 }
	var open []brace
	count := int64(1)
	for i := 0; i < len(pattern) || len(open) > 0; i++ {
		switch last := len(open) - 1; {
		case last >= 0 && (i >= len(pattern) || pattern[i] == '}'):
			count, open = open[last].before*(open[last].sum+count), open[:last]
		case last >= 0 && pattern[i] == ',':
			open[last].sum, count = open[last].sum+count, 1
		case pattern[i] == '{':
			open, count = append(open, brace{before: count}), 1
		case pattern[i] == '\\':
			i++
		}
	}
	return count
}

// Ignores reports whether a pattern selects a name, or a directory above it. As in git, one with a slash before its end
// starts at the top of the volume, and one that ends in a slash is for directories. Accents match whether composed or not.
func (s *Sync) Ignores(name string, isDir bool) bool {
	if len(s.Ignore) == 0 {
		return false
	}
	name = norm.NFC.String(name)
	for _, pattern := range s.Ignore {
		pattern, onlyDirs := strings.CutSuffix(norm.NFC.String(pattern), "/")
		placed := strings.Contains(pattern, "/")
		for above, isDir := name, isDir; above != "."; above, isDir = path.Dir(above), true {
			subject := above
			if !placed {
				subject = path.Base(above)
			}
			if (isDir || !onlyDirs) && doublestar.MatchUnvalidated(strings.TrimPrefix(pattern, "/"), subject) {
				return true
			}
		}
	}
	return false
}

// IgnoresByPlace reports whether renaming a directory could change which of the names in it are ignored.
func (s *Sync) IgnoresByPlace() bool {
	return slices.ContainsFunc(s.Ignore, func(pattern string) bool { return strings.Contains(strings.TrimSuffix(pattern, "/"), "/") })
}
