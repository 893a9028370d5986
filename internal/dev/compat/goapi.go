package compat

import (
	"fmt"
	"go/token"
	"go/types"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
	"golang.org/x/tools/go/types/typeutil"
)

// LoadPublic type-checks the packages of a module that other modules can import.
func LoadPublic(module string) (public []*types.Package, err error) {
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedName}, module+"/...")
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, p := range loaded {
		if p.Name != "main" && !slices.Contains(strings.Split(p.PkgPath, "/"), "internal") {
			paths = append(paths, p.PkgPath)
		}
	}
	if loaded, err = packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedTypes}, paths...); err != nil {
		return nil, err
	}
	for _, p := range loaded {
		if len(p.Errors) > 0 {
			return nil, p.Errors[0]
		}
		public = append(public, p.Types)
	}
	return public, nil
}

// GoAPI describes the exported names of a module's public packages, and the types that those lead to.
//
// A type that has no public name is described in full only if a caller can obtain a value of it, as a result, a field or
// the argument of a callback. golang.org/x/exp/apidiff is not used because it compares such a type only by its package and
// name. It would miss the loss of the type's methods, and report a move between internal packages as a break.
func GoAPI(module string, public []*types.Package) Surface {
	w := &apiWalker{module: module, surface: Surface{}, nameable: map[*types.TypeName]bool{}, described: map[use]bool{}}
	var exported []types.Object
	for _, p := range public {
		for _, name := range p.Scope().Names() {
			if object := p.Scope().Lookup(name); object.Exported() {
				exported = append(exported, object)
			}
		}
	}
	for _, object := range exported {
		_, isType := object.(*types.TypeName)
		if named, isNamed := types.Unalias(object.Type()).(*types.Named); isType && isNamed {
			w.nameable[named.Obj()] = true
		}
	}
	for _, object := range exported {
		w.surface.Add("package "+object.Pkg().Path(), object.Name(), w.declaration(object))
	}
	return w.surface
}

type apiWalker struct {
	module  string
	surface Surface
	// nameable has the types that a public package declares or has an alias of.
	nameable  map[*types.TypeName]bool
	described map[use]bool
	// hiddenUses counts the mentions of the module's other types.
	hiddenUses int
}

// flow is the direction in which values of a type pass between the module and its caller.
type flow bool

const toCaller, fromCaller flow = true, false

type use struct {
	of  *types.Named
	way flow
}

func (w *apiWalker) declaration(object types.Object) string {
	if _, isType := object.(*types.TypeName); isType {
		return "type " + w.spell(object.Type(), fromCaller)
	}
	spelt := w.spell(object.Type(), toCaller)
	switch object := object.(type) {
	case *types.Const:
		return fmt.Sprintf("const %s = %s", spelt, object.Val().ExactString())
	case *types.Var:
		return "var " + spelt
	}
	return spelt
}

// spell writes a type without the names of parameters, with aliases resolved and with labels for the module's own types.
func (w *apiWalker) spell(t types.Type, way flow) string {
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		return w.spellNamed(t, way)
	case *types.Basic:
		return types.Typ[t.Kind()].Name() // byte is uint8
	case *types.TypeParam:
		return fmt.Sprint("T", t.Index())
	case *types.Pointer:
		return "*" + w.spell(t.Elem(), way)
	case *types.Slice:
		return "[]" + w.spell(t.Elem(), way)
	case *types.Array:
		return fmt.Sprintf("[%d]%s", t.Len(), w.spell(t.Elem(), way))
	case *types.Map:
		return fmt.Sprintf("map[%s]%s", w.spell(t.Key(), way), w.spell(t.Elem(), way))
	case *types.Chan:
		return [...]string{types.SendRecv: "chan ", types.SendOnly: "chan<- ", types.RecvOnly: "<-chan "}[t.Dir()] + w.spell(t.Elem(), toCaller)
	case *types.Signature:
		return w.spellFunc(t, !way, way)
	case *types.Struct:
		var fields []string
		for field := range t.Fields() {
			fields = append(fields, field.Name()+" "+w.spell(field.Type(), way))
		}
		return "struct{" + strings.Join(fields, "; ") + "}"
	case *types.Interface:
		if !t.IsMethodSet() {
			return t.String()
		}
		var methods []string
		for method := range t.Methods() {
			methods = append(methods, method.Name()+" "+w.spell(method.Type(), way))
		}
		return "interface{" + strings.Join(methods, "; ") + "}"
	default:
		return t.String()
	}
}

func (w *apiWalker) spellFunc(f *types.Signature, in, out flow) string {
	list := func(tuple *types.Tuple, way flow) (all []string) {
		for v := range tuple.Variables() {
			all = append(all, w.spell(v.Type(), way))
		}
		return all
	}
	params := list(f.Params(), in)
	if last := len(params) - 1; f.Variadic() {
		params[last] = "..." + strings.TrimPrefix(params[last], "[]")
	}
	text := fmt.Sprintf("func%s(%s)", w.spellTypeParams(f.TypeParams()), strings.Join(params, ", "))
	if results := list(f.Results(), out); len(results) > 0 {
		text += " (" + strings.Join(results, ", ") + ")"
	}
	return text
}

