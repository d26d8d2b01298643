package config

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

const heading = "# The settings of this Harmonium volume. A mounted volume follows edits within seconds.\n"

// An Edit changes the lines of a file, and keeps the others and their comments.
type Edit func(path string, lines []string) ([]string, error)

// Preview returns the file's text after the edit, if that is valid.
func (e Edit) Preview(path string) (string, error) {
	text, err := ReadText(path)
	if errors.Is(err, fs.ErrNotExist) {
		text = heading
	} else if err != nil {
		return "", err
	}
	lines, err := splitLines(path, strings.TrimSuffix(text, "\n"))
	if err == nil {
		lines, err = e(path, lines)
	}
	if err != nil {
		return "", err
	}
	text = strings.Join(lines, "\n") + "\n"
	_, err = Parse(path, text)
	return text, err
}

// Apply writes nothing unless the whole result is valid, and differs.
func (e Edit) Apply(path string) error {
	text, err := e.Preview(path)
	if old, _ := ReadText(path); err != nil || text == old {
		return err
	}
	return disk.WriteFile(path, []byte(text))
}

// Set changes settings of the volume.
func Set(changes map[string]any) Edit {
	return func(path string, lines []string) ([]string, error) {
		return findSection(path, lines, "", 0).set(changes), nil
	}
}

// checkEditable fails if a table, whose header is given, is written as a value of the top.
func checkEditable(path string, lines []string, header string) error {
	name, top := strings.Trim(header, "[]"), findSection(path, lines, "", 0)
	if top.find(name) >= 0 {
		return top.fail(name, fmt.Errorf("write it below a line %s, so that it can be edited", header))
	}
	return nil
}

// onRemote gives change the table of a remote, which it first adds if there is none.
func onRemote(name string, change func(section) []string) Edit {
	return func(path string, lines []string) ([]string, error) {
		// Rules are left out, because the edit may be what makes them valid.
		c, err := parse(path, strings.Join(lines, "\n"), false)
		if err = cmp.Or(err, checkEditable(path, lines, "[[remote]]")); err != nil {
			return nil, err
		}
		n := slices.IndexFunc(c.Remotes, func(r Remote) bool { return r.Name == name })
		if n < 0 {
			n, lines = len(c.Remotes), append(lines, "", "[[remote]]", fmt.Sprintf("name = %q", name))
		}
		return change(findSection(path, lines, "remote", n)), nil
	}
}

// SetRemote changes settings of a remote, or adds it.
func SetRemote(name string, changes map[string]any) Edit {
	return onRemote(name, func(s section) []string { return s.set(changes) })
}

// RemoveRemote takes out a remote's table, or that of the peers.
func RemoveRemote(name string) Edit {
	if name == Peers {
		return RemoveTable(PeerTable)
	}
	return onRemote(name, section.remove)
}

// SetTable changes settings of [peer], [backup], [sync] or [cloudlet], which it first adds if there is none.
func SetTable(name string, changes map[string]any) Edit {
	return func(path string, lines []string) ([]string, error) {
		if err := checkEditable(path, lines, "["+name+"]"); err != nil {
			return nil, err
		} else if s := findSection(path, lines, name, 0); s.start == s.end {
			lines = append(lines, "", "["+name+"]")
		}
		return findSection(path, lines, name, 0).set(changes), nil
	}
}

// RemoveTable takes one of those out.
func RemoveTable(name string) Edit {
	return func(path string, lines []string) ([]string, error) {
		if err := checkEditable(path, lines, "["+name+"]"); err != nil {
			return nil, err
		}
		return findSection(path, lines, name, 0).remove(), nil
	}
}

// Typed gives settings that came as text the types that they have in the file. A list has a line for each member.
func Typed(settings map[string]string) map[string]any {
	changes := map[string]any{}
	for key, text := range settings {
		if changes[key] = text; key == Attributes || key == Latency {
			changes[key] = append([]string{}, strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })...)
		} else if key != Name && key != RemoteKey && key != Start && key != Stop && (text == "true" || text == "false") {
			changes[key] = text == "true"
		} else if n, err := strconv.Atoi(text); err == nil && (key == Copies || key == Holds || key == MinCopies) {
			changes[key] = n
		}
	}
	return changes
}

// KeepAtHome replaces the rules, if there are any, by one that names no remote and lets nothing leave the store.
func KeepAtHome() Edit {
	return func(path string, lines []string) ([]string, error) {
		before := len(lines)
		for _, s := range slices.Backward(findSections(path, lines, "rule")) {
			lines = slices.Delete(lines, s.start, s.end)
		}
		if len(lines) < before {
			lines = append(lines, "", "[[rule]] # from harmonium eject", "items = 'true'", "remotes = []")
		}
		return lines, nil
	}
}
