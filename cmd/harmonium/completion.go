package main

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/optimizer"
)

// addCompletions completes arguments and flags by what the help calls them, for a command and those under it.
func addCompletions(command *cobra.Command) {
	for _, child := range command.Commands() {
		addCompletions(child)
	}
	if command.HasSubCommands() {
		return
	}
	command.ValidArgsFunction = func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		return complete(command, argumentKind(command, len(args)), args, typed)
	}
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		kind, _ := pflag.UnquoteUsage(flag)
		if flag.Name == "policy" || flag.Name == "remote" {
			kind = flag.Name
		}
		_ = command.RegisterFlagCompletionFunc(flag.Name, func(command *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			return complete(command, kind, args, typed)
		})
	})
}

// argumentKind returns the word of the usage line that stands for an argument.
func argumentKind(command *cobra.Command, position int) string {
	for i, word := range strings.Fields(command.Use)[1:] {
		word, repeats := strings.CutSuffix(strings.Trim(word, "[]"), "...")
		switch {
		case strings.HasPrefix(word, "-"):
			return ""
		case i < position && !repeats:
		case word == "KEY=VALUE" && command.Name() == "set":
			return "setting"
		case word == "NAME" && command.Parent().Name() == "remote":
			return "remote"
		default:
			return word
		}
	}
	return ""
}

func complete(command *cobra.Command, kind string, args []string, typed string) ([]string, cobra.ShellCompDirective) {
	var words []string
	directive := cobra.ShellCompDirectiveNoFileComp
	switch kind {
	case "DIR", "DB":
		return nil, cobra.ShellCompDirectiveFilterDirs
	case "PATH", "FILE", "INPUT", "TRACE", "SOCKET", "PLUG-IN":
		return nil, cobra.ShellCompDirectiveDefault
	case "policy":
		words = optimizer.Names()
	case "remote":
		words = remoteNames(command, args)
	case "TEMPLATE":
		words = templateNames()
	case "setting":
		words, directive = settingWords(typed)
	}
	return slices.DeleteFunc(slices.Clone(words), func(word string) bool { return !strings.HasPrefix(word, typed) }), directive
}

func settingWords(typed string) (words []string, directive cobra.ShellCompDirective) {
	onOff := []string{"true", "false"}
	settings := map[string][]string{
		config.Policy: optimizer.Names(), config.Hard: onOff, config.AllowOther: onOff, config.Passthrough: onOff,
		config.Quota: nil, config.MinFree: nil, config.ReadTimeout: nil, config.Runtime: nil, config.MinShare: nil, config.Weight: nil,
		config.Trace: nil, config.Parity: nil, config.Scrub: nil, config.ScrubRate: nil, config.ScrubSample: nil, config.Dashboard: nil,
	}
	if key, _, assigns := strings.Cut(typed, "="); assigns {
		for _, value := range settings[key] {
			words = append(words, key+"="+value)
		}
		return words, cobra.ShellCompDirectiveNoFileComp
	}
	for key := range settings {
		words = append(words, key+"=")
	}
	slices.Sort(words)
	return words, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}

func remoteNames(command *cobra.Command, args []string) (names []string) {
	if len(args) == 0 {
		return nil
	}
	storePath, _ := command.Flags().GetString("store")
	v, _, err := volume.Locate(args[0], storePath)
	if err != nil {
		return nil
	}
	settings, _ := config.Load(v.Store.Config())
	for _, remote := range settings.Remotes {
		names = append(names, remote.Name)
	}
	return names
}

func templateNames() (names []string) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	templates, _ := volume.Templates(ctx)
	for _, template := range templates {
		names = append(names, template.Name)
	}
	return names
}
