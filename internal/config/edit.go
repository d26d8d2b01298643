package config

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/disk"
)

const heading = "# The settings of this Harmonium volume. A mounted volume follows edits to its limits within seconds.\n"

// assignment splits a line into its key and its trailing comment. No valid value holds a '#'.
var assignment = regexp.MustCompile(`^\s*\[*["']?([\w-]+)["']?\s*[=\].][^#]*?(\s*#.*)?$`)

// Edit changes settings in the file at path, and keeps its other lines and its comments.
// It writes nothing unless the whole result is valid.
func Edit(path string, changes map[string]any) error {
	old, err := readText(path)
	text := old
	if errors.Is(err, fs.ErrNotExist) {
		text = heading
	} else if err != nil {
		return err
	}
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	for _, key := range slices.Sorted(maps.Keys(changes)) {
		line := fmt.Sprintf("%s = %#v", key, changes[key])
		if i := findKey(lines, key); i >= 0 {
			lines[i] = line + assignment.FindStringSubmatch(lines[i])[2]
		} else {
			lines = append(lines, line)
		}
	}
	text = strings.Join(lines, "\n") + "\n"
	if _, err := parse(path, text); err != nil || text == old {
		return err
	}
	return disk.WriteFile(path, []byte(text))
}

func findKey(lines []string, key string) int {
	return slices.IndexFunc(lines, func(line string) bool {
		match := assignment.FindStringSubmatch(line)
		return match != nil && canonical(match[1]) == key
	})
}
