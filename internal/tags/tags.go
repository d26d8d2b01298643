// Package tags reads and changes a user's tags, which are a file's extended attributes under "user.".
package tags

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/rule"
)

const (
	prefix    = "user."
	mostValue = 1024
	// mostAttribute is the kernel's limit on a value, and on a list of names.
	mostAttribute = 64 << 10
)

// A Change sets one tag, or takes it away if value is empty.
type Change struct {
	key, value string
	// verb is "+" or "-" for one that adds labels, or takes some away.
	verb string
}

var assignment = lazy.Regexp(`(?s)^\s*([\pL\pN_][\pL\pN_.-]{0,59}?)\s*([+-]?)=(.*)$`)

// Parse takes KEY=VALUE, tags+=LABEL or tags-=LABEL.
func Parse(text string) (Change, error) {
	match := assignment().FindStringSubmatch(text)
	if match == nil || len(match[3]) > mostValue {
		return Change{}, fmt.Errorf("%.40q is neither a file nor a tag; write it like rating=5, with a key of up to 60 letters and digits, and up to %d bytes of text", text, mostValue)
	}
	c := Change{key: match[1], verb: match[2], value: strings.TrimSpace(match[3])}
	if lower := strings.ToLower(c.key); slices.Contains(rule.Attributes(), lower) {
		c.key = lower
	}
	if c.key == "tags" {
		c.key = rule.Labels
	}
	switch number, err := strconv.ParseFloat(c.value, 64); {
	case c.verb != "" && c.key != rule.Labels:
		return c, fmt.Errorf("%.40q: only tags is a list", text)
	case slices.Contains([]string{"path", "name", "ext", "kind", "mime", "modified", "size"}, c.key):
		return c, fmt.Errorf("%s comes from the file itself, and is no tag", c.key)
	case c.value != "" && rule.IsNumber(c.key) && (err != nil || math.IsNaN(number)):
		return c, fmt.Errorf("%s is a number, and %.40q is none", c.key, c.value)
	}
	return c, nil
}

func get(path, key string) (string, error) {
	value := make([]byte, mostAttribute)
	n, err := unix.Getxattr(path, prefix+key, value)
	if errors.Is(err, unix.ENODATA) {
		err = nil
	}
	return string(value[:max(n, 0)]), err
}

// Apply makes changes in order.
func Apply(path string, changes []Change) (err error) {
	for _, c := range changes {
		if c.key == rule.Labels {
			if c.value, err = c.relabel(path); err != nil {
				return err
			}
		}
		if c.value != "" {
			err = unix.Setxattr(path, prefix+c.key, []byte(c.value), 0)
		} else if err = unix.Removexattr(path, prefix+c.key); errors.Is(err, unix.ENODATA) {
			err = nil
		}
		if errors.Is(err, unix.ENOSPC) {
			return fmt.Errorf("there is no room for the tag %s: the disk is full, or the file has all the attributes that its file system allows", c.key)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (c Change) relabel(path string) (string, error) {
	old, err := get(path, rule.Labels)
	given := rule.SplitLabels(c.value)
	labels := slices.DeleteFunc(rule.SplitLabels(old), func(label string) bool { return c.verb == "" || c.verb == "-" && slices.Contains(given, label) })
	for _, label := range given {
		if c.verb != "-" && !slices.Contains(labels, label) {
			labels = append(labels, label)
		}
	}
	return strings.Join(labels, ","), err
}

// Read returns a file's tags, under the keys that Parse takes.
func Read(path string) (map[string]string, error) {
	list, all := make([]byte, mostAttribute), map[string]string{}
	n, err := unix.Listxattr(path, list)
	for name := range strings.SplitSeq(string(list[:max(n, 0)]), "\x00") {
		if key, isTag := strings.CutPrefix(name, prefix); isTag && err == nil {
			all[strings.Replace(key, rule.Labels, "tags", 1)], err = get(path, key)
		}
	}
	return all, err
}
