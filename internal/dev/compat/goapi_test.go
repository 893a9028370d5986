package compat

import (
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"strings"
	"testing"
)

type importOf struct{ only *types.Package }

func (i importOf) Import(string) (*types.Package, error) { return i.only, nil }

// apiOf describes a module of two packages. The source has the internal one, a line of dashes, and the public one.
func apiOf(t *testing.T, internalPath, source string) Surface {
	t.Helper()
	check := func(path, text string, imports *types.Package) *types.Package {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, path, text, 0)
		must(t, err)
		checked, err := (&types.Config{Importer: importOf{imports}, IgnoreFuncBodies: true}).Check(path, files, []*ast.File{file}, nil)
		must(t, err)
		return checked
	}
	internal, public, _ := strings.Cut(source, "\n---\n")
	inner := check(internalPath, "package inner\n"+internal, nil)
	return GoAPI("m", []*types.Package{check("m/p", "package p\nimport \""+internalPath+"\"\n"+public, inner)})
}

const releasedSource = `
type Record struct{ Size int }
func (Record) Live() bool
type Env struct{ Secret int }
---
type Archive struct{ name string }
func Open(path string, more ...int) (*Archive, error)
func (*Archive) Put(Options) Summary
func (*Archive) Record() *inner.Record
func Use(*inner.Env)
type Runner struct{ Env *inner.Env }
type Watch struct{ OnEvent func(string) }
type Options struct { Watch; Force bool }
type Summary struct{ Files int64 }
func (Summary) Empty() bool
type Codec interface{ Encode([]byte) }
const Limit = 5
`

func TestGoBreaks(t *testing.T) {
	released := apiOf(t, "m/internal/a", releasedSource)
	for _, c := range []struct{ old, new, want string }{
		{"func (*Archive) Put(Options) Summary", "", "<m/p.Archive>: method Put (on a pointer) was removed"},
		{"func Use(*inner.Env)", "", "package m/p: Use was removed"},
		{"more ...int", "more []int", "Open has changed"},
		{"Files int64", "Files int", "field Files has changed from int64 to int"},
		{"Files int64", "Files int64; Names []string", "operator == was removed"},
		{"func (Summary)", "func (*Summary)", "method Empty has become method Empty (on a pointer)"},
		{"Watch; Force bool }", "Watch; flags }\ntype flags struct{ Force bool }", "field Force has become field Force (promoted)"},
		{"Encode([]byte)", "Encode([]byte); Close()", "methods to implement has changed"},
		{"Limit = 5", "Limit = 6", "Limit has changed"},
		{"Put(Options) Summary", "Put(Options) Other\ntype Other Summary", "method Put (on a pointer) has changed"},
		{"func (Record) Live() bool", "", "<m/internal/a.Record>: method Live was removed"},
		{"Size int", "Length int", "<m/internal/a.Record>: field Size was removed"},

		{"Force bool", "Force, More bool", ""},
		{"const Limit", "func (*Archive) Get()\nconst Limit", ""},
		{"path string", "renamed string", ""},
		{"func (*Archive) Put", "func (Archive) Put", ""},
		{"[]byte", "[]uint8", ""},
		{"Secret int", "", ""}, // no caller can come by an Env
	} {
		t.Run(c.old+" to "+c.new, func(t *testing.T) {
			if !strings.Contains(releasedSource, c.old) {
				t.Fatal("there is nothing to change")
			}
			expect(t, released, apiOf(t, "m/internal/a", strings.Replace(releasedSource, c.old, c.new, 1)), c.want)
		})
	}
}

func TestGoTypesMayMoveBehindAliasesAndWrappers(t *testing.T) {
	const moved = `
type Row struct{ Size int }
func (Row) Live() bool
type Stores struct{}
type Handle struct{ name string }
func (*Handle) Put(PutOptions) Counts
type Watch struct{ OnEvent func(string) }
type PutOptions struct { Watch; Force bool }
type Counts struct{ Files int64 }
func (Counts) Empty() bool
type Coder interface{ Encode([]byte) }
const Most = 5
---
type Archive struct{ *inner.Handle }
func Open(path string, more ...int) (*Archive, error)
func (*Archive) Record() *inner.Row
func Use(*inner.Stores)
type Runner struct{ Env *inner.Stores }
type ( Watch = inner.Watch; Options = inner.PutOptions; Summary = inner.Counts; Codec = inner.Coder )
const Limit = inner.Most
`
	released := apiOf(t, "m/internal/a", releasedSource)
	expect(t, released, apiOf(t, "m/internal/layer/b", moved), "")
	expect(t, released, apiOf(t, "m/internal/layer/b", strings.Replace(moved, "func (Counts) Empty() bool", "", 1)), "<m/p.Summary>: method Empty was removed")
	expect(t, released, apiOf(t, "m/internal/layer/b", strings.Replace(moved, "Options = inner", "Options inner", 1)), "method Put (on a pointer) has changed")
}
