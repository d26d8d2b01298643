package rule

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr"
	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/checker"
	"github.com/expr-lang/expr/compiler"
	"github.com/expr-lang/expr/conf"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"
)

// A Filter selects the items that a device syncs. Other devices evaluate it, so it has only comparisons: it cannot fail,
// loop or read a clock. It never changes.
type Filter struct {
	text    string
	root    ast.Node
	program *vm.Program
	// variables are by their names in root.
	variables map[string]variable
	// bare are the identifiers that were taken for tags.
	bare []*ast.IdentifierNode
	// dialect is nil for sync's own. The rest is for compiling its predicates.
	dialect    *Dialect
	expanding  []string
	expansions int
	expanded   int
}

// CompileFilter takes any name that is no attribute for a tag's. The empty filter, like "*", selects everything.
func CompileFilter(text string) (*Filter, error) { return compile(text, nil) }

func compile(text string, dialect *Dialect) (*Filter, error) {
	if len(text) > maxLength {
		return nil, fmt.Errorf("a filter has at most %d characters, and this has %d", maxLength, len(text))
	}
	f := &Filter{text: text, dialect: dialect, variables: map[string]variable{}}
	if trimmed := strings.TrimSpace(text); trimmed == "" || trimmed == "*" {
		text = "true"
	}
	tree, err := parser.Parse(text)
	if err == nil {
		ast.Walk(&tree.Node, extensions{})
		err = f.rewrite(&tree.Node, false)
	}
	if err == nil {
		f.root = tree.Node
		f.program, err = build(tree, f.variables)
	}
	if err != nil {
		return nil, f.refuse(err, nil)
	}
	return f, nil
}

func build(tree *parser.Tree, variables map[string]variable) (*vm.Program, error) {
	config, env := conf.CreateNew(), map[string]any{}
	for name, v := range variables {
		env[name] = v.like
	}
	expr.Env(env)(config)
	expr.AsBool()(config)
	if _, err := checker.Check(tree, config); err != nil {
		return nil, err
	}
	return compiler.Compile(tree, config)
}

// refuse words an error with its position, and with what may be asked about.
func (f *Filter) refuse(err error, tags []string) error {
	problem, at := err.Error(), 0
	if located, ok := errors.AsType[*file.Error](err); ok {
		problem, at = located.Message, located.From
	}
	return fmt.Errorf("%.200s at position %d%s", problem, at+1, f.advice(tags))
}

// CheckTags fails if the filter has a bare name that is not among the keys of some tags, and so may be a typing error.
func (f *Filter) CheckTags(keys []string) error {
	for _, name := range f.bare {
		if !slices.Contains(keys, name.Value) {
			return f.refuse(problemAt(name, "unknown name %s", name.Value), keys[:min(len(keys), 20)])
		}
	}
	return nil
}

func problemAt(node ast.Node, format string, args ...any) error {
	return &file.Error{Location: node.Location(), Message: fmt.Sprintf(format, args...)}
}

// rewrite gives each variable a type, which for a tag is that of like, and refuses what a filter cannot have.
func (f *Filter) rewrite(node *ast.Node, like any) error {
	switch n := (*node).(type) {
	case *ast.StringNode, *ast.BoolNode, *ast.FloatNode:
	case *ast.IntegerNode:
		ast.Patch(node, &ast.FloatNode{Value: float64(n.Value)})
	case *ast.IdentifierNode:
		if done, err := f.interpret(node, n, like); done {
			return err
		}
		f.identify(node, n, like)
	case *ast.MemberNode:
		return f.member(node, n, like)
	case *ast.ArrayNode:
		for i := range n.Nodes {
			if err := f.rewrite(&n.Nodes[i], like); err != nil || constant(n.Nodes[i]) == nil {
				return cmp.Or(err, problemAt(n.Nodes[i], "a list can have only numbers and text"))
			}
		}
	case *ast.UnaryNode:
		if n.Operator == "-" || n.Operator == "+" {
			return f.rewrite(&n.Node, 0.0)
		}
		return f.rewrite(&n.Node, false)
	case *ast.BuiltinNode:
		if !slices.Contains([]string{"lower", "upper", "len"}, n.Name) || len(n.Arguments) != 1 {
			return problemAt(n, "a filter has no function %s", n.Name)
		}
		return f.rewrite(&n.Arguments[0], "")
	case *ast.BinaryNode:
		return f.rewriteBinary(node, n)
	default:
		return problemAt(n, "a filter can only compare, and not have %.40s", n)
	}
	return nil
}

