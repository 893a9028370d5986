package get

import (
	"reflect"
	"testing"
)

// sameResult has the options that do not change what a recalled file is like.
var sameResult = map[string]bool{"DryRun": true, "NoRepair": true}

// Otherwise a get with a new option would resume one without it, and skip the files that were recalled the other way.
func TestEveryOptionThatChangesAFileIsInTheJournal(t *testing.T) {
	for field := range reflect.TypeFor[Options]().Fields() {
		if field.Anonymous || sameResult[field.Name] {
			continue
		}
		var opts Options
		switch value := reflect.ValueOf(&opts).Elem().FieldByIndex(field.Index); {
		case value.Kind() == reflect.Bool:
			value.SetBool(true)
		case field.Type == reflect.TypeFor[*bool]():
			value.Set(reflect.ValueOf(new(true)))
		case value.Kind() == reflect.String:
			value.SetString("x")
		case value.CanInt():
			value.SetInt(1)
		default:
			t.Fatalf("this test cannot set the option %s, of type %s, yet", field.Name, field.Type)
		}
		if opts.resultOptions() == (Options{}).resultOptions() {
			t.Errorf("add the option %s to resultOptions or, if it does not change the recalled files, to sameResult", field.Name)
		}
	}
}
