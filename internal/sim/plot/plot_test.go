package plot

import (
	"bytes"
	"math"
	"testing"

	"gonum.org/v1/plot/plotter"
)

func TestAwkwardLines(t *testing.T) {
	for name, c := range map[string]struct {
		points plotter.XYs
		label  string
	}{
		"vast":     {plotter.XYs{{X: 0, Y: 1e-300}, {X: 1, Y: 1}}, ">1e-260<"},
		"narrow":   {plotter.XYs{{X: 0, Y: 3}, {X: 1, Y: 3.1}}, ">5<"},
		"single":   {plotter.XYs{{X: 7, Y: 200}}, ">200<"},
		"all zero": {plotter.XYs{{X: 1, Y: 0}}, ">chance<"},
	} {
		file, err := Chart{X: Axis{Whole: true}, Y: Axis{Label: "chance", Log: true}, Lines: []Line{{name, c.points}}}.Render("svg")
		if err != nil || !bytes.Contains(file, []byte(c.label)) || bytes.Contains(file, []byte("NaN")) {
			t.Errorf("%s: %v, or no label %s", name, err, c.label)
		}
	}
	if _, err := (Chart{Lines: []Line{{"bad", plotter.XYs{{X: math.NaN()}}}}}).Render("svg"); err == nil {
		t.Error("NaN was drawn")
	}
}
