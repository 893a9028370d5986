package plan

import (
	"reflect"
	"slices"
	"strings"
	"testing"
)

func TestAPlanIsReadAsItWasWritten(t *testing.T) {
	for seed := range uint64(50) {
		p := Generate(seed, 100)
		read, err := Parse(append([]byte("# a comment\n"), p.Text()...))
		if err != nil || !reflect.DeepEqual(read, p) || !reflect.DeepEqual(Generate(seed, 100), p) {
			t.Fatalf("seed %d: %v\n%s", seed, err, p.Text())
		}
	}
}

func TestAMistypedFieldIsRefused(t *testing.T) {
	if _, err := Parse([]byte(`{"Seed":1}` + "\n" + `{"ID":1,"Fault":[]}`)); err == nil || !strings.Contains(err.Error(), "step number 1") {
		t.Errorf("got %v", err)
	}
}

func TestEveryOpIsGenerated(t *testing.T) {
	seen := map[Op]bool{}
	for seed := range uint64(100) {
		for _, s := range Generate(seed, 100, Rot).Steps {
			seen[s.Op] = true
		}
	}
	for _, kind := range kindsOfStep {
		if seen[kind.op] == (kind.op == Rot) {
			t.Errorf("%s is generated: %t", kind.op, seen[kind.op])
		}
	}
}

func TestShrinkKeepsOnlyWhatMatters(t *testing.T) {
	p := Generate(3, 100)
	p.Steps[10].Faults = []Fault{{Kind: Crash, At: 1}, {Kind: Freeze, At: 2, For: 60}}
	// The failure needs step 11 to be frozen while step 41 runs, but no longer when step 81 does.
	fails := func(q Plan) bool {
		at := func(id int) int { return slices.IndexFunc(q.Steps, func(s Step) bool { return s.ID == id }) }
		if min(at(11), at(41), at(81)) < 0 {
			return false
		}
		return slices.ContainsFunc(q.Steps[at(11)].Faults, func(f Fault) bool {
			return f.Kind == Freeze && at(11)+f.For >= at(41) && at(11)+f.For < at(81)
		})
	}
	short := Shrink(p, 100, fails)
	if len(short.Steps) != 3 || !slices.Equal(short.Steps[0].Faults, []Fault{{Kind: Freeze, At: 2, For: 1}}) {
		t.Errorf("it has shrunk to\n%s", short.Text())
	}
}
