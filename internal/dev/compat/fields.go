package compat

import (
	"cmp"
	"encoding"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"
)

const (
	optional = " (optional)"
	// The paths of fields are written as in jq. The exception is anyKey, which stands for every value of a map.
	anyKey = ".*"
)

// AddJSON describes how values of a type are encoded in JSON, at a path within some output.
func (s Surface) AddJSON(output, path string, t reflect.Type) {
	fieldWalker{s, output, "json"}.add(path, t, "")
}

// Config describes the keys of a TOML file that is decoded into a type.
func Config(file string, t reflect.Type) Surface {
	s := Surface{}
	fieldWalker{s, file, "toml"}.add("", t, "")
	return s
}

type fieldWalker struct {
	surface    Surface
	owner, tag string
}

func (w fieldWalker) add(path string, t reflect.Type, qualifier string) {
	if t.Kind() == reflect.Pointer {
		if w.tag == "json" {
			qualifier = optional // it can be null
		}
		t = t.Elem()
	}
	kind := w.kindOf(t)
	w.surface.Add(w.owner, cmp.Or(path, ".")+qualifier, kind)
	switch {
	case kind == "array":
		w.add(path+"[]", t.Elem(), "")
	case kind == "object" && t.Kind() == reflect.Map:
		w.add(path+anyKey, t.Elem(), "")
	case kind == "object":
		w.addFields(path, t)
	}
}

func (w fieldWalker) addFields(path string, t reflect.Type) {
	for field := range t.Fields() {
		name, options, _ := strings.Cut(field.Tag.Get(w.tag), ",")
		switch {
		case field.Anonymous && name == "" && field.Type.Kind() == reflect.Struct:
			w.addFields(path, field.Type)
		case !field.IsExported() || name == "-":
		case slices.Contains(strings.Split(options, ","), "string"):
			w.surface.Add(w.owner, path+"."+cmp.Or(name, field.Name), "string")
		case strings.Contains(options, "omit"):
			w.add(path+"."+cmp.Or(name, field.Name), field.Type, optional)
		default:
			w.add(path+"."+cmp.Or(name, field.Name), field.Type, "")
		}
	}
}

func (w fieldWalker) kindOf(t reflect.Type) string {
	sample := reflect.New(t).Interface()
	_, marshals := sample.(encoding.TextMarshaler)
	flag, isFlag := sample.(interface{ Type() string })
	switch value := reflect.Zero(t); {
	case w.tag == "toml" && isFlag:
		return flag.Type() // such as SIZE, whose syntax is that of the flags
	case t == reflect.TypeFor[time.Time]():
		return "string of a time"
	case t == reflect.TypeFor[[]byte]():
		return "string of base64"
	case marshals:
		return "string"
	case value.CanInt() || value.CanUint():
		return "number, whole"
	case value.CanFloat():
		return "number"
	case t.Kind() == reflect.Slice || t.Kind() == reflect.Array:
		return "array"
	case t.Kind() == reflect.Struct || t.Kind() == reflect.Map:
		return "object"
	}
	return t.Kind().String()
}

// Misfits says how a decoded JSON value differs from the description of an output. Extra fields are allowed, and so are
// outputs that have no description.
func (s Surface) Misfits(output string, value any) []string {
	if s[output] == nil {
		return nil
	}
	return misfits(s[output], "", value)
}

func misfits(fields map[string]string, path string, value any) (found []string) {
	name := cmp.Or(path, ".")
	want, required := fields[name]
	want = cmp.Or(want, fields[name+optional])
	got := jsonKind(value)
	if got == "absent" && !required {
		return nil
	} else if !strings.HasPrefix(want, got) {
		return []string{fmt.Sprintf("%s is %s, and was %s", name, got, want)}
	}
	switch value := value.(type) {
	case []any:
		for _, element := range value {
			found = append(found, misfits(fields, path+"[]", element)...)
		}
	case map[string]any:
		for _, member := range slices.Sorted(maps.Keys(fields)) {
			key, below := strings.CutPrefix(strings.TrimSuffix(member, optional), path+".")
			if "."+key == anyKey {
				for _, element := range value {
					found = append(found, misfits(fields, path+anyKey, element)...)
				}
			} else if below && key != "" && !strings.ContainsAny(key, ".[") {
				found = append(found, misfits(fields, path+"."+key, value[key])...)
			}
		}
	}
	return found
}

func jsonKind(value any) string {
	switch value.(type) {
	case nil:
		return "absent"
	case []any:
		return "array"
	case map[string]any:
		return "object"
	case float64:
		return "number"
	}
	return reflect.TypeOf(value).Kind().String()
}