func (f *Filter) identify(node *ast.Node, n *ast.IdentifierNode, like any) {
	switch key := strings.ToLower(n.Value); {
	case units[n.Value] != 0:
		ast.Patch(node, &ast.FloatNode{Value: float64(units[n.Value])})
	case slices.Contains(texts, key):
		f.use(node, variable{key: key, like: ""})
	case slices.Contains(numbers, key):
		f.use(node, variable{key: key, like: 0.0})
	case key == "tags":
		f.use(node, variable{key: key, like: []string{}})
	default:
		f.bare = append(f.bare, n)
		f.use(node, variable{n.Value, true, like})
	}
}

func (f *Filter) use(node *ast.Node, v variable) {
	name := v.key
	if v.tag {
		name = fmt.Sprintf("tag.%s (%T)", v.key, v.like)
	}
	f.variables[name] = v
	ast.Patch(node, &ast.IdentifierNode{Value: name})
}

func (f *Filter) rewriteBinary(node *ast.Node, n *ast.BinaryNode) error {
	var like any
	switch n.Operator {
	case "&&", "and", "||", "or":
		like = false
	case "+", "-", "*", "/":
		like = 0.0
	case "==", "!=", "<", "<=", ">", ">=", "in":
		like = cmp.Or(likeOf(n.Right), likeOf(n.Left), any(""))
	case "matches":
		if _, literal := n.Right.(*ast.StringNode); !literal {
			return problemAt(n.Right, "matches needs a pattern in quotes")
		}
		fallthrough
	case "contains", "startsWith", "endsWith":
		like = ""
	default:
		return problemAt(n, "a filter has no operator %s", n.Operator)
	}
	if err := cmp.Or(f.rewrite(&n.Left, like), f.rewrite(&n.Right, like)); err != nil {
		return err
	}
	a, isA := constant(n.Left).(float64)
	if b, isB := constant(n.Right).(float64); isA && isB && n.Operator == "*" {
		ast.Patch(node, &ast.FloatNode{Value: a * b})
	}
	return checkKinds(n)
}

// likeOf returns a value of an operand's type, if that shows.
func likeOf(node ast.Node) any {
	switch n := node.(type) {
	case *ast.ArrayNode:
		if len(n.Nodes) > 0 {
			return likeOf(n.Nodes[0])
		}
	case *ast.BoolNode:
		return false
	case *ast.IntegerNode, *ast.FloatNode, *ast.BinaryNode, *ast.UnaryNode:
		return 0.0
	case *ast.IdentifierNode:
		if units[n.Value] != 0 || slices.Contains(numbers, n.Value) || n.Value == Age {
			return 0.0
		}
	}
	return nil
}

// checkKinds refuses a kind that no item has.
func checkKinds(n *ast.BinaryNode) error {
	for _, text := range comparedWith(n, "kind") {
		if text.Value = strings.ToLower(text.Value); text.Value == "image" {
			text.Value = "photo"
		} else if !slices.Contains(kinds, text.Value) {
			return problemAt(text, "%.20q is not one of the kinds (%s)", text.Value, strings.Join(kinds, ", "))
		}
	}
	return nil
}

// constant returns nil for a node that is no number or text.
func constant(node ast.Node) any {
	switch n := node.(type) {
	case *ast.FloatNode:
		return n.Value
	case *ast.StringNode:
		return n.Value
	}
	return nil
}

func (f *Filter) String() string { return f.text }

// All reports whether it is written so as to select everything.
func (f *Filter) All() bool {
	literal, ok := f.root.(*ast.BoolNode)
	return ok && literal.Value
}

// Selects evaluates the filter.
func (f *Filter) Selects(s *Subject) bool {
	env := make(map[string]any, len(f.variables))
	for name, v := range f.variables {
		env[name] = v.of(s)
	}
	result, _ := expr.Run(f.program, env) // rewrite has left nothing that can fail
	return result == true
}
