package durability

import (
	"math"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// Estimate is a figure with its 95% confidence interval.
type Estimate struct{ Value, Low, High float64 }

const tail = 0.025

func exactly(v float64) Estimate { return Estimate{v, v, v} }

func (e Estimate) apply(f func(float64) float64) Estimate {
	return Estimate{f(e.Value), f(e.Low), f(e.High)}
}

func (e Estimate) times(factor float64) Estimate {
	return e.apply(func(v float64) float64 { return v * factor })
}

// meanOf estimates the mean of independent figures that are never negative. Such figures are skewed, so the interval
// is Student's for the logarithm of the mean, and never reaches zero.
func meanOf(values []float64) Estimate {
	largest := floats.Max(values)
	if largest == 0 {
		return Estimate{}
	}
	// The values are scaled up first, because the squares of tiny chances would underflow.
	mean, deviation := stat.MeanStdDev(floats.ScaleTo(make([]float64, len(values)), 1/largest, values), nil)
	n := float64(len(values))
	spread := math.Exp(distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(1-tail) * stat.StdErr(deviation, n) / mean)
	return Estimate{mean, mean / spread, mean * spread}.times(largest)
}

// proportion estimates a chance from how often it came up, with the interval of Clopper and Pearson.
func proportion(hits, trials int) Estimate {
	k, n := float64(hits), float64(trials)
	e := Estimate{k / n, 0, 1}
	if hits > 0 {
		e.Low = distuv.Beta{Alpha: k, Beta: n - k + 1}.Quantile(tail)
	}
	if hits < trials {
		e.High = distuv.Beta{Alpha: k + 1, Beta: n - k}.Quantile(1 - tail)
	}
	return e
}
