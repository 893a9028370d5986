package jobs

import (
	"reflect"
	"testing"

	"github.com/fxamacker/cbor/v2"

	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/recordtest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
)

// notInAJob has the options that are not stored in an order.
var notInAJob = map[string]bool{
	"Watch":  true, // whoever waits for the job brings one
	"DryRun": true, // a job refuses it
}

// eachOption sets each field of some options alone, and checks that trip returns it and no other.
func eachOption[Options put.Options | get.Options](t *testing.T, base Options, trip func(Options) Options) {
	for _, field := range reflect.VisibleFields(reflect.TypeFor[Options]()) {
		if outer := reflect.TypeFor[Options]().Field(field.Index[0]); field.Anonymous || notInAJob[outer.Name] {
			continue
		}
		sent := base
		value := reflect.ValueOf(&sent).Elem().FieldByIndex(field.Index)
		value.Set(notZero(t, field.Type))
		back := trip(sent)
		if arrived := reflect.ValueOf(&back).Elem().FieldByIndex(field.Index); field.Type.Kind() == reflect.Func && !arrived.IsNil() {
			value.SetZero() // functions never compare equal
			arrived.SetZero()
		}
		if !reflect.DeepEqual(sent, back) {
			t.Errorf("the option %s does not reach a job's steps: %+v has become %+v", field.Name, sent, back)
		}
	}
}

func notZero(t *testing.T, of reflect.Type) reflect.Value {
	v := reflect.New(of).Elem()
	switch {
	case of.Kind() == reflect.Bool:
		v.SetBool(true)
	case of.Kind() == reflect.String:
		v.SetString("x")
	case v.CanInt():
		v.SetInt(7)
	case v.CanUint():
		v.SetUint(7)
	case of.Kind() == reflect.Slice:
		v.Set(reflect.Append(v, notZero(t, of.Elem())))
	case of.Kind() == reflect.Pointer:
		v.Set(notZero(t, of.Elem()).Addr())
	case of.Kind() == reflect.Func:
		v.Set(reflect.MakeFunc(of, func([]reflect.Value) []reflect.Value { return nil }))
	default:
		t.Fatalf("this test cannot make a value of the type %s yet", of)
	}
	return v
}

// stored returns an order as a step reads it from the catalog, and its selection.
func stored(t *testing.T, o *Order) (*Order, selection.Selection) {
	data, err := cbor.Marshal(o)
	treetest.Must(t, err)
	read := new(Order)
	treetest.Must(t, cbor.Unmarshal(data, read))
	return read, selectionOf(read, func(func(string, error) bool) {})
}

func TestEveryOptionOfAGetReachesItsJob(t *testing.T) {
	eachOption(t, get.Options{}, func(opts get.Options) get.Options {
		order, sel := stored(t, orderOfGet(opts))
		return getOptionsOf(order, sel, report.Watch{})
	})
}

func TestEveryOptionOfAPutReachesItsJob(t *testing.T) {
	eachOption(t, put.Options{SHA256: new(false)}, func(opts put.Options) put.Options {
		order, sel := stored(t, orderOfPut(opts, false))
		return putOptionsOf(order, sel, report.Watch{})
	})
}

func FuzzOrder(f *testing.F) {
	recordtest.Fuzz(f, &Order{Groups: []uint32{1}, Sightings: []DirIdentity{{Path: ".", Number: 2}}, Sources: []string{"a"}, Listed: true, Pages: 1, Dest: "/"})
}