func (w *apiWalker) spellTypeParams(params *types.TypeParamList) (text string) {
	for param := range params.TypeParams() {
		text += "[" + w.spell(param.Constraint(), fromCaller) + "]"
	}
	return text
}

func (w *apiWalker) spellNamed(t *types.Named, way flow) string {
	text := t.Obj().Name()
	if p := t.Obj().Pkg(); p != nil {
		text = p.Path() + "." + text
		if strings.HasPrefix(p.Path()+"/", w.module+"/") {
			text = "<" + text + ">"
			w.visit(text, t.Origin(), way)
		}
	}
	for argument := range t.TypeArgs().Types() {
		text += "[" + w.spell(argument, way) + "]"
	}
	return text
}

// visit describes one of the module's types, as far as a caller can use it.
func (w *apiWalker) visit(label string, t *types.Named, way flow) {
	if !w.nameable[t.Obj()] {
		w.hiddenUses++
	}
	if w.described[use{t, way}] {
		return
	}
	w.surface.Add(label, "kind", kindOf(t))
	if way == fromCaller && !w.nameable[t.Obj()] {
		return
	}
	w.described[use{t, way}] = true
	defer func(before int) { w.hiddenUses = before }(w.hiddenUses) // only direct mentions count
	if t.TypeParams().Len() > 0 {
		w.surface.Add(label, "type parameters", w.spellTypeParams(t.TypeParams()))
	}
	switch under := t.Underlying().(type) {
	case *types.Interface:
		w.describeInterface(label, t, under)
		return
	case *types.Struct:
		w.describeFields(label, t, way)
		if types.Comparable(t) {
			w.surface.Add(label, "operator ==", "allowed")
		}
	default:
		w.surface.Add(label, "underlying type", w.spell(under, toCaller))
	}
	onValue := types.NewMethodSet(t)
	for _, method := range typeutil.IntuitiveMethodSet(t, nil) {
		if name := method.Obj().Name(); token.IsExported(name) {
			if onValue.Lookup(nil, name) == nil {
				name += " (on a pointer)"
			}
			w.surface.Add(label, "method "+name, w.spell(method.Type(), toCaller))
		}
	}
}

// kindOf tells which literals, constants and nils a caller can pass for a type without naming it.
func kindOf(t types.Type) string {
	if basic, is := t.Underlying().(*types.Basic); is {
		return types.Typ[basic.Kind()].Name()
	}
	return strings.ToLower(strings.TrimPrefix(fmt.Sprintf("%T", t.Underlying()), "*types."))
}

// describeFields tells a struct's own fields from promoted ones, since only the former can be set in a literal.
func (w *apiWalker) describeFields(label string, t *types.Named, way flow) {
	for _, name := range fieldNames(t, map[*types.Struct]bool{}) {
		object, path, _ := types.LookupFieldOrMethod(t, true, nil, name)
		if field, is := object.(*types.Var); is {
			if len(path) > 1 {
				name += " (promoted)"
			}
			// In a struct that only the caller fills in, a pointer leads to nothing that the caller did not have already.
			_, isPointer := field.Type().Underlying().(*types.Pointer)
			w.surface.Add(label, "field "+name, w.spell(field.Type(), way || flow(!isPointer)))
		}
	}
}

// fieldNames returns the exported fields of a struct and of all that it embeds.
func fieldNames(t types.Type, seen map[*types.Struct]bool) (names []string) {
	if pointer, is := t.Underlying().(*types.Pointer); is {
		t = pointer.Elem()
	}
	s, is := t.Underlying().(*types.Struct)
	if !is || seen[s] {
		return nil
	}
	seen[s] = true
	for field := range s.Fields() {
		if field.Exported() {
			names = append(names, field.Name())
		}
		if field.Embedded() {
			names = append(names, fieldNames(field.Type(), seen)...)
		}
	}
	return names
}

// describeInterface also pins the list of methods if callers can implement it, since a new method would break them.
// The interfaces that gRPC generates are an exception: by its rules, a service may gain methods.
func (w *apiWalker) describeInterface(label string, t *types.Named, methods *types.Interface) {
	var names []string
	hiddenBefore := w.hiddenUses
	for method := range methods.Methods() {
		if method.Exported() {
			names = append(names, method.Name())
			w.surface.Add(label, "method "+method.Name(), w.spellFunc(method.Signature(), toCaller, toCaller))
		}
	}
	service, isClient := strings.CutSuffix(t.Obj().Name(), "Client")
	generated := isClient && t.Obj().Pkg().Scope().Lookup(service+"_ServiceDesc") != nil
	if len(names) == methods.NumMethods() && w.hiddenUses == hiddenBefore && !generated {
		w.surface.Add(label, "methods to implement", "{"+strings.Join(names, " ")+"}")
	}
}
