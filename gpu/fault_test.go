package gpu

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nlda/internal/base/dma"
	"nlda/internal/base/fault"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
	"nlda/stripe"
)

func TestAnErrorAtEachDriverCall(t *testing.T) {
	sim := gputest.Load(t, 1)
	small, large := newSample(t, layout(4, 2, 4096, 3)), newSample(t, layout(1, 255, 4096, 1)) // which needs more memory
	var opened, worked int64
	session := func() (*watched, error) {
		c, err := tryOpen(Always, brief())
		if err != nil {
			return nil, err
		}
		opened = sim.Calls.Load()
		small.roundTrip(t, c)
		must(t, large.encode(t, c))
		worked = sim.Calls.Load()
		return c, c.Close()
	}
	_, err := session()
	must(t, err)
	starting, working, all := opened, worked, sim.Calls.Load()

	stride, hit := int64(1), int64(0)
	if testing.Short() {
		stride = 11
	}
	for call := int64(1); call <= all; call += stride {
		for rest := range int64(2) {
			sim.Reset(1)
			sim.FailCall.Store(call)
			sim.FailRest.Store(rest)
			c, err := session()
			hit |= sim.FailedKinds.Load()
			switch {
			case call <= starting:
				if !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), "CUDA_ERROR_UNKNOWN") {
					t.Fatalf("call %d: Open gives %v", call, err)
				}
			case err != nil || strings.Count(c.warned(), "CUDA_ERROR_UNKNOWN") != 1:
				t.Fatalf("call %d: %v, and warnings: %s", call, err, c.warned())
			case call <= working && (c.Status().Fallbacks != 1 || c.Status().Devices[0].Failure == nil):
				t.Fatalf("call %d: %+v", call, c.Status())
			}
			// Wiping and freeing are calls too, so they can be asked for only while the driver takes calls.
			if rest == 0 && sim.Unwiped.Load() != 0 || sim.Misuses.Load() != 0 {
				t.Fatalf("call %d: a key was left on the device, or the API was misused", call)
			}
		}
	}
	if kinds := sim.Kinds.Load(); !testing.Short() && int64(bits.OnesCount64(uint64(hit))) != kinds {
		t.Errorf("of %d functions, only %b have failed", kinds, hit)
	}
}

func TestAFailedGPUIsFreedAndTheOthersGoOn(t *testing.T) {
	sim := gputest.Load(t, 2)
	c := mustOpen(t, Always, brief())
	s := newSample(t, layout(6, 3, 4096, 6))
	sim.FailCall.Store(sim.Calls.Load() + 60)
	var running sync.WaitGroup
	for range 8 {
		running.Go(func() { s.roundTrip(t, c) })
	}
	running.Wait()
	before := c.Status()
	s.roundTrip(t, c)
	if after := c.Status(); before.Fallbacks == 0 || after.Fallbacks != before.Fallbacks || after.Stripes != before.Stripes+2 || strings.Count(c.warned(), "given up") != 1 {
		t.Errorf("%+v, then %+v, and warnings: %s", before, after, c.warned())
	}
	must(t, c.Close())
	leftClean(t, sim)
}

func openImpatient(t *testing.T) *watched {
	quick := brief()
	quick.limit = 2 * time.Second
	c, err := tryOpen(Always, quick)
	for err != nil && quick.limit < time.Minute { // on a busy host, starting may take longer than that
		quick.limit *= 2
		c, err = tryOpen(Always, quick)
	}
	must(t, err)
	return c
}

func TestAGPUThatHangsIsLeftBehind(t *testing.T) {
	sim := gputest.Load(t, 1)
	s := newSample(t, layout(4, 2, 4096, 3))
	c := openImpatient(t)
	sim.HangCall.Store(sim.Calls.Load() + 5) // in the sample, before anything is committed
	s.roundTrip(t, c)
	must(t, c.Close())
	if c.Status().Fallbacks != 1 || !strings.Contains(c.warned(), "did not answer within "+c.limit.String()) {
		t.Errorf("%+v, and warnings: %s", c.Status(), c.warned())
	}
	// The call that wakes up must find all that it was given still there.
	sim.HangCall.Store(0)
	treetest.AwaitGoroutines()
	goleak.VerifyNone(t)
	if sim.Misuses.Load() != 0 {
		t.Error("something was freed under it")
	}
}

