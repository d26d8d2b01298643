package surface

import (
	"errors"
	"fmt"
	"go/types"
	"runtime/debug"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

func loading(dir string, mode packages.LoadMode) *packages.Config {
	c := &packages.Config{Dir: dir, Mode: mode}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		c.BuildFlags = []string{"-race"} // or everything would be compiled again
	}
	return c
}

// GoAPI lists the exported names of the packages that others can import from the module in dir. It fails if those
// lead to a field or a method that is exported by a type without a public name, since that would be promised unlisted.
func GoAPI(dir string) ([]string, error) {
	c := loading(dir, packages.NeedName|packages.NeedModule)
	all, err := packages.Load(c, "./...")
	if err != nil {
		return nil, err
	}
	var public []string
	var api goAPI
	for _, p := range all {
		if p.Name != "main" && !isInternal(p.PkgPath) {
			public, api.module = append(public, p.PkgPath), p.Module.Path+"/"
		}
	}
	c.Mode |= packages.NeedTypes
	if all, err = packages.Load(c, public...); err != nil {
		return nil, err
	}
	for _, p := range all {
		for _, err := range p.Errors {
			api.errs = append(api.errs, err)
		}
		for _, name := range p.Types.Scope().Names() {
			if o := p.Types.Scope().Lookup(name); o.Exported() {
				api.declare(api.qualify(p.Types)+"."+name, o)
			}
		}
	}
	return api.listing, errors.Join(api.errs...)
}

type goAPI struct {
	listing
	module string
	errs   []error
}

func (a *goAPI) qualify(p *types.Package) string { return strings.TrimPrefix(p.Path(), a.module) }

func (a *goAPI) declare(name string, o types.Object) {
	switch o := o.(type) {
	case *types.Const:
		a.add(name, "const %s = %s", a.spell(name, o.Type()), o.Val().ExactString())
	case *types.Var:
		a.add(name, "var %s", a.spell(name, o.Type()))
	case *types.Func:
		a.add(name, "%s", a.spell(name, o.Type()))
	case *types.TypeName:
		if o.IsAlias() {
			a.add(name, "alias of %s", a.spell(name, o.Type()))
		} else {
			a.declareType(name, o.Type().(*types.Named))
		}
	}
}

func (a *goAPI) declareType(name string, t *types.Named) {
	if t.TypeParams() != nil {
		a.add(name+" type parameters", "%s", a.typeParameters(name, t.TypeParams()))
	}
	switch under := t.Underlying().(type) {
	case *types.Struct:
		if a.add(name, "struct"); types.Comparable(t) {
			a.add(name+" comparable", "yes")
		}
		for field := range under.Fields() {
			if field.Exported() || field.Embedded() && hasExportedField(field.Type()) {
				a.add(name+"."+field.Name(), "field %s", a.spell(name+"."+field.Name(), field.Type()))
			}
		}
	case *types.Interface:
		var methods []string
		for method := range under.Methods() {
			methods = append(methods, method.Name())
		}
		a.add(name, "interface")
		a.addSet(name+" methods", methods)
	default:
		a.add(name, "type %s", a.spell(name, under))
	}
	for method, receiver := range exportedMethods(t) {
		a.add(name+"."+method.Name(), "%s %s", receiver, a.spell(name+"."+method.Name(), method.Type()))
	}
}

// exportedMethods has the promoted ones too.
func exportedMethods(t types.Type) map[types.Object]string {
	all := map[types.Object]string{}
	for i, receiver := range []types.Type{types.NewPointer(t), t} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				all[method.Obj()] = []string{"pointer method", "method"}[i]
			}
		}
	}
	return all
}

func hasExportedField(t types.Type) bool {
	if pointer, ok := t.(*types.Pointer); ok {
		t = pointer.Elem()
	}
	s, ok := t.Underlying().(*types.Struct)
	return ok && slices.ContainsFunc(slices.Collect(s.Fields()), func(f *types.Var) bool { return f.Exported() || f.Embedded() })
}

// spell writes a type that subject uses. It leaves out the names of parameters, on which no caller depends.
func (a *goAPI) spell(subject string, t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Signature:
		list := func(tuple *types.Tuple, variadic bool) string {
			var all []string
			for v := range tuple.Variables() {
				all = append(all, a.spell(subject, v.Type()))
			}
			if variadic {
				all[len(all)-1] = "..." + strings.TrimPrefix(all[len(all)-1], "[]")
			}
			return "(" + strings.Join(all, ", ") + ")"
		}
		return strings.TrimSuffix("func"+a.typeParameters(subject, t.TypeParams())+list(t.Params(), t.Variadic())+" "+list(t.Results(), false), " ()")
	case *types.Map:
		return "map[" + a.spell(subject, t.Key()) + "]" + a.spell(subject, t.Elem())
	case interface {
		types.Type
		Elem() types.Type
	}:
		return strings.TrimSuffix(types.TypeString(t, a.qualify), types.TypeString(t.Elem(), a.qualify)) + a.spell(subject, t.Elem())
	case *types.Named:
		_, isStruct := t.Underlying().(*types.Struct)
		if o := t.Obj(); o.Pkg() != nil && (isInternal(o.Pkg().Path()) || !o.Exported()) && (!isStruct || hasExportedField(t) || len(exportedMethods(t)) > 0) {
			a.errs = append(a.errs, fmt.Errorf("%s lays open %s, which is not public", subject, types.TypeString(t, a.qualify)))
		}
		for argument := range t.TypeArgs().Types() {
			a.spell(subject, argument)
		}
	}
	return types.TypeString(types.Unalias(t), a.qualify)
}

func (a *goAPI) typeParameters(subject string, list *types.TypeParamList) string {
	var all []string
	for p := range list.TypeParams() {
		all = append(all, p.Obj().Name()+" "+a.spell(subject, p.Constraint()))
	}
	if all == nil {
		return ""
	}
	return "[" + strings.Join(all, ", ") + "]"
}
