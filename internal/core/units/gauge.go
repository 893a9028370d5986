package units

import (
	"errors"

	"nlda/stripe"
)

// MaxAlone is the most names in a job that is not worth sharing. Units cost two more looks at each file, which is about as much as a
// second daemon saves on a few seconds' work.
const MaxAlone = 4 * MaxFiles

// ErrWorthSharing says that a job has to be planned.
var ErrWorthSharing = errors.New("the job is worth sharing")

// Gauge adds up the start of a job, to tell whether the job is worth sharing.
type Gauge struct {
	geometry stripe.Geometry
	names    int
	bytes    int64
}

// NewGauge returns a gauge for an archive whose stripes have the geometry g.
func NewGauge(g stripe.Geometry) *Gauge { return &Gauge{geometry: g} }

// Add adds some names, and the data of one file. It returns ErrWorthSharing once that holds.
func (g *Gauge) Add(names int, data int64) error {
	g.names, g.bytes = g.names+names, g.bytes+data
	if g.names > MaxAlone || g.bytes >= FullSize(g.geometry) || data > SplitSize(g.geometry) {
		return ErrWorthSharing
	}
	return nil
}
