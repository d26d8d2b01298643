package main

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/cpuguy83/go-md2man/v2/md2man"
	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/harmonium-fs/harmonium/internal/lazy"
)

func manualCommand() *cobra.Command {
	command := newCommand("write-manual DIR", "", cobra.ExactArgs(1), func(command *cobra.Command, args []string) error {
		return cmp.Or(writePages(command.Root(), args[0], "1"), writePages(mountHelper(), args[0], "8"), writePages(unmountHelper(), args[0], "8"))
	})
	command.Hidden = true
	return command
}

// writePages writes the man pages of a command and of those under it. It spoils them for any other use.
func writePages(command *cobra.Command, manDir, section string) error {
	if command.Name() == "completion" {
		command.RemoveCommand(command.Commands()...) // cobra's help for each shell is not Markdown
		command.Long = command.Short + ": bash, zsh, fish or powershell."
		command.Use, command.Run = "completion SHELL", func(*cobra.Command, []string) {}
	}
	for _, child := range command.Commands() {
		if child.IsAvailableCommand() {
			if err := writePages(child, manDir, section); err != nil {
				return err
			}
		}
	}
	command.InitDefaultHelpFlag()
	command.InitDefaultVersionFlag()
	command.DisableAutoGenTag, command.Long = true, literal(cmp.Or(command.Long, command.Short+"."))
	if command.HasSubCommands() {
		command.Use = command.Name() + " COMMAND"
		command.Long += "\n\n# COMMANDS\n"
		for _, child := range command.Commands() {
			if child.IsAvailableCommand() {
				command.Long += "**" + child.Name() + "**\n: " + literal(child.Short) + "\n\n"
			}
		}
	}
	var page bytes.Buffer
	if err := doc.GenMan(command, &doc.GenManHeader{Section: section, Source: "Harmonium " + versionNumber(), Manual: "Harmonium manual"}, &page); err != nil {
		return err
	}
	text := optionSections().ReplaceAllString(page.String(), "$1")
	if at := afterOptions().FindStringIndex(text); at != nil {
		text = text[:at[0]] + optionsSection(command) + text[at[0]:]
	}
	dir := filepath.Join(manDir, "man"+section)
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, strings.ReplaceAll(command.CommandPath(), " ", "-")+"."+section), []byte(text), 0o644)
}

var (
	optionSections = lazy.Regexp(`(?s)\.SH OPTIONS.*?(\.SH EXAMPLE|\.SH SEE ALSO|\z)`)
	afterOptions   = lazy.Regexp(`\.SH EXAMPLE|\.SH SEE ALSO|\z`)
	markup         = lazy.Regexp("[\\\\`*_<>\\[\\]]")
)

// literal keeps help text from being taken for Markdown.
func literal(text string) string { return markup().ReplaceAllString(text, `\$0`) }

// optionsSection replaces cobra's, which has --quota="" where the help has --quota SIZE.
func optionsSection(command *cobra.Command) string {
	text := "# OPTIONS\n"
	describe := func(flag *pflag.Flag) {
		if flag.Hidden {
			return
		}
		if flag.Shorthand != "" {
			text += "**-" + flag.Shorthand + "**, "
		}
		text += "**--" + flag.Name + "**"
		value, usage := pflag.UnquoteUsage(flag)
		if value != "" {
			text += " *" + literal(value) + "*"
		}
		switch flag.DefValue {
		case "", "false", "0", "0s", "[]":
		default:
			usage += fmt.Sprintf(" (default %s)", flag.DefValue)
		}
		text += "\n: " + literal(usage) + "\n\n"
	}
	command.NonInheritedFlags().VisitAll(describe)
	command.InheritedFlags().VisitAll(describe)
	_, section, _ := strings.Cut(string(md2man.Render([]byte("% page\n"+text))), "OPTIONS")
	return ".SH OPTIONS" + section + "\n"
}
