// Package cauchy computes the parity of wide stripes with about a fifth of the multiplications that the matrix has. The bytes are
// those of the plain product, in which parity shard p is the sum over the data shards d of d's bytes ÷ (p xor d).
//
// Take the shard numbers as points of GF(2⁸), in runs of eight. Each run is a shift of the subspace V = {0, ..., 7}, and
// s(x) = ∏(x + v) over V is linear, so it is constant on a run. Let N be the polynomial of degree below 8 that has the values of a
// run c of data shards. By Lagrange's formula, their share of parity shard p is N(p) × s′ ÷ s(p + c), where s′ is a constant.
// So each run of parity shards is the values of one polynomial: a weighted sum of all the N. Going between values and
// coefficients is an additive FFT, in the basis of Lin, Chung and Han, and takes 12 multiplications for a run.
//
// RS(120,24) then takes 4.8 multiplications for each byte, rather than 24.
package cauchy

import (
	"bytes"
	"sync"
)

const (
	// run is the number of shards that are transformed together.
	run = 8
	// mostRuns is the most runs of parity shards that are summed in one pass over the data.
	mostRuns = 3
	// Align is what the length of the shards must be a multiple of.
	Align = 64
	// tile is how much of each shard is done at a time, so that the sums stay in the core's own caches.
	tile = 2048
)

func mul(a, b byte) (product byte) {
	for ; b != 0; b >>= 1 {
		product ^= a * (b & 1)
		a = a<<1 ^ 0x1d*(a>>7)
	}
	return product
}

var inverses = sync.OnceValue(func() (table [256]byte) {
	var powers [256]byte // of 2, which generates the field
	powers[0] = 1
	for i := 1; i < len(powers); i++ {
		powers[i] = mul(powers[i-1], 2)
	}
	for i, x := range powers {
		table[x] = powers[255-i]
	}
	return table
})

// Entry returns the factor of a data shard in a parity shard.
func Entry(parity, data int) byte { return inverses()[byte(parity^data)] }

// vanishing returns the product of x + v over all v from first up to past.
func vanishing(x byte, first, past int) byte {
	product := byte(1)
	for v := first; v < past; v++ {
		product = mul(product, x^byte(v))
	}
	return product
}

// factor is a constant in the forms that the kernels multiply by.
type factor struct {
	// low and high are its multiples by each half of a byte, twice over to fill a register.
	low, high [32]byte
	// matrix has a byte for each bit of the product, the highest first, with the bits of the other factor that add up to it.
	matrix [8]byte
	_      [24]byte
}

func factorOf(c byte) (f factor) {
	for i := range byte(32) {
		f.low[i], f.high[i] = mul(c, i&15), mul(c, i<<4)
	}
	for from := range 8 {
		for to := range 8 {
			f.matrix[7-to] |= mul(c, 1<<from) >> to & 1 << from
		}
	}
	return f
}

// twiddles has the constants of a run's butterflies: four for the pairs of neighbours, two for those two apart, and one for the halves.
type twiddles [run - 1]factor

func twiddlesOf(first int) (t twiddles) {
	i := 0
	for span := 1; span < run; span *= 2 {
		for at := first; at < first+run; at += 2 * span {
			t[i] = factorOf(mul(vanishing(byte(at), 0, span), inverses()[vanishing(byte(span), 0, span)]))
			i++
		}
	}
	return t
}

// tables holds the constants for all geometries. They can be shared because they depend only on the numbers of the runs.
type tables struct {
	twiddles [256 / run]twiddles
	weights  [256 / run]factor // by the xor of the two runs' numbers
}

var shared = sync.OnceValue(func() *tables {
	t := new(tables)
	for i := range t.twiddles {
		t.twiddles[i] = twiddlesOf(i * run)
		t.weights[i] = factorOf(mul(vanishing(0, 1, run), inverses()[vanishing(byte(i*run), 0, run)]))
	}
	return t
})

// gatherer adds the weighted coefficients of n bytes of a run of data to the sums of some runs of parity.
type gatherer func(sums *byte, data *[run][]byte, at, n int, t *twiddles, weights *[mostRuns]*factor)

// kernel is the assembly for one kind of processor.
type kernel struct {
	name string
	// width is how many bytes of each sum lie together.
	width  int
	gather [mostRuns]gatherer // for one run of parity, two, and so on
	// scatter turns the sums of one run of parity into n bytes of its shards, and clears them.
	scatter func(out *[run]*byte, sums *byte, stride, n int, t *twiddles)
}

// chosen returns the fastest kernel that passes its self-test, or nil.
var chosen = sync.OnceValue(func() *kernel {
	for _, k := range supported() {
		if k.isRight() {
			return k
		}
	}
	return nil
})

// isRight compares the kernel's output with the plain matrix product, before the kernel is trusted with data.
func (k *kernel) isRight() bool {
	const data, parity = 2 * run, 2*mostRuns*run - 9
	shards := make([][]byte, data+parity)
	for i := range shards {
		shards[i] = make([]byte, Align)
		for j := range shards[i] {
			shards[i][j] = byte(i*i*j + 29*j + i)
		}
	}
	k.encode(shards[:data], shards[data:])
	for p := data; p < len(shards); p++ {
		want := make([]byte, Align)
		for d := range data {
			for j := range want {
				want[j] ^= mul(shards[d][j], Entry(p, d))
			}
		}
		if !bytes.Equal(shards[p], want) {
			return false
		}
	}
	return true
}

// Suits reports whether Encode takes a geometry on this processor, and is faster for it than the plain product.
func Suits(data, parity int) bool {
	return data%run == 0 && data >= 2*run && parity >= run && chosen() != nil
}

type scratch struct {
	sums  [mostRuns * run * tile]byte // zero between uses
	spare [tile]byte                  // for the values past the last parity shard

	// These are passed to the kernel's functions. As local variables they would escape to the heap on every call of encode.
	weights [mostRuns]*factor
	out     [run]*byte
}

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// Encode computes the parity shards from the data shards. Suits must have accepted the geometry, and all shards must have
// the same length.
func Encode(data, parity [][]byte) { chosen().encode(data, parity) }

func (k *kernel) encode(data, parity [][]byte) {
	size := len(data[0])
	for _, shards := range [][][]byte{data, parity} {
		for _, shard := range shards {
			if len(shard) != size || size%Align != 0 || len(data)%run != 0 || len(data)+len(parity) > 256 {
				panic("cauchy: the shards do not fit the kernel")
			}
		}
	}
	t := shared()
	s, _ := scratches.Get().(*scratch)
	defer func() {
		clear(s.out[:])
		scratches.Put(s)
	}()
	for first := len(data) / run; len(parity) > 0; first += mostRuns {
		runs := min(mostRuns, (len(parity)+run-1)/run)
		for at := 0; at < size; at += tile {
			n := min(tile, size-at)
			for c := range len(data) / run {
				for q := range runs {
					s.weights[q] = &t.weights[c^(first+q)]
				}
				k.gather[runs-1](&s.sums[0], (*[run][]byte)(data[c*run:]), at, n, &t.twiddles[c], &s.weights)
			}
			for q := range runs {
				for i := range s.out {
					s.out[i] = &s.spare[0]
					if q*run+i < len(parity) {
						s.out[i] = &parity[q*run+i][at]
					}
				}
				k.scatter(&s.out, &s.sums[q*run*k.width], runs*run*k.width, n, &t.twiddles[first+q])
			}
		}
		parity = parity[min(runs*run, len(parity)):]
	}
}
