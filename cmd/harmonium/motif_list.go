package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/internal/volume"
)

// recipeJSON is a motif that was created or attached.
type recipeJSON struct {
	Arguments    map[string]string `json:"arguments,omitempty"`
	Command      []string          `json:"command,omitempty"`
	Dependencies []string          `json:"dependencies"`
	Stale        bool              `json:"stale"`
	Seconds      float64           `json:"seconds"`
	Stderr       string            `json:"stderr,omitempty"`
}

func describeRecipe(arguments map[string]string, command, inputs []string, stale bool, took time.Duration, stderr string) recipeJSON {
	r := recipeJSON{Arguments: map[string]string{}, Command: command, Dependencies: append([]string{}, inputs...), Stale: stale, Seconds: took.Seconds(), Stderr: stderr}
	for key, value := range arguments {
		r.Arguments[key] = withoutPassword(value)
	}
	return r
}

func withoutPassword(text string) string {
	if parsed, err := url.Parse(text); err == nil {
		if _, has := parsed.User.Password(); has {
			return parsed.Redacted()
		}
	}
	return text
}

var plainWord = regexp.MustCompile(`^[\pL\pN_@%+=:,./-]+$`)

// String spells the arguments much as they were typed.
func (r recipeJSON) String() string {
	var words []string
	for _, key := range slices.Sorted(maps.Keys(r.Arguments)) {
		words = append(words, key+"="+r.Arguments[key])
	}
	if len(r.Command) > 0 {
		words = append(append(words, "--"), r.Command...)
	}
	for i, word := range words {
		if shown(word) != word || strings.Contains(word, "'") {
			words[i] = strconv.Quote(word)
		} else if !plainWord.MatchString(word) {
			words[i] = "'" + word + "'"
		}
	}
	return strings.Join(words, " ")
}

func (r recipeJSON) standing(proven, failing bool) string {
	switch {
	case failing:
		return "unusable"
	case r.Stale:
		return "stale"
	case proven:
		return "proven"
	}
	return "untried"
}

func motifListCommand() *cobra.Command {
	return newCommand("list [PATH...]", "List the motifs of files or, without a path, the templates", cobra.ArbitraryArgs, func(command *cobra.Command, args []string) error {
		out := bufio.NewWriter(os.Stdout)
		var failures []error
		for _, path := range args {
			failures = append(failures, listMotifs(command, out, path))
		}
		if len(args) == 0 {
			failures = append(failures, listTemplates(command, out))
		}
		return errors.Join(append(failures, out.Flush())...)
	})
}

func listTemplates(command *cobra.Command, out io.Writer) error {
	templates, err := volume.Templates(command.Context())
	for _, t := range templates {
		if wantsJSON(command) {
			_ = printJSON(out, map[string]string{"template": t.Name, "summary": t.Summary})
		} else {
			fmt.Fprintf(out, "%-12s %s\n", t.Name, shown(t.Summary))
		}
	}
	return err
}

func listMotifs(command *cobra.Command, out io.Writer, typed string) error {
	motifs, err := client.List(command.Context(), typed)
	if err != nil {
		return err
	}
	if len(motifs) == 0 && !wantsJSON(command) {
		fmt.Fprintf(out, "%s: only the motifs that every file has: compress, and remote once there is one\n", shown(typed))
	}
	v, name, err := volume.Find(typed)
	for _, m := range motifs {
		relative, _ := filepath.Rel(v.Path(name), m.Path)
		path, r := filepath.Join(typed, relative), describeRecipe(m.Arguments, m.Command, m.Inputs, m.Stale, m.Duration, m.Stderr)
		if !wantsJSON(command) {
			fmt.Fprintln(out, strings.TrimSpace(fmt.Sprintf("%-8s %s  %s %s", r.standing(m.Proven, m.Problem != ""), shown(path), m.Template, r)))
			continue
		}
		line := struct {
			jsonPath
			motifJSON
			UID int `json:"uid"`
		}{newJSONPath(path), motifJSON{Template: m.Template, Proven: m.Proven, Copies: []string{}, recipeJSON: r}, m.UID}
		if m.Problem != "" {
			line.Problem = &m.Problem
		}
		_ = printJSON(out, line)
	}
	return err
}