func TestACopyIntoTheStripeThatComesLateChangesNothing(t *testing.T) {
	sim := gputest.Load(t, 1)
	s := newSample(t, layout(4, 2, 4096, 2))
	c := openImpatient(t)
	must(t, s.encode(t, c)) // which registers the memory, and gives the streams theirs
	must(t, s.encode(t, c))
	memory, _ := s.copyOf(s.plain)
	// Both rows are computed in nine calls each, and the sample is wiped in four, before the other row is committed.
	sim.HangCall.Store(sim.Calls.Load() + 2*9 + 4 + 4)
	sim.Gather.Store(2)
	sim.MostBusy.Store(0)
	b := stripe.NewBuffer(memory, s.Layout)
	must(t, c.Encode(b, s.Label, s.key))
	if !bytes.Equal(memory, s.stored) || !dma.IsExposed(memory) {
		t.Error("the stripe is wrong, or its memory is taken to be safe")
	}
	if err := c.Encode(b, s.Label, s.key); !errors.Is(err, fault.Unavailable) {
		t.Errorf("the same memory is encoded again: %v", err)
	}
	s.roundTrip(t, c)
	must(t, c.Close())
	copies := sim.Copies.Load()
	sim.HangCall.Store(0)
	treetest.AwaitGoroutines()
	if sim.Copies.Load() == copies || !bytes.Equal(memory, s.stored) {
		t.Error("no copy came late, or it has changed the stripe")
	}
	if dma.Withdraw(memory) || sim.Misuses.Load() != 0 {
		t.Error("memory is freed under the call")
	}
}

// operations has each kind of work on two rows, which are the sample and one that is committed.
func operations(t *testing.T) map[string]func(c *watched) error {
	all := map[string]func(c *watched) error{}
	for _, foreign := range []bool{false, true} {
		s := newSample(t, layout(4, 2, 4096, 2))
		s.foreign = foreign
		all[fmt.Sprint("encode, foreign ", foreign)] = func(c *watched) error { return s.encode(t, c) }
		all[fmt.Sprint("decode, foreign ", foreign)] = func(c *watched) error { return s.without(first(2)).decode(t, c) }
	}
	return all
}

// atEach runs each operation with one fault, at each of the events that a counter counts. The GPU must be given up, and the bytes be
// right. Only a fault in a copy into the stripe itself may fail the operation, and the error must then say so.
func atEach(t *testing.T, sim *gputest.State, counter *atomic.Int64, says string, inject func(event int64)) {
	t.Helper()
	for name, operation := range operations(t) {
		sim.Reset(1)
		c := mustOpen(t, Always, brief())
		from := counter.Load()
		must(t, operation(c))
		to := counter.Load()
		must(t, c.Close())
		mayFail := map[string]int{"encode, foreign false": 2, "decode, foreign false": 1}[name]
		for event := from + 1; event <= to; event++ {
			if testing.Short() && event%5 != 0 {
				continue
			}
			sim.Reset(1)
			c := mustOpen(t, Always, brief())
			inject(event)
			err := errors.Join(operation(c), c.Close())
			if err != nil && mayFail > 0 && strings.Contains(err.Error(), says) {
				err, mayFail = nil, mayFail-1
			}
			if err != nil || c.Status().Fallbacks != 1 {
				t.Errorf("%s, event %d of %d: %v, and %+v", name, event-from, to-from, err, c.Status())
			}
			if sim.FailCall.Load() == 0 {
				leftClean(t, sim)
			}
		}
	}
}

func TestAFlippedBitIsCaught(t *testing.T) {
	sim := gputest.Load(t, 1)
	// These are in the Plan and in the table, or else in a cell, or in a fold for the CRC.
	for _, at := range []int64{600, 3900} {
		atEach(t, sim, &sim.Copies, "has copied wrongly", func(number int64) {
			sim.FlipAt.Store(at)
			sim.FlipCopy.Store(number)
		})
	}
}

func TestAFlippedBitInAFoldIsCaught(t *testing.T) {
	sim := gputest.Load(t, 1)
	const folds = 2304 + 10496 // where they start, after the Plan and the Folding
	s := newSample(t, layout(4, 2, 4096, 1))
	for _, at := range []int64{0, 2*1024 + 511, 3*1024 + 512, 6*1024 + 1000} {
		sim.Reset(1)
		c := mustOpen(t, Always, brief())
		sim.FlipAt.Store(folds + at)
		sim.FlipCopy.Store(sim.Copies.Load() + 3)
		must(t, errors.Join(s.encode(t, c), c.Close()))
		if !strings.Contains(c.warned(), errDamaged.Error()) { // rather than by the sample, which most rows are not
			t.Errorf("byte %d: warnings: %s", at, c.warned())
		}
	}
}

func TestACopyOrKernelThatNeverRanIsCaught(t *testing.T) {
	sim := gputest.Load(t, 1)
	atEach(t, sim, &sim.Steps, "has copied wrongly", sim.DropStep.Store)
}

func TestAGPUThatDiesInTheMiddleOfACopy(t *testing.T) {
	sim := gputest.Load(t, 1)
	atEach(t, sim, &sim.Copies, "failed while it wrote", sim.TearCopy.Store)
}

