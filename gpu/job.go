package gpu

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"sync"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/stripe"
)

// task is the host's side of encoding or decoding one stripe. Different rows may be worked on at once.
type task interface {
	// plans returns a plan for each row, which is nil if the row needs no work.
	plans() ([]*plan, error)
	// finish does what the kernel leaves to the host, and reports whether the row is fit to commit.
	finish(*staged) bool
	// commit copies the row into the stripe.
	commit(*staged)
	// matches reports whether the stripe holds what commit would put there.
	matches(*staged) bool
	// onCPU does some rows in place, without a GPU. It returns those that are not authentic.
	onCPU(rows []int) (forged []int, err error)
}

// job is the work of one GPU on one stripe. Each row of the stripe is either untouched or complete, so the CPU can take
// over any row that the GPU does not finish.
//
// One row, the sample, is drawn at random and computed by both the GPU and the CPU. No other row is committed until those
// two results agree. After the last row, a probe catches a fault that began in the meantime, before the stripe can be
// stored.
type job struct {
	task
	device *device
	buffer *stripe.Buffer
	key    *cryptex.StripeKey

	sampled chan struct{} // closed when agreed is known
	agreed  bool

	mu     sync.Mutex
	left   []int // rows for the CPU
	forged []int
	err    error // the first error from the CPU codec
}

// run does the whole task. It also reports whether the GPU failed on the way.
func (j *job) run(plans []*plan) (forged []int, fellBack bool, err error) {
	rows := slices.DeleteFunc(upTo(len(plans)), func(row int) bool { return plans[row] == nil })
	if len(rows) > 0 {
		sample := rand.IntN(len(rows))
		rows[0], rows[sample] = rows[sample], rows[0]
	}
	j.sampled = make(chan struct{})
	var running sync.WaitGroup
	for i, row := range rows {
		// The sample row takes its stream first. Otherwise the rows that wait for the sample could hold all the streams.
		stream := <-j.device.idle
		running.Go(func() {
			defer func() { j.device.idle <- stream }()
			j.row(stream, plans[row], row, i == 0)
		})
	}
	running.Wait()
	if len(rows) > 1 {
		j.device.probe()
	}

	fellBack = j.device.failure() != nil
	if err := cmp.Or(j.err, j.device.doubt()); err != nil {
		return nil, fellBack, err
	}
	forged, err = j.onCPU(j.left)
	return slices.Sorted(slices.Values(append(forged, j.forged...))), fellBack, err
}

func (j *job) row(stream *cuda.Stream, p *plan, row int, sample bool) {
	if sample {
		defer close(j.sampled)
	}
	if j.device.failure() != nil {
		j.leaveToCPU(row)
		return
	}
	s, err := j.device.stage(stream, p, j.buffer, j.key, row)
	if err != nil {
		j.device.retire(err)
		j.leaveToCPU(row)
		return
	}
	// A row that fails its check is redone on the CPU. Otherwise a faulty GPU would make sound data look forged.
	fit := j.finish(s)
	if sample || !fit {
		agreed := j.recheck(s, fit)
		if sample {
			j.agreed = agreed
		}
		return
	}
	<-j.sampled
	if j.agreed && j.device.allowUnchecked() {
		j.commit(s)
	} else {
		j.leaveToCPU(row)
	}
}

// recheck redoes a staged row on the CPU, and reports whether the result confirms the GPU's. A row that really is forged
// proves nothing about the GPU, so recheck then returns false without retiring it.
func (j *job) recheck(s *staged, fit bool) bool {
	forged, err := j.onCPU([]int{s.row})
	j.mu.Lock()
	j.forged, j.err = append(j.forged, forged...), cmp.Or(j.err, err)
	j.mu.Unlock()
	if err != nil || len(forged) > 0 {
		return false
	}
	if !fit || !j.matches(s) {
		j.device.retire(errWrong)
		return false
	}
	return true
}

func (j *job) leaveToCPU(row int) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.left = append(j.left, row)
}
