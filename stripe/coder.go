package stripe

import (
	"crypto/subtle"
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"

	"nlda/internal/kernel/cauchy"
)

// manyLost is the number of lost shards from which coder.solve is faster than the library's plain matrix product.
const manyLost = 10

// coder does the Reed-Solomon arithmetic on the rows of one stripe. Making one for each stripe is cheap, and frees its
// inverted matrices, which would otherwise pile up because each stripe loses different shards.
type coder struct {
	Layout
	fast  bool
	plain func() (reedsolomon.Encoder, error)

	mu      sync.Mutex
	solvers map[ShardSet]reedsolomon.Encoder // by the shards that are there
}

// Rows already run in parallel, but the library takes its GFNI and cache-tiled paths for wide stripes only when
// it may use more than one goroutine.
var tiled = reedsolomon.WithMaxGoroutines(2)

func newCoder(l Layout) *coder {
	return &coder{
		Layout: l, fast: cauchy.Suits(l.DataShards, l.ParityShards), solvers: map[ShardSet]reedsolomon.Encoder{},
		plain: sync.OnceValues(func() (reedsolomon.Encoder, error) {
			plain, err := reedsolomon.New(l.DataShards, l.ParityShards, reedsolomon.WithCauchyMatrix(), tiled)
			if err != nil {
				return nil, fmt.Errorf("RS(%d,%d): %w", l.DataShards, l.ParityShards, err)
			}
			return plain, nil
		}),
	}
}

func (c *coder) encode(payloads [][]byte) error {
	if c.fast {
		cauchy.Encode(payloads[:c.DataShards], payloads[c.DataShards:])
		return nil
	}
	plain, err := c.plain()
	if err != nil {
		return err
	}
	return plain.Encode(payloads)
}

// reconstruct computes the wanted payloads from those in have. It changes the elements of the slice payloads, but writes
// only to the bytes of the wanted payloads.
func (c *coder) reconstruct(payloads [][]byte, have, want ShardSet) error {
	required, lost, onlyData := make([]bool, len(payloads)), 0, true
	for shard := range payloads {
		if !have.Has(shard) {
			payloads[shard] = payloads[shard][:0]
			required[shard] = want.Has(shard)
			if required[shard] {
				lost, onlyData = lost+1, onlyData && shard < c.DataShards
			}
		}
	}
	if c.fast && lost >= manyLost && onlyData && have.Len() >= c.DataShards {
		return c.solve(payloads, have, required)
	}
	plain, err := c.plain()
	if err != nil {
		return err
	}
	return plain.ReconstructSome(payloads, required)
}

var syndromeMemory = sync.Pool{New: func() any { return new([]byte) }}

// solve reconstructs lost data shards. It encodes the surviving data with zeros in place of the lost shards. The XOR of
// that result with the stored parity, the syndrome, is the parity of the lost shards alone. That leaves a small system of
// equations, with one unknown for each lost shard.
func (c *coder) solve(payloads [][]byte, have ShardSet, required []bool) error {
	var lost, parities []int
	for shard := range payloads {
		if shard < c.DataShards && !have.Has(shard) {
			lost = append(lost, shard)
		} else if shard >= c.DataShards && have.Has(shard) && len(parities) < len(lost) {
			parities = append(parities, shard)
		}
	}
	solver, err := c.solver(have, lost, parities)
	if err != nil {
		return err
	}
	size, count := len(payloads[parities[0]]), parities[len(parities)-1]+1-c.DataShards
	mem, _ := syndromeMemory.Get().(*[]byte)
	defer syndromeMemory.Put(mem)
	if need := (count + 1) * (size + shardGap); len(*mem) < need {
		*mem = make([]byte, need)
	}
	slots := make([][]byte, count+1)
	for i := range slots {
		slots[i] = (*mem)[i*(size+shardGap):][:size]
	}
	zeros, syndromes := slots[0], slots[1:]
	clear(zeros)
	system, needed := make([][]byte, 0, 2*len(lost)), make([]bool, 2*len(lost))
	for i, shard := range lost {
		system, needed[i], payloads[shard] = append(system, payloads[shard]), required[shard], zeros
	}
	cauchy.Encode(payloads[:c.DataShards], syndromes)
	for _, shard := range parities {
		syndrome := syndromes[shard-c.DataShards]
		subtle.XORBytes(syndrome, syndrome, payloads[shard])
		system = append(system, syndrome)
	}
	return solver.ReconstructSome(system, needed)
}

// solver returns the code in which the lost shards are the data, and some of the stripe's parity is the parity.
func (c *coder) solver(have ShardSet, lost, parities []int) (solver reedsolomon.Encoder, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	solver = c.solvers[have]
	if solver != nil {
		return solver, nil
	}
	matrix := make([][]byte, len(parities))
	for i, parity := range parities {
		for _, data := range lost {
			matrix[i] = append(matrix[i], cauchy.Entry(parity, data))
		}
	}
	if solver, err = reedsolomon.New(len(lost), len(lost), reedsolomon.WithCustomMatrix(matrix), tiled); err == nil {
		c.solvers[have] = solver
	}
	return solver, err
}
