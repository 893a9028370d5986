package wire

import (
	"errors"
	"io/fs"
	"reflect"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"nlda/fta"
	"nlda/internal/base/fault"
	"nlda/internal/core/report"
)

// fill gives every field a value of its own.
func fill(v reflect.Value, next *int) {
	*next++
	switch v.Kind() {
	case reflect.Struct:
		if v.Type() == reflect.TypeFor[time.Time]() {
			v.Set(reflect.ValueOf(time.Unix(int64(*next)<<33, int64(*next)))) // many are past the year 9999
			return
		}
		for _, field := range v.Fields() {
			fill(field, next)
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		fill(v.Elem(), next)
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 2, 2))
		fallthrough
	case reflect.Array:
		for i := range v.Len() {
			fill(v.Index(i), next)
		}
	case reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		fill(key, next)
		fill(value, next)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case reflect.String:
		v.SetString(string(rune('A' + *next)))
	case reflect.Bool:
		v.SetBool(true)
	case reflect.Interface:
		v.Set(reflect.ValueOf(errors.New("it failed")))
	default:
		v.Set(reflect.ValueOf(*next).Convert(v.Type()))
	}
}

func survives[V any, M proto.Message](t *testing.T, from func(V) M, to func(M) V) {
	t.Helper()
	var want V
	fill(reflect.ValueOf(&want).Elem(), new(int))
	if got := to(proto.CloneOf(from(want))); !reflect.DeepEqual(got, want) {
		t.Errorf("got\n%+v, want\n%+v", got, want)
	}
}

// A field that is added to a value, and not to its message, would be zero through a daemon.
func TestEveryFieldCrosses(t *testing.T) {
	survives(t, FromDirIdentity, ToDirIdentity)
	survives(t, FromEvent, ToEvent)
	survives(t, FromTrashed, ToTrashed)
	survives(t, FromUsage, ToUsage)
	survives(t, FromSum, ToSum)
	survives(t, FromJob, ToJob)
	survives(t, FromStatus, ToStatus)
	survives(t, FromStopCheck, ToStopCheck)
	survives(t, FromRepaired, ToRepaired)
	survives(t, FromRepairSummary, ToRepairSummary)
	survives(t, FromScrubSummary, ToScrubSummary)
	survives(t, FromCollectSummary, ToCollectSummary)
	survives(t, FromCheckSummary, ToCheckSummary)
	survives(t, FromMendSummary, ToMendSummary)
	survives(t, FromKey, ToKey)
	survives(t, FromOpened, ToOpened)
	survives(t, FromPiece, ToPiece)
	survives(t, FromSpace, ToSpace)
}

func TestEveryKindOfErrorCrosses(t *testing.T) {
	for kind, name := range map[error]string{
		fault.Lost: "KIND_LOST", fault.Denied: "KIND_DENIED", fault.Unavailable: "KIND_UNAVAILABLE", fault.Invalid: "KIND_INVALID",
		fault.Partial: "KIND_PARTIAL", fs.ErrNotExist: "KIND_NOT_FOUND",
	} {
		err := fault.Errorf(kind, "caf\xe9")
		if got := Failure(Status(err)); !errors.Is(got, kind) || got.Error() != "caf\xe9" || fromError(err).GetKind().String() != name {
			t.Errorf("%s comes back as %v", name, got)
		}
	}
}

func TestEveryMarkCrosses(t *testing.T) {
	marks := []error{ErrDraining, ErrOutOfReach, ErrBusy, report.ErrForbidden, fta.ErrStale}
	for i, sent := range marks {
		got := Failure(Status(fault.Mark(sent, errors.New("it failed"))))
		for j, mark := range marks {
			if errors.Is(got, mark) != (i == j) {
				t.Errorf("%q was sent, and errors.Is says %t of %q", sent, i != j, mark)
			}
		}
	}
}
