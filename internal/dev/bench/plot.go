package main

import (
	"fmt"
	"image/color"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
)

var recorded struct {
	names  []string
	ratios plotter.Values
}

// recordRatio records, for the plot, how many times as fast as a peer fta was.
func recordRatio(name string, ratio float64) {
	recorded.names, recorded.ratios = append(recorded.names, name), append(recorded.ratios, ratio)
}

func plotRatios(file string) error {
	slices.Reverse(recorded.names)
	slices.Reverse(recorded.ratios)
	bars, err := plotter.NewBarChart(recorded.ratios, 11)
	if err != nil {
		return err
	}
	bars.Horizontal, bars.Color, bars.LineStyle.Width = true, color.RGBA{R: 0x3b, G: 0x6e, B: 0xa5, A: 0xff}, 0
	var figures plotter.XYLabels
	for i, ratio := range recorded.ratios {
		figures.XYs, figures.Labels = append(figures.XYs, plotter.XY{X: ratio, Y: float64(i)}), append(figures.Labels, fmt.Sprintf("%.1f", ratio))
	}
	labels, err := plotter.NewLabels(figures)
	if err != nil {
		return err
	}
	labels.Offset = vg.Point{X: 3, Y: -3}
	even, err := plotter.NewLine(plotter.XYs{{X: 1, Y: -0.5}, {X: 1, Y: float64(len(recorded.ratios)) - 0.5}})
	if err != nil {
		return err
	}
	p := plot.New()
	p.Add(bars, even, labels)
	p.NominalY(recorded.names...)
	p.X.Label.Text, p.X.Max = "times as fast as the peer", 1.1*slices.Max(recorded.ratios)
	return p.Save(520, vg.Length(50+17*len(recorded.ratios)), file)
}
