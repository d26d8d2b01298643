package rule

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/file"
	"github.com/expr-lang/expr/parser"
)

// The attributes that only policies have. Latency has a member for each device.
const Age, Latency, Free = "age_days", "latency_ms", "free"

// mostExpansions bounds the uses of named predicates in one expression, those inside others included, and mostExpanded
// the characters that those add up to.
const mostExpansions, mostExpanded = 256, 16 << 10

// A Dialect is what a policy's expressions have beyond a filter's.
type Dialect struct {
	// Places makes the expression one about devices and remotes, all of whose attributes are a subject's tags.
	Places bool
	// Named has the predicates' texts. Inside one, its own name is the attribute.
	Named map[string]string
}

// Compile is CompileFilter in this dialect.
func (d Dialect) Compile(text string) (*Filter, error) { return compile(text, &d) }

// CheckSyntax fails for a predicate that no dialect could take.
func CheckSyntax(text string) error {
	if len(text) > maxLength {
		return fmt.Errorf("an expression has at most %d characters, and this has %d", maxLength, len(text))
	}
	_, err := parser.Parse(text)
	if located, ok := errors.AsType[*file.Error](err); ok {
		return fmt.Errorf("%.200s at position %d", located.Message, located.From+1)
	}
	return err
}

// interpret rewrites a name that has a meaning of its own in the filter's dialect, and reports whether it has.
func (f *Filter) interpret(node *ast.Node, n *ast.IdentifierNode, like any) (bool, error) {
	if f.dialect == nil || units[n.Value] != 0 {
		return false, nil
	}
	key := strings.ToLower(n.Value)
	switch text, named := f.dialect.Named[key]; {
	case named && !slices.Contains(f.expanding, key):
		return true, f.expand(node, n, text)
	case f.dialect.Places && key == Latency:
		return true, problemAt(n, "%s needs a device, as in %[1]s.laptop", Latency)
	case f.dialect.Places:
		n.Value, f.bare = key, append(f.bare, n)
		f.use(node, variable{key, true, like})
	case key == Age:
		f.use(node, variable{key: key, like: 0.0})
	default:
		return false, nil
	}
	return true, nil
}

// expand puts a predicate in the place of its name, where any fault in it is then said to be.
func (f *Filter) expand(node *ast.Node, n *ast.IdentifierNode, text string) error {
	tree, err := parser.Parse(text)
	if f.expansions++; err != nil || f.expansions > mostExpansions {
		return problemAt(n, "the predicates are malformed, or are used over %d times", mostExpansions)
	} else if f.expanded += len(text); f.expanded > mostExpanded {
		return problemAt(n, "the uses of predicates add up to over %d characters", mostExpanded)
	}
	ast.Walk(&tree.Node, relocation{n.Location()})
	ast.Walk(&tree.Node, extensions{})
	*node, f.expanding = tree.Node, append(f.expanding, strings.ToLower(n.Value))
	defer func() { f.expanding = f.expanding[:len(f.expanding)-1] }()
	return f.rewrite(node, false)
}

type relocation struct{ to file.Location }

func (r relocation) Visit(node *ast.Node) { (*node).SetLocation(r.to) }

// member rewrites OF.KEY.
func (f *Filter) member(node *ast.Node, n *ast.MemberNode, like any) error {
	of, _ := n.Node.(*ast.IdentifierNode)
	key, _ := n.Property.(*ast.StringNode)
	switch places := f.dialect != nil && f.dialect.Places; {
	case of == nil || key == nil:
	case !places && of.Value == "tag":
		f.use(node, variable{key.Value, true, like})
		return nil
	case places && of.Value == "attr":
		f.use(node, variable{strings.ToLower(key.Value), true, like})
		return nil
	case places && strings.EqualFold(of.Value, Latency):
		name := &ast.IdentifierNode{Value: Latency + "." + strings.ToLower(key.Value)}
		name.SetLocation(of.Location())
		f.bare = append(f.bare, name)
		f.use(node, variable{name.Value, true, 0.0})
		return nil
	}
	if f.dialect != nil && f.dialect.Places {
		return problemAt(n, "only attr and %s have members", Latency)
	}
	return problemAt(n, "only tag has members")
}

// advice says how to write an expression, given the tags or attributes in use.
func (f *Filter) advice(keys []string) string {
	switch {
	case f.dialect == nil:
		return ` of the filter; write it like kind == "photo" && rating >= 4, with ` + strings.Join(slices.Concat(Attributes(), keys, []string{"tag.KEY"}), ", ")
	case f.dialect.Places:
		return "; write it like fixed && free > 5 * GB, with " + strings.Join(slices.Concat(keys, []string{"attr.KEY"}), ", ")
	}
	return `; write it like kind == "photo" && size > 5 * MB, with ` + strings.Join(slices.Concat(Attributes(), []string{Age}, keys, []string{"tag.KEY"}), ", ")
}

// Asks reports whether the filter has a variable for which wanted is true. tag says that it is none of the attributes.
func (f *Filter) Asks(wanted func(key string, tag bool) bool) bool {
	for _, v := range f.variables {
		if wanted(v.key, v.tag) {
			return true
		}
	}
	return false
}

// NeedsFacts reports whether it may take a file's content to evaluate the filter.
func (f *Filter) NeedsFacts() bool {
	return f.Asks(func(key string, tag bool) bool {
		return !tag && !slices.Contains([]string{"path", "name", "ext", "size", "modified", Age}, key)
	})
}