func TestParityMendsACellWhoseCopyHasBrokenOff(t *testing.T) {
	sim := gputest.Load(t, 1)
	c := mustOpen(t, Always, brief())
	sim.TearCopy.Store(sim.Copies.Load() + 2*4 + 2) // after both rows are computed, and the parity is out
	must(t, errors.Join(newSample(t, layout(4, 2, 4096, 2)).encode(t, c), c.Close()))
	if !strings.Contains(c.warned(), "CUDA_ERROR_UNKNOWN") {
		t.Errorf("warnings: %s", c.warned())
	}
}

func TestAGPUWhoseFoldsTurnWrongIsDoubted(t *testing.T) {
	sim := gputest.Load(t, 1)
	c, s := mustOpen(t, Always, brief()), newSample(t, layout(4, 2, 4096, 3))
	must(t, s.encode(t, c))
	sim.WrongHashes.Store(-1)
	for _, err := range []error{s.encode(t, c), c.Close()} {
		if err == nil || !strings.Contains(err.Error(), "has begun to compute wrongly") {
			t.Errorf("it is taken for damage on the way: %v", err)
		}
	}
}

// The sample checks only one row. This fault lasts for one launch, so the check of every row has to find it.
func TestOneWrongHashNeverBecomesATag(t *testing.T) {
	sim := gputest.Load(t, 1)
	s, caught := newSample(t, layout(4, 2, 4096, 4)), 0
	const folds = 7 // one for each row, and one for each that is read back, whose hashes are not used
	for launch := range int64(folds) {
		sim.Reset(1)
		c := mustOpen(t, Always, brief())
		sim.WrongHashes.Store(1 + launch)
		must(t, errors.Join(s.encode(t, c), c.Close()))
		caught += int(c.Status().Fallbacks)
	}
	if caught == 0 {
		t.Error("no wrong fold was noticed")
	}
}

func TestAGPUThatComputesWrongly(t *testing.T) {
	sim := gputest.Load(t, 1)
	s := newSample(t, layout(4, 2, 4096, 6))
	for name, operation := range map[string]func(c *watched) error{
		"encode":      func(c *watched) error { return s.encode(t, c) },
		"open":        func(c *watched) error { return s.without(first(0)).decode(t, c) },
		"reconstruct": func(c *watched) error { return s.without(first(2)).decode(t, c) },
	} {
		for _, trusted := range []bool{false, true} {
			sim.Reset(1)
			c := mustOpen(t, Always, brief())
			if trusted {
				must(t, operation(c))
			}
			sim.WrongFrom.Store(1)
			err := operation(c)
			must(t, operation(c)) // on the CPU
			for _, err := range []error{err, c.Close()} {
				if (err != nil) != trusted || trusted && !strings.Contains(err.Error(), "fta verify") {
					t.Errorf("%s, trusted %v: %v", name, trusted, err)
				}
			}
			if !strings.Contains(c.warned(), "differ from the CPU's") {
				t.Errorf("%s: warnings: %s", name, c.warned())
			}
		}
	}
}

// Whenever the fault sets in, a call gives the right bytes or fails.
func TestAGPUThatTurnsWrongDuringAStripe(t *testing.T) {
	sim := gputest.Load(t, 1)
	s := newSample(t, layout(4, 2, 4096, 8))
	for launch := range int64(16) {
		for _, operation := range []func(c *watched) error{
			func(c *watched) error { return s.encode(t, c) },
			func(c *watched) error { return s.without(first(0)).decode(t, c) },
		} {
			sim.Reset(1)
			c := mustOpen(t, Always, brief())
			sim.WrongFrom.Store(sim.Launches[0].Load() + 1 + launch)
			if err, closeErr := operation(c), c.Close(); (err == nil) != (closeErr == nil) || c.Status().Fallbacks != 1 {
				t.Errorf("from launch %d: %v, then %v, and %+v", launch, err, closeErr, c.Status())
			}
			leftClean(t, sim)
		}
	}
}

func TestOpenSaysWhyNoGPUCanBeUsed(t *testing.T) {
	sim := gputest.Load(t, 0)
	for want, setUp := range map[string]func(){
		"the driver shows none":                             func() { sim.Hidden.Store(1) },
		"capability is 3.5, and the kernels need 5.2":       func() { sim.Old.Store(1) },
		"ee00): self-test: its results differ from the CPU": func() { sim.WrongFrom.Store(4) },
	} {
		sim.Reset(1)
		setUp()
		if _, err := Open(Always, nil); !errors.Is(err, fault.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
		leftClean(t, sim)
	}

	sim.Reset(2)
	sim.Old.Store(1)
	c := mustOpen(t, Always, brief())
	newSample(t, layout(4, 2, 4096, 2)).roundTrip(t, c)
	if c.Status().Stripes != 2 || !strings.Contains(c.warned(), "not used: Simulated GPU 0") {
		t.Errorf("with one of two: %+v, and warnings: %s", c.Status(), c.warned())
	}
	must(t, c.Close())
}
