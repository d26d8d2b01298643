// Package summary words what a volume says of itself, for the command line's JSON and for the dashboard.
// docs/commands.md lists the fields.
package summary

import (
	"fmt"
	"unicode/utf8"

	"github.com/harmonium-fs/harmonium/internal/volume"
)

// Named is a path in JSON, which can hold only UTF-8. Any other path also comes as its exact bytes.
type Named struct {
	Path  string `json:"path"`
	Bytes []byte `json:"path_base64,omitempty"`
}

func Name(path string) Named {
	if utf8.ValidString(path) {
		return Named{Path: path}
	}
	return Named{Path: path, Bytes: []byte(path)}
}

func Count(n int64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Noun is what a volume's items are called.
func Noun(v volume.Volume) string {
	if v.Database {
		return "value"
	}
	return "file"
}

func Names(names [][]byte) []Named {
	paths := make([]Named, len(names))
	for i, name := range names {
		paths[i] = Name(string(name))
	}
	return paths
}
