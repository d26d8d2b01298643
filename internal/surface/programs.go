package surface

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"regexp"
	"strings"

	"golang.org/x/tools/go/packages"

	"github.com/harmonium-fs/harmonium/internal/job"
	"github.com/harmonium-fs/harmonium/internal/program"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// mostActions is more than the IDL has.
const mostActions = 32

// PlugIns lists the calls of a plug-in, and the fields of its description in the module in dir.
func PlugIns(dir string) ([]string, error) {
	all, err := packages.Load(loading(dir, packages.NeedTypes), "./internal/job")
	if err != nil {
		return nil, err
	} else if len(all[0].Errors) > 0 {
		return nil, all[0].Errors[0]
	}
	var l listing
	l.add(fmt.Sprint("protocol ", job.Protocol), "spoken")
	l.add(program.Describe, "call")
	l.addJSON(program.Describe+" ", all[0].Types.Scope().Lookup("Description").Type(), "", nil)
	for action := range wire.Action(mostActions) {
		if verb := program.Verb(action); verb != "" {
			l.add(verb, "call for %v", action)
		}
	}
	return l, nil
}

var variable = regexp.MustCompile(`^(HARMONIUM|AWS|SSH)_[A-Z0-9_]+=?$`)

// Environment lists the variables that the program in dir names: its own, and those that tell how to log in. One that
// is spelled with its = is set for a user's command.
func Environment(dir string) ([]string, error) {
	all, err := packages.Load(loading(dir, packages.NeedFiles|packages.NeedImports|packages.NeedDeps|packages.NeedModule), ".")
	if err != nil {
		return nil, err
	}
	var l listing
	for p := range packages.Postorder(all) {
		for i := 0; p.Module != nil && p.Module.Main && i < len(p.GoFiles); i++ {
			file, err := parser.ParseFile(token.NewFileSet(), p.GoFiles[i], nil, parser.SkipObjectResolution)
			if err != nil {
				return nil, err
			}
			for node := range ast.Preorder(file) {
				if text := literal(node); variable.MatchString(text) {
					name, isSet := strings.CutSuffix(text, "=")
					l.add(name, "%s", map[bool]string{false: "read", true: "set"}[isSet])
				}
			}
		}
	}
	return l, nil
}
