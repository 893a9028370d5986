package gpu

import (
	"errors"
	"math/bits"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"nlda/internal/base/fault"
	"nlda/internal/dev/gputest"
	"nlda/internal/dev/treetest"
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

func TestAGPUThatHangsIsLeftBehind(t *testing.T) {
	sim := gputest.Load(t, 1)
	s := newSample(t, layout(4, 2, 4096, 3))
	quick := brief()
	quick.limit = 2 * time.Second
	c, err := tryOpen(Always, quick)
	for err != nil && quick.limit < time.Minute { // on a busy host, starting may take longer than that
		quick.limit *= 2
		c, err = tryOpen(Always, quick)
	}
	must(t, err)
	sim.HangCall.Store(sim.Calls.Load() + 12)
	s.roundTrip(t, c)
	must(t, c.Close())
	if c.Status().Fallbacks != 1 || !strings.Contains(c.warned(), "did not answer within "+quick.limit.String()) {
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

// silently runs each operation with one fault of which the driver says nothing. That must be caught in any row, not only the sample.
func silently(t *testing.T, sim *gputest.State, inject func()) {
	t.Helper()
	s := newSample(t, layout(4, 2, 4096, 3))
	for _, operation := range []func(c *watched) error{
		func(c *watched) error { return s.encode(t, c) },
		func(c *watched) error { return s.without(first(2)).decode(t, c) },
	} {
		sim.Reset(1)
		c := mustOpen(t, Always, brief())
		inject()
		must(t, errors.Join(operation(c), c.Close()))
		if c.Status().Fallbacks != 1 {
			t.Errorf("it was not noticed: %+v", c.Status())
		}
		leftClean(t, sim)
	}
}

func TestAFlippedBitIsCaught(t *testing.T) {
	sim := gputest.Load(t, 1)
	const slots = 1280 // where they start
	for i, at := range []int64{0, 31, 48, 1072, slots, slots + 4015, slots + 3*4096 + 2000, slots + 4*4096 + 1, slots + 6*4096 + 16} {
		for copies := range int64(2) {
			silently(t, sim, func() {
				sim.FlipAt.Store(at)
				sim.FlipCopy.Store(sim.Copies.Load() + 1 + (2*int64(i)+copies)%6)
			})
		}
	}
}

func TestACopyOrKernelThatNeverRanIsCaught(t *testing.T) {
	sim := gputest.Load(t, 1)
	for step := range int64(9) {
		silently(t, sim, func() { sim.DropStep.Store(sim.Steps.Load() + 1 + step) })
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
	for launch := range int64(8) {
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
