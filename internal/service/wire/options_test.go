package wire

import (
	"reflect"
	"testing"

	"nlda/fta"
)

// notInRequest has the options that travel another way, and how.
var notInRequest = map[string]string{
	"OnEvent":  "the daemon sends events in its reports",
	"Meter":    "the daemon sends progress in its reports",
	"OnStripe": "the daemon sends an item for each repaired stripe",
	"List":     "the names follow the start of the transfer; see TestAListIsAnnounced",
}

// optionsCross sets each field of the options alone, so that two fields that are swapped are found too.
func optionsCross[O any](t *testing.T, command string, roundTrip func(O) O) {
	t.Helper()
	for _, field := range reflect.VisibleFields(reflect.TypeFor[O]()) {
		if field.Anonymous || notInRequest[field.Name] != "" {
			continue
		}
		var want O
		fill(reflect.ValueOf(&want).Elem().FieldByIndex(field.Index), new(int))
		if got := roundTrip(want); !reflect.DeepEqual(got, want) {
			t.Errorf("the option %s of %s does not cross the API: add it to proto/fta.proto and to both conversions in options.go\n got %+v\nwant %+v",
				field.Name, command, got, want)
		}
	}
}

func TestEveryOptionCrosses(t *testing.T) {
	var w fta.Watch
	optionsCross(t, "put", func(v fta.PutOptions) fta.PutOptions {
		return *ToTransfer(FromTransfer(fta.Transfer{Put: &v}), nil, w).Put
	})
	optionsCross(t, "get", func(v fta.GetOptions) fta.GetOptions {
		return *ToTransfer(FromTransfer(fta.Transfer{Get: &v}), nil, w).Get
	})
	optionsCross(t, "sum", func(v fta.SumOptions) fta.SumOptions { return ToSumOptions(FromSumOptions(nil, v), nil, w) })
	optionsCross(t, "submit", func(v fta.SubmitOptions) fta.SubmitOptions { return ToSubmitOptions(FromSubmitOptions(v)) })
	optionsCross(t, "wait", func(v fta.WaitOptions) fta.WaitOptions { return ToWaitOptions(FromWaitOptions("", v), w) })
	optionsCross(t, "cat", func(v fta.CatOptions) fta.CatOptions { return ToCatOptions(FromCatOptions(nil, v), w) })
	optionsCross(t, "verify", func(v fta.VerifyOptions) fta.VerifyOptions { return ToVerifyOptions(FromVerifyOptions(nil, v), w) })
	optionsCross(t, "ls", func(v fta.ListOptions) fta.ListOptions { return ToListOptions(FromListOptions(nil, v), w) })
	optionsCross(t, "mv", func(v fta.MoveOptions) fta.MoveOptions { return ToMoveOptions(FromMoveOptions(nil, "", v), w) })
	optionsCross(t, "rm", func(v fta.RemoveOptions) fta.RemoveOptions { return ToRemoveOptions(FromRemoveOptions(nil, v), w) })
	optionsCross(t, "undelete", func(v fta.UndeleteOptions) fta.UndeleteOptions {
		return ToUndeleteOptions(FromUndeleteOptions(nil, v), w)
	})
	optionsCross(t, "chmod", func(v fta.ChangeOptions) fta.ChangeOptions { return ToChmodOptions(FromChmodOptions("", nil, v), w) })
	optionsCross(t, "chown", func(v fta.ChangeOptions) fta.ChangeOptions {
		return ToChownOptions(FromChownOptions(fta.Owner{}, nil, v), w)
	})
	optionsCross(t, "repair", func(v fta.RepairOptions) fta.RepairOptions { return ToRepairOptions(FromRepairOptions(v), w) })
	optionsCross(t, "drain", func(v fta.DrainOptions) fta.DrainOptions { return ToDrainOptions(FromDrainOptions(nil, v), w) })
	optionsCross(t, "scrub", func(v fta.ScrubOptions) fta.ScrubOptions { return ToScrubOptions(FromScrubOptions(v), w) })
	optionsCross(t, "gc", func(v fta.CollectOptions) fta.CollectOptions { return ToCollectOptions(FromCollectOptions(v), w) })
}

// A daemon that expected a list which the client does not send would wait for it, and one that did not would miss its files.
func TestAListIsAnnounced(t *testing.T) {
	list := func(func(string, error) bool) {}
	for _, sel := range []fta.Selection{{}, {List: list}} {
		for command, got := range map[string]fta.Selection{
			"put": ToTransfer(FromTransfer(fta.Transfer{Put: &fta.PutOptions{Selection: sel}}), list, fta.Watch{}).Put.Selection,
			"get": ToTransfer(FromTransfer(fta.Transfer{Get: &fta.GetOptions{Selection: sel}}), list, fta.Watch{}).Get.Selection,
			"sum": ToSumOptions(FromSumOptions(nil, fta.SumOptions{Selection: sel}), list, fta.Watch{}).Selection,
		} {
			if sent, read := sel.List != nil, got.List != nil; sent != read {
				t.Errorf("%s: the client sends a list: %t; the daemon reads one: %t", command, sent, read)
			}
		}
	}
}
