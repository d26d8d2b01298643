package rule

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"github.com/expr-lang/expr/ast"
)

// mostSteps bounds the search for a proof.
const mostSteps = 20_000

// Contains reports whether it can prove that the filter selects all that the other does.
func (f *Filter) Contains(other *Filter) bool {
	return f.All() || f.text == other.text || new(prover).implies(other.root, f.root)
}

type prover struct{ steps int }

// junction splits a conjunction or a disjunction. Being in a list is one of the latter.
func junction(node ast.Node) (and, or []ast.Node) {
	switch n, _ := node.(*ast.BinaryNode); {
	case n == nil:
	case n.Operator == "&&" || n.Operator == "and":
		and = []ast.Node{n.Left, n.Right}
	case n.Operator == "||" || n.Operator == "or":
		or = []ast.Node{n.Left, n.Right}
	case n.Operator == "in":
		if list, ok := n.Right.(*ast.ArrayNode); ok {
			for _, value := range list.Nodes {
				or = append(or, &ast.BinaryNode{Operator: "==", Left: n.Left, Right: value})
			}
		}
	}
	return and, or
}

func negated(node ast.Node) ast.Node {
	if n, ok := node.(*ast.UnaryNode); ok && (n.Operator == "!" || n.Operator == "not") {
		return n.Node
	}
	return nil
}

func isLiteral(node ast.Node, value bool) bool {
	literal, ok := node.(*ast.BoolNode)
	return ok && literal.Value == value
}

func (p *prover) implies(a, b ast.Node) bool {
	if p.steps++; p.steps > mostSteps {
		return false
	}
	allA, anyA := junction(a)
	allB, anyB := junction(b)
	switch {
	case isLiteral(a, false), isLiteral(b, true):
		return true
	case anyA != nil:
		return !slices.ContainsFunc(anyA, func(part ast.Node) bool { return !p.implies(part, b) })
	case allB != nil:
		return !slices.ContainsFunc(allB, func(part ast.Node) bool { return !p.implies(a, part) })
	case allA != nil || anyB != nil:
		return slices.ContainsFunc(allA, func(part ast.Node) bool { return p.implies(part, b) }) ||
			slices.ContainsFunc(anyB, func(part ast.Node) bool { return p.implies(a, part) })
	case negated(a) != nil && negated(b) != nil:
		return p.implies(negated(b), negated(a))
	}
	return a.String() == b.String() || boundOf(a).implies(boundOf(b))
}

// A bound compares something with a constant.
type bound struct {
	subject, operator string
	value             any
}

func boundOf(node ast.Node) bound {
	n, ok := node.(*ast.BinaryNode)
	if !ok {
		return bound{}
	}
	if mirrored := map[string]string{"==": "==", "!=": "!=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}[n.Operator]; mirrored != "" && constant(n.Left) != nil {
		return bound{n.Right.String(), mirrored, constant(n.Left)}
	}
	return bound{n.Left.String(), n.Operator, constant(n.Right)}
}

func (a bound) implies(b bound) bool {
	x, numberA := a.value.(float64)
	y, numberB := b.value.(float64)
	s, textA := a.value.(string)
	t, textB := b.value.(string)
	if a.subject != b.subject || (!numberA || !numberB) && (!textA || !textB) || math.IsNaN(x) || math.IsNaN(y) {
		return false
	}
	order := cmp.Or(cmp.Compare(x, y), strings.Compare(s, t))
	one := func(operators ...string) bool { return slices.Contains(operators, a.operator) }
	below := one("==", "<=") && order < 0 || one("<") && order <= 0
	above := one("==", ">=") && order > 0 || one(">") && order >= 0
	switch b.operator {
	case "==":
		return one("==") && order == 0
	case "!=":
		return below || above || one("!=") && order == 0
	case "<":
		return below
	case ">":
		return above
	case "<=":
		return one("==", "<=", "<") && order <= 0
	case ">=":
		return one("==", ">=", ">") && order >= 0
	case "startsWith":
		return one("==", "startsWith") && strings.HasPrefix(s, t)
	case "endsWith":
		return one("==", "endsWith") && strings.HasSuffix(s, t)
	case "contains":
		return one("==", "startsWith", "endsWith", "contains") && strings.Contains(s, t)
	}
	return false
}
