package surface

import (
	"cmp"
	"errors"
	"fmt"
	"go/ast"
	"go/types"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

// Reports lists the fields of what the commands in dir print with --json. Each is under the name of a function
// NAMECommand from which a call of printJSON can be reached without passing another such function.
func Reports(dir string) ([]string, error) {
	c := loading(dir, packages.NeedName|packages.NeedSyntax|packages.NeedTypes|packages.NeedTypesInfo)
	all, err := packages.Load(c, ".")
	if err != nil {
		return nil, err
	} else if len(all[0].Errors) > 0 {
		return nil, all[0].Errors[0]
	}
	r := reports{Info: all[0].TypesInfo, functions: map[types.Object]*ast.FuncDecl{}, printed: map[*ast.CallExpr]bool{}}
	for _, file := range all[0].Syntax {
		for _, declaration := range file.Decls {
			if f, ok := declaration.(*ast.FuncDecl); ok {
				r.functions[r.Defs[f.Name]] = f
			}
		}
	}
	for _, f := range r.functions {
		if name := commandOf(f); name != "" {
			r.follow(name, f, map[*ast.FuncDecl]bool{f: true})
		}
	}
	for _, file := range all[0].Syntax {
		for node := range ast.Preorder(file) {
			if call := asPrint(node); call != nil && !r.printed[call] {
				err = errors.Join(err, fmt.Errorf("%s: no command leads to this report", all[0].Fset.Position(call.Pos())))
			}
		}
	}
	return r.listing, err
}

type reports struct {
	listing
	*types.Info
	functions map[types.Object]*ast.FuncDecl
	printed   map[*ast.CallExpr]bool
}

var capital = regexp.MustCompile(`[A-Z]`)

// commandOf gives "trash list" for trashListCommand, and "" for a function that makes no command.
func commandOf(f *ast.FuncDecl) string {
	if results := f.Type.Results; results.NumFields() != 1 || types.ExprString(results.List[0].Type) != "*cobra.Command" {
		return ""
	}
	return strings.ToLower(capital.ReplaceAllString(strings.TrimSuffix(f.Name.Name, "Command"), " $0"))
}

func asPrint(node ast.Node) *ast.CallExpr {
	if call, ok := node.(*ast.CallExpr); ok && types.ExprString(call.Fun) == "printJSON" {
		return call
	}
	return nil
}

func (r *reports) follow(command string, f *ast.FuncDecl, seen map[*ast.FuncDecl]bool) {
	for node := range ast.Preorder(f) {
		if call := asPrint(node); call != nil {
			r.printed[call] = true
			r.addValue(command+" ", call.Args[1])
		} else if name, ok := node.(*ast.Ident); ok {
			if next := r.functions[r.Uses[name]]; next != nil && !seen[next] && commandOf(next) == "" {
				seen[next] = true
				r.follow(command, next, seen)
			}
		}
	}
}

// addValue takes the keys of a map's literal for fields.
func (r *reports) addValue(path string, value ast.Expr) {
	composite, ok := value.(*ast.CompositeLit)
	if _, isMap := r.TypeOf(value).(*types.Map); !ok || !isMap {
		r.addJSON(path, r.TypeOf(value), "", nil)
		return
	}
	for _, element := range composite.Elts {
		pair := element.(*ast.KeyValueExpr)
		r.addValue(path+"."+literal(pair.Key), pair.Value)
	}
}

// addJSON lists what encoding/json makes of a type, by paths as jq spells them. above has the types that it lies in.
func (l *listing) addJSON(path string, t types.Type, remark string, above []types.Type) {
	if pointer, ok := t.Underlying().(*types.Pointer); ok {
		l.addJSON(path, pointer.Elem(), cmp.Or(remark, ", or null"), above)
		return
	}
	kind := "any"
	switch under := t.Underlying().(type) {
	case *types.Basic:
		kind = map[types.BasicInfo]string{types.IsBoolean: "boolean", types.IsInteger: "integer", types.IsFloat: "number", types.IsString: "string"}[under.Info()&^(types.IsUnsigned|types.IsUntyped)]
	case *types.Struct:
		if kind = "object"; t.String() == "time.Time" {
			kind = "time"
		} else if !slices.Contains(above, t) {
			l.addFields(path, under, append(above, t))
		}
	case interface{ Elem() types.Type }:
		if _, isMap := under.(*types.Map); isMap {
			kind = "object"
		} else if kind = "array"; types.Identical(t.Underlying(), types.NewSlice(types.Typ[types.Byte])) {
			kind = "base 64"
			break
		}
		l.addJSON(path+"[]", under.Elem(), "", above)
	}
	if !strings.HasSuffix(path, " ") {
		l.add(path, "%s%s", kind, remark)
	}
}

func (l *listing) addFields(path string, s *types.Struct, above []types.Type) {
	for i := range s.NumFields() {
		field := s.Field(i)
		name, options, _ := strings.Cut(reflect.StructTag(s.Tag(i)).Get("json"), ",")
		inner := field.Type().Underlying()
		if pointer, ok := inner.(*types.Pointer); ok {
			inner = pointer.Elem().Underlying()
		}
		if embedded, ok := inner.(*types.Struct); ok && field.Embedded() && name == "" {
			l.addFields(path, embedded, above)
		} else if field.Exported() && name != "-" {
			remark := map[string]string{"omitempty": ", or absent", "omitzero": ", or absent", "string": ", in a string"}[options]
			l.addJSON(path+"."+cmp.Or(name, field.Name()), field.Type(), remark, above)
		}
	}
}
