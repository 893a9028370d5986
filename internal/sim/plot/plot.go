// Package plot draws line charts, as SVG, PNG or PDF.
package plot

import (
	"bytes"
	"fmt"
	"image/color"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/plotutil"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"

	"nlda/internal/sim"
)

// Chart is some lines over the same axes.
type Chart struct {
	Title string
	X, Y  Axis
	Lines []Line
}

// Axis is a label and a scale. A logarithmic one leaves out the points that are not above zero.
type Axis struct {
	Label string
	Log   bool
	// Whole keeps the ticks to whole numbers.
	Whole bool
}

// Line is a named series.
type Line struct {
	Name   string
	Points plotter.XYs
}

// Add appends a point.
func (l *Line) Add(x, y float64) { l.Points = append(l.Points, plotter.XY{X: x, Y: y}) }

// Format is a kind of file.
type Format string

// FormatOf returns the format that a file's name asks for.
func FormatOf(name string) (Format, error) {
	format := strings.ToLower(strings.TrimPrefix(filepath.Ext(name), "."))
	if !slices.Contains([]string{"svg", "png", "pdf"}, format) {
		return "", sim.Invalid("--plot is %q: it must end in .svg, .png or .pdf", name)
	}
	return Format(format), nil
}

// palette is Okabe and Ito's set of colours, which colour-blind readers can tell apart.
var palette = []color.RGBA{{0, 114, 178, 255}, {213, 94, 0, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {230, 159, 0, 255}, {86, 180, 233, 255}, {0, 0, 0, 255}}

// Render draws the chart, and returns the contents of a file in the given format.
func (c Chart) Render(format Format) ([]byte, error) {
	p, legend, grid := plot.New(), plot.NewLegend(), plotter.NewGrid()
	p.Title.Text, p.Title.Padding = c.Title, 3*vg.Millimeter
	grid.Horizontal.Color, grid.Vertical.Color = color.Gray{225}, color.Gray{225}
	p.Add(grid)
	for i, l := range c.Lines {
		points := slices.DeleteFunc(slices.Clone(l.Points), func(p plotter.XY) bool { return c.X.Log && p.X <= 0 || c.Y.Log && p.Y <= 0 })
		if len(points) == 0 {
			continue
		}
		for i, p := range points {
			points[i] = plotter.XY{X: c.X.scale(p.X), Y: c.Y.scale(p.Y)}
		}
		line, marks, err := plotter.NewLinePoints(points)
		if err != nil {
			return nil, fmt.Errorf("line %s: %w", l.Name, err)
		}
		// Dashes and marks tell apart the lines that lie on top of each other.
		line.Color, line.Width, line.Dashes = palette[i%len(palette)], vg.Points(1.5), plotutil.Dashes(i)
		marks.Color, marks.Shape = line.Color, plotutil.Shape(i)
		switch {
		case len(points) == 1:
			marks.Radius *= 1.6
			p.Add(marks)
			legend.Add(l.Name, marks)
		case len(points) > 30:
			p.Add(line)
			legend.Add(l.Name, line)
		default:
			p.Add(line, marks)
			legend.Add(l.Name, line, marks)
		}
	}
	c.X.apply(&p.X)
	c.Y.apply(&p.Y)

	canvas, err := draw.NewFormattedCanvas(24*vg.Centimeter, 12*vg.Centimeter, string(format))
	if err != nil {
		return nil, err
	}
	const margin = 4 * vg.Millimeter
	page := draw.New(canvas)
	page.SetColor(color.White)
	page.Fill(page.Path())
	// The legend is drawn beside the plot, so that it hides no line.
	legend.Top, legend.Padding, legend.XOffs, legend.YOffs = true, vg.Millimeter, -margin, -4*margin
	legend.Draw(page)
	p.Draw(draw.Crop(page, margin, -legend.Rectangle(page).Size().X-2*margin, margin, -margin))
	var file bytes.Buffer
	_, err = canvas.WriteTo(&file)
	return file.Bytes(), err
}

// scale takes logarithms itself, since plot.LogScale makes room for the axis's label in the wrong place.
func (a Axis) scale(value float64) float64 {
	if a.Log {
		return math.Log10(value)
	}
	return value
}

func (a Axis) apply(axis *plot.Axis) {
	axis.Label.Text = a.Label
	if axis.Min > axis.Max { // there are no points
		axis.Min, axis.Max = 0, 0
	}
	switch {
	case a.Log:
		if axis.Max-axis.Min < 1 { // it might have no tick
			axis.Min, axis.Max = axis.Min-0.3, axis.Max+0.3
		}
		axis.Tick.Marker = plot.TickerFunc(logTicks)
	case a.Whole:
		axis.Tick.Marker = plot.TickerFunc(func(least, most float64) []plot.Tick {
			step := math.Ceil((most - least) / 16)
			var ticks []plot.Tick
			for n := math.Ceil(least/step) * step; n <= most; n += step {
				ticks = append(ticks, plot.Tick{Value: n, Label: strconv.Itoa(int(n))})
			}
			return ticks
		})
	default:
		axis.Min = min(axis.Min, 0)
	}
}

// logTicks labels a readable number of values, whether the axis spans one power of ten or hundreds.
func logTicks(least, most float64) (ticks []plot.Tick) {
	first, last := int(math.Floor(least)), int(math.Ceil(most))
	step, multiples := 1+(last-first)/12, []float64{1}
	if last-first <= 4 {
		multiples = []float64{1, 2, 5}
	}
	for power := first; power <= last; power++ {
		for _, m := range multiples {
			if at := float64(power) + math.Log10(m); power%step == 0 && at >= least && at <= most {
				ticks = append(ticks, plot.Tick{Value: at, Label: strconv.FormatFloat(m*math.Pow10(power), 'g', 5, 64)})
			}
		}
	}
	return ticks
}
