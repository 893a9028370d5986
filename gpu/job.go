package gpu

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"

	"nlda/cryptex"
	"nlda/gpu/internal/cuda"
	"nlda/internal/base/dma"
	"nlda/internal/base/fault"
	"nlda/stripe"
)

// task is the host's side of encoding or decoding one stripe. Different rows may be worked on at once.
type task interface {
	// plans returns a plan for each row, which is nil if the row needs no work.
	plans() ([]*plan, error)
	// finish does what the kernels leave to the host, and reports whether the row is fit to commit.
	finish(*staged) (bool, error)
	// commit brings the row from the device into the stripe, and checks that it has arrived.
	commit(*staged) error
	// undo makes a row fit for the CPU after a commit in place has failed, and reports whether it could.
	undo(*staged) bool
	// on returns the same task for another buffer.
	on(*stripe.Buffer) task
	// matches reports whether the stripe holds what commit would put there.
	matches(*staged) bool
	// onCPU does some rows in place, without a GPU. It returns those that are not authentic.
	onCPU(rows []int) (forged []int, err error)
}

// job is the work of one GPU on one stripe. A row of the stripe is untouched until it is committed, so the CPU can take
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
	folder *folder
	region *dma.Region // nil unless the device can reach the stripe

	sampled chan struct{} // closed when agreed is known
	agreed  bool

	mu     sync.Mutex
	left   []int // rows for the CPU
	forged []int
	err    error // the first error that fails the job
}

// run does the whole task. It also reports whether the GPU failed on the way.
func (j *job) run(plans []*plan) (forged []int, fellBack bool, err error) {
	rows := slices.DeleteFunc(upTo(len(plans)), func(row int) bool { return plans[row] == nil })
	if len(rows) > 0 {
		sample := rand.IntN(len(rows))
		rows[0], rows[sample] = rows[sample], rows[0]
		if j.folder, err = newFolder(j.buffer.Layout(), j.key); err != nil {
			return nil, true, err
		}
		if j.region, err = dma.Use(j.buffer.Blocks(0, rows[0], 1), j.device.context); err != nil {
			j.device.retire(err)
		} else if j.region != nil {
			defer j.region.Done()
		}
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
	if err := cmp.Or(j.device.doubt(), j.err); err != nil {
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
	s := &staged{plan: p, folder: j.folder, device: j.device, stream: stream, buffer: j.buffer, layout: j.buffer.Layout(), row: row, inPlace: j.region != nil}
	fit, err := false, s.compute()
	if err == nil {
		fit, err = j.finish(s)
	}
	if err != nil { // the device is wiped when it is freed
		if s.inPlace && errors.Is(err, cuda.ErrUnsettled) {
			j.region.Spoil()
		}
		j.device.retire(err)
		j.leaveToCPU(row)
		return
	}
	defer func() { j.device.retire(s.wipe()) }()
	// A row that fails its check is redone on the CPU. Otherwise a faulty GPU would make sound data look forged.
	if sample || !fit {
		agreed := j.recheck(s, fit)
		if sample {
			j.agreed = agreed
		}
		return
	}
	<-j.sampled
	if !j.agreed || !j.device.allowUnchecked() {
		j.leaveToCPU(row)
	} else if err := j.commit(s); err != nil {
		j.device.retire(err)
		j.takeBack(s, err)
	}
}

// takeBack has the CPU do a row whose commit has failed, if that is still possible.
//
// If that commit was in place, its copies may yet be carried out. So the CPU works on a copy of the row, and must get the same results as
// the GPU. A late copy then changes nothing.
func (j *job) takeBack(s *staged, cause error) {
	if !s.inPlace {
		j.leaveToCPU(s.row)
		return
	}
	unsettled := errors.Is(cause, cuda.ErrUnsettled)
	if unsettled {
		j.region.Expose()
	}
	s.buffer = stripe.NewRowBuffer(make([]byte, s.layout.RowBufferSize(1)), s.layout, s.row, 1)
	copyRow(s.buffer, j.buffer, s.row)
	var forged []int
	t, err := j.on(s.buffer), cause
	if t.undo(s) {
		forged, err = t.onCPU([]int{s.row})
	}
	if err == nil && len(forged) == 0 && !t.matches(s) {
		j.device.retire(errWrong)
	}
	copyRow(j.buffer, s.buffer, s.row)
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.forged = append(j.forged, forged...); err != nil || unsettled && len(forged) > 0 {
		j.err = cmp.Or(j.err, fault.Errorf(fault.Unavailable, "%s failed while it wrote to a stripe in memory: %w", j.device, cause))
	}
}

func copyRow(to, from *stripe.Buffer, row int) {
	for shard := range to.Layout().Shards() {
		copy(to.Blocks(shard, row, 1), from.Blocks(shard, row, 1))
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
