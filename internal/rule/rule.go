// Package rule selects items by an expression over their attributes.
package rule

import (
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/vm"
)

const maxLength = 4096

var units = map[string]int{"KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30, "TiB": 1 << 40, "kB": 1e3, "MB": 1e6, "GB": 1e9, "TB": 1e12}

// Item is what an expression can ask about.
type Item struct {
	// Path is relative to the top of the volume.
	Path           string
	Size           int64
	Modified, Used time.Time
}

func (it Item) attributes(now time.Time) map[string]any {
	days := func(since time.Time) float64 { return now.Sub(since).Hours() / 24 }
	all := map[string]any{"path": it.Path, "name": path.Base(it.Path), "ext": Ext(it.Path), "size": int(it.Size), "age_days": days(it.Modified), "idle_days": days(it.Used)}
	for unit, bytes := range units {
		all[unit] = bytes
	}
	return all
}

// Selector is a compiled expression. The zero value selects every item.
type Selector struct {
	text    string
	program *vm.Program
}

// Compile checks an expression, which must be true or false of an item.
func Compile(text string) (Selector, error) {
	if len(text) > maxLength {
		return Selector{}, fmt.Errorf("an expression has at most %d characters, and this has %d", maxLength, len(text))
	}
	program, err := expr.Compile(text, expr.Env(Item{}.attributes(time.Time{})), expr.AsBool(), expr.Patch(extensions{}),
		expr.DisableAllBuiltins(), expr.EnableBuiltin("lower"), expr.EnableBuiltin("upper"), expr.EnableBuiltin("len"))
	if err != nil {
		problem, _, _ := strings.Cut(err.Error(), "\n")
		return Selector{}, fmt.Errorf(`%s; write it like ext == "mp4" && size > 100 * MiB, with path, name, ext, size, age_days and idle_days`, problem)
	}
	return Selector{text: text, program: program}, nil
}

func (s Selector) String() string { return s.text }

// Selects evaluates the expression.
func (s Selector) Selects(it Item, now time.Time) (bool, error) {
	if s.program == nil {
		return true, nil
	}
	result, err := expr.Run(s.program, it.attributes(now))
	if err != nil {
		problem, _, _ := strings.Cut(err.Error(), "\n")
		return false, fmt.Errorf("the rule %q fails on it: %s", s.text, problem)
	}
	return result == true, nil
}

// extensions lets an extension that is compared with ext be written in any letter case, and with its dot.
type extensions struct{}

func (extensions) Visit(node *ast.Node) {
	for _, text := range comparedWith(*node, "ext") {
		text.Value = strings.ToLower(strings.TrimPrefix(text.Value, "."))
	}
}

// comparedWith returns the texts that a node tests an attribute for equality with.
func comparedWith(node ast.Node, attribute string) (all []*ast.StringNode) {
	comparison, ok := node.(*ast.BinaryNode)
	if !ok || !slices.Contains([]string{"==", "!=", "in"}, comparison.Operator) {
		return nil
	}
	for _, sides := range [][2]ast.Node{{comparison.Left, comparison.Right}, {comparison.Right, comparison.Left}} {
		if name, ok := sides[0].(*ast.IdentifierNode); !ok || !strings.EqualFold(name.Value, attribute) {
			continue
		}
		values := sides[1:]
		if list, ok := sides[1].(*ast.ArrayNode); ok {
			values = list.Nodes
		}
		for _, value := range values {
			if text, ok := value.(*ast.StringNode); ok {
				all = append(all, text)
			}
		}
	}
	return all
}
