package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/tags"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// splitTags takes the first argument for a path, whatever it looks like, and then each that exists.
func splitTags(args []string) (paths []string, changes []tags.Change, err error) {
	paths = args[:1:1]
	for _, arg := range args[1:] {
		if _, missing := os.Lstat(arg); missing == nil && !strings.Contains(arg, "=") || missing == nil && strings.Contains(arg, "/") {
			paths = append(paths, arg)
			continue
		}
		change, err := tags.Parse(arg)
		if err != nil {
			return nil, nil, err
		}
		changes = append(changes, change)
	}
	return paths, changes, nil
}

func tagCommand() *cobra.Command {
	command := newCommand("tag PATH... [KEY=VALUE...]", "Set tags, which sync's filters can ask about, or show them", cobra.MinimumNArgs(1), func(command *cobra.Command, args []string) error {
		paths, changes, err := splitTags(args)
		if err != nil {
			return usageError{err}
		}
		return eachTarget(paths, func(t target) error {
			files, failure := t.Files(command.Context(), t.name, func(*wire.Item) bool { return true })
			if t.Database {
				return errors.New("only files have tags")
			}
			for i := 0; failure == nil && i < len(files); i++ {
				path := t.path(string(files[i].Name))
				if len(changes) == 0 {
					failure = printTags(command, path)
				} else if err := tags.Apply(path, changes); err != nil {
					failure = fmt.Errorf("%s: %w", shown(path), err)
				}
			}
			return failure
		})
	})
	command.Long = command.Short + `.

KEY= takes a tag away. tags=a,b sets the labels that desktops show, tags+=a adds one, and tags-=a takes one away.
A tag is the extended attribute user.KEY, and the labels are user.xdg.tags. A directory means all that is below it.`
	command.Example = "  harmonium tag photo.jpg rating=5 tags+=family"
	return command
}

func printTags(command *cobra.Command, path string) error {
	all, err := tags.Read(path)
	if err != nil {
		return fmt.Errorf("%s: %w", shown(path), err)
	} else if wantsJSON(command) {
		return printJSON(os.Stdout, struct {
			summary.Named
			Tags map[string]string `json:"tags"`
		}{summary.Name(path), all})
	}
	var words []string
	for key, value := range all {
		words = append(words, shown(key)+"="+shown(value))
	}
	if slices.Sort(words); len(words) > 0 {
		fmt.Printf("%s: %s\n", shown(path), strings.Join(words, " "))
	}
	return nil
}
