package surface

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// mostArguments is more than any command needs.
const mostArguments = 5

// Commands lists a command and those below it that are not hidden.
func Commands(c *cobra.Command) []string {
	var l listing
	path := c.CommandPath()
	l.add(path, "command")
	for _, alias := range c.Aliases {
		l.add(path+" alias "+alias, "yes")
	}
	for n := 0; n <= mostArguments && !c.HasSubCommands(); n++ {
		if c.ValidateArgs(slices.Repeat([]string{"x"}, n)) == nil {
			l.add(fmt.Sprintf("%s with %d arguments", path, n), "yes")
		}
	}
	c.InitDefaultVersionFlag()
	var required []string
	c.LocalFlags().VisitAll(func(f *pflag.Flag) {
		name := path + " --" + f.Name
		l.add(name, "%s, by default %q", f.Value.Type(), f.DefValue)
		if f.Shorthand != "" {
			l.add(name+" shorthand", "-%s", f.Shorthand)
		}
		if c.PersistentFlags().Lookup(f.Name) != nil {
			l.add(name+" inherited", "yes")
		}
		if f.Annotations[cobra.BashCompOneRequiredFlag] != nil {
			required = append(required, f.Name)
		}
	})
	l.addSet(path+" requires", required)
	for _, below := range c.Commands() {
		if !below.Hidden {
			l = append(l, Commands(below)...)
		}
	}
	return l
}
