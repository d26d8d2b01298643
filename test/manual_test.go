package test

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"

	"github.com/harmonium-fs/harmonium/internal/config"
)

// A page is a file of the manual, named from the top of the repository.
type page string

// A block is fenced code in a page.
type block struct{ language, code string }

var fence = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")

func manual(t *testing.T) []page {
	paths, err := filepath.Glob("../docs/*.md")
	must(t, err)
	pages := []page{"README.md"}
	for _, path := range paths {
		pages = append(pages, page(strings.TrimPrefix(path, "../")))
	}
	return pages
}

func (p page) text(t *testing.T) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("..", string(p)))
	must(t, err)
	return string(data)
}

func (p page) blocks(t *testing.T) (blocks []block) {
	t.Helper()
	for _, match := range fence.FindAllStringSubmatch(p.text(t), -1) {
		blocks = append(blocks, block{match[1], match[2]})
	}
	return blocks
}

// manualBlock returns the block of code in a page of the manual that has the given text.
func manualBlock(t *testing.T, name, having string) string {
	t.Helper()
	for _, b := range page("docs/" + name).blocks(t) {
		if b.language != "" && strings.Contains(b.code, having) {
			return b.code
		}
	}
	t.Fatalf("%s has no block with %q", name, having)
	return ""
}

// matches returns the first group of each match.
func matches(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

// anchors are those that GitHub makes of the headings.
func (p page) anchors(t *testing.T) (anchors []string) {
	for _, heading := range matches(`(?m)^#+ (.*)$`, fence.ReplaceAllString(p.text(t), "")) {
		kept := regexp.MustCompile(`[^\pL\pN _-]`).ReplaceAllString(strings.ToLower(heading), "")
		anchors = append(anchors, strings.ReplaceAll(kept, " ", "-"))
	}
	return anchors
}

func TestTheManualsLinksResolve(t *testing.T) {
	inReadme := map[page]bool{"README.md": true}
	for _, p := range manual(t) {
		for _, link := range matches(`\]\(([^)\s]+)\)`, fence.ReplaceAllString(p.text(t), "")) {
			if strings.Contains(link, "://") {
				continue
			}
			target := p
			path, anchor, _ := strings.Cut(link, "#")
			if path != "" {
				target = page(filepath.Join(filepath.Dir(string(p)), path))
			}
			if _, err := os.Stat(filepath.Join("..", string(target))); err != nil {
				t.Errorf("%s links to %s: %v", p, link, err)
			} else if anchor != "" && !slices.Contains(target.anchors(t), anchor) {
				t.Errorf("%s links to %s, which is no heading", p, link)
			}
			inReadme[target] = inReadme[target] || p == "README.md"
		}
	}
	for _, p := range manual(t) {
		if !inReadme[p] {
			t.Errorf("the README does not link to %s", p)
		}
	}
}

func TestTheManualsSettingsAreAccepted(t *testing.T) {
	// A rule may name the remotes that the manual adds.
	const remotes = "[[remote]]\nname = 'nas'\nurl = 'file:///nas'\n[[remote]]\nname = 'cloud'\nurl = 'file:///cloud'\n"
	for _, p := range manual(t) {
		for _, b := range p.blocks(t) {
			if b.language != "toml" {
				continue
			}
			var tables map[string]any
			path := filepath.Join(t.TempDir(), "block.toml")
			must(t, os.WriteFile(path, []byte(b.code), 0o600))
			err := toml.Unmarshal([]byte(b.code), &tables)
			if _, isPolicy := tables["policy"].([]any); isPolicy || tables["consistency"] != nil {
				_, err = config.ReadPolicies(path)
			} else if err == nil {
				must(t, os.WriteFile(path, []byte(b.code+remotes), 0o600))
				_, err = config.Load(path)
			}
			if err != nil {
				t.Errorf("%s: %v\n%s", p, err, b.code)
			}
		}
	}
}

// commandsAndFlags walks the help, and returns the flags of each command that has none below it.
func commandsAndFlags(t *testing.T, words ...string) map[string][]string {
	help := harmonium(t, append(slices.Clone(words), "--help")...)
	section := func(title string) string {
		return strings.Join(matches(`(?ms)^`+title+`:\n(.*?)(?:\n\n|\z)`, help), "")
	}
	below := matches(`(?m)^  (\S+)`, section("Available Commands"))
	if below == nil || slices.Equal(words, []string{"completion"}) {
		return map[string][]string{strings.Join(words, " "): matches(`(?m)^ +(?:-\w, )?(--[a-z-]+)`, section("Flags"))}
	}
	all := map[string][]string{}
	for _, name := range below {
		if name != "help" {
			maps.Copy(all, commandsAndFlags(t, append(slices.Clone(words), name)...))
		}
	}
	return all
}

func TestTheReferenceHasEveryCommandAndFlag(t *testing.T) {
	const flag = `(--[a-z][a-z-]*)`
	reference, commands := page("docs/commands.md").text(t), commandsAndFlags(t)
	between := func(from, to string) string {
		return strings.Join(matches(`(?s)`+regexp.QuoteMeta(from)+`(.*?)`+regexp.QuoteMeta(to), reference), "")
	}
	keysAsFlags := func(table string) (flags string) {
		for _, keys := range matches(`(?m)^\| (.*?) \|`, between("| `["+table+"]` | default", "\n\n")) {
			flags += strings.NewReplacer("_", "-", "`", " --").Replace(keys)
		}
		return flags
	}
	// What a row says of a command's flags by pointing elsewhere.
	told := map[string]string{
		"mount": between("### Flags of `mount`", "\n## "), "remote add": between("| `remote limit", "\n"), "simulate": page("docs/policies.md").text(t),
		"peer start": keysAsFlags("peer"), "cloudlet start": keysAsFlags("cloudlet"),
	}
	documented := map[string]bool{}
	for _, table := range matches(`(?s)\| command \| what it does \|\n(.*?)\n\n`, reference) {
		for row := range strings.Lines(table) {
			first, _, _ := strings.Cut(row, " | ")
			for _, usage := range matches("`([^`]+)`", first) {
				name := strings.TrimSpace(matches(`^([a-z][a-z -]*?)(?: [^a-z].*)?$`, usage)[0])
				flags, exists := commands[name]
				if documented[name], told[name] = true, told[name]+row; !exists {
					t.Errorf("the reference has %q, which is no command", name)
				}
				for _, f := range matches(flag, usage) {
					if exists && !slices.Contains(flags, f) {
						t.Errorf("the reference has %s %s, which is no flag", name, f)
					}
				}
			}
		}
	}
	// These are described once, for all commands that have them.
	known := []string{"--help", "--json", "--store", "--version"}
	common := fmt.Sprint(known)
	for name, flags := range commands {
		if known = append(known, flags...); !documented[name] {
			t.Errorf("the reference lacks the command %q", name)
		}
		for _, f := range flags {
			if !slices.Contains(matches(flag, told[name]+common), f) {
				t.Errorf("the reference lacks %s %s", name, f)
			}
		}
	}
	for _, f := range matches(flag, reference) {
		if !slices.Contains(known, f) {
			t.Errorf("the reference has %s, which no command takes", f)
		}
	}
}
