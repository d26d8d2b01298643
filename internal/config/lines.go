package config

import (
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// mostKeys is twice what all the tables of a volume can have. The time to decode a file grows with its square.
const mostKeys = 4096

// splitLines takes the lines of a list or a text that has several for one, as far as the file is well formed.
func splitLines(path, text string) (lines []string, err error) {
	var p unstable.Parser
	done, keys := 0, 0
	for p.Reset([]byte(text)); p.NextExpression(); {
		node := p.Expression()
		if keys += countKeys(node); keys > mostKeys {
			return nil, fmt.Errorf("%s: it has more than the limit of %d keys; shorten it", path, mostKeys)
		}
		start, end := int(node.Raw.Offset), int(node.Raw.Offset+node.Raw.Length)
		if node.Kind != unstable.KeyValue || !strings.Contains(text[start:end], "\n") {
			continue
		}
		rest, _, more := strings.Cut(text[end:], "\n")
		lines = append(lines, strings.Split(text[done:start], "\n")...)
		lines[len(lines)-1] += text[start:end] + rest
		if done = end + len(rest) + 1; !more {
			return lines, nil
		}
	}
	return append(lines, strings.Split(text[done:], "\n")...), nil
}

func countKeys(node *unstable.Node) (keys int) {
	if node.Kind == unstable.Key {
		return 1
	}
	for child := node.Child(); child != nil; child = child.Next() {
		keys += countKeys(child)
	}
	return keys
}

// commentOf returns what follows the value on a line, which may be malformed.
func commentOf(line string) string {
	var p unstable.Parser
	if p.Reset([]byte(line)); p.NextExpression() {
		value := p.Expression().Raw
		return strings.TrimRight(line[value.Offset+value.Length:], " \t")
	} else if value, comment, has := strings.Cut(line, "#"); has {
		return value[len(strings.TrimRight(value, " \t")):] + "#" + comment
	}
	return ""
}
