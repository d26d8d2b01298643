package rule

import (
	"fmt"
	"maps"
	"slices"

	"github.com/expr-lang/expr/ast"
	"github.com/expr-lang/expr/parser"
	"github.com/expr-lang/expr/vm"
)

// mostRemembered bounds the values of one variable whose outcome a sieve remembers.
const mostRemembered = 4096

// A Sieve evaluates up to 64 filters on many subjects. It makes each different comparison once a subject, and mostly
// only once a value; and subjects for which they all come out alike are selected alike. It is not safe for concurrent use.
type Sieve struct {
	filters []*Filter
	meshes  []*mesh
	machine vm.VM
	outcome []byte
	known   map[string]uint64
}

// A mesh is the comparisons of the same variables.
type mesh struct {
	variables map[string]variable
	programs  map[string]*vm.Program
	ordered   []*vm.Program
	env       map[string]any
	// only is the variable, and known the outcomes by its text, while there is just one and it has few values.
	only  variable
	known map[string]string
}

// NewSieve prepares one.
func NewSieve(filters []*Filter) (*Sieve, error) {
	s, meshes := &Sieve{filters: filters, known: map[string]uint64{}}, map[string]*mesh{}
	for _, f := range filters {
		for _, node := range comparisons(f.root, nil) {
			used := uses{f, map[string]variable{}}
			ast.Walk(&node, used)
			names := fmt.Sprintf("%q", slices.Sorted(maps.Keys(used.found)))
			if meshes[names] == nil {
				meshes[names] = newMesh(used.found)
				s.meshes = append(s.meshes, meshes[names])
			}
			if m := meshes[names]; m.programs[node.String()] == nil {
				program, err := build(&parser.Tree{Node: node}, m.variables)
				if err != nil {
					return nil, err
				}
				m.programs[node.String()], m.ordered = program, append(m.ordered, program)
			}
		}
	}
	return s, nil
}

func newMesh(variables map[string]variable) *mesh {
	m := &mesh{variables: variables, programs: map[string]*vm.Program{}, env: map[string]any{}}
	for _, v := range variables {
		if len(variables) == 1 && (v.tag || v.key != "size" && v.key != Age) {
			m.only, m.known = v, map[string]string{}
		}
	}
	return m
}

func comparisons(node ast.Node, all []ast.Node) []ast.Node {
	if n, ok := node.(*ast.BinaryNode); ok && slices.Contains([]string{"&&", "and", "||", "or"}, n.Operator) {
		return comparisons(n.Right, comparisons(n.Left, all))
	} else if inner := negated(node); inner != nil {
		return comparisons(inner, all)
	}
	return append(all, node)
}

type uses struct {
	filter *Filter
	found  map[string]variable
}

func (u uses) Visit(node *ast.Node) {
	if n, ok := (*node).(*ast.IdentifierNode); ok {
		u.found[n.Value] = u.filter.variables[n.Value]
	}
}

// Sift returns a bit for each filter that selects a subject.
func (s *Sieve) Sift(subject *Subject) uint64 {
	s.outcome = s.outcome[:0]
	for _, m := range s.meshes {
		s.pass(m, subject)
	}
	selected, known := s.known[string(s.outcome)]
	if !known {
		for i, f := range s.filters {
			if f.Selects(subject) {
				selected |= 1 << i
			}
		}
		s.known[string(s.outcome)] = selected
	}
	return selected
}

func (s *Sieve) pass(m *mesh, subject *Subject) {
	var text string
	if m.known != nil {
		text = m.only.text(subject)
		if outcome, known := m.known[text]; known {
			s.outcome = append(s.outcome, outcome...)
			return
		}
	}
	for name, v := range m.variables {
		m.env[name] = v.of(subject)
	}
	start := len(s.outcome)
	for _, program := range m.ordered {
		result, _ := s.machine.Run(program, m.env) // as in Selects
		if s.outcome = append(s.outcome, 0); result == true {
			s.outcome[len(s.outcome)-1] = 1
		}
	}
	if len(m.known) == mostRemembered {
		m.known = nil
	} else if m.known != nil {
		m.known[text] = string(s.outcome[start:])
	}
}
