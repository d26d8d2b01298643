package surface

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
)

// Settings lists the keys of harmonium.toml and of a policy file. It takes those that a parser suggests for an unknown
// one, and asks the parser about each.
func Settings() ([]string, error) {
	settings := func(text string) error { _, err := config.Parse("", text); return err }
	policies := func(text string) error { _, err := config.ParsePolicies("", text); return err }
	var l listing
	for _, file := range []struct {
		name   string
		parse  func(string) error
		tables []string
	}{
		{"harmonium.toml", settings, []string{"", "[peer]", "[backup]", "[sync]", "[cloudlet]", "[[remote]]", "[[offer]]", "[[rule]]"}},
		{"policies", policies, []string{"[[policy]]", "[[consistency]]"}},
	} {
		for _, table := range file.tables {
			suggest := func(key string) (string, bool) {
				_, keys, unknown := strings.Cut(fmt.Sprint(file.parse(table+"\n"+key+" = '1'\n")), " here are ")
				return keys, unknown
			}
			keys, unknown := suggest("no_such_key")
			if !unknown {
				return nil, fmt.Errorf("%s %s does not say which keys it has", file.name, table)
			}
			for _, key := range regexp.MustCompile(`\w+`).FindAllString(keys, -1) {
				if _, unknown := suggest(key); !unknown {
					l.add(strings.TrimSpace(file.name+" "+table)+" "+key, "key")
				}
			}
		}
	}
	if policies("format = 1") == nil {
		l.add("policies format", "key")
	}
	return l, nil
}
