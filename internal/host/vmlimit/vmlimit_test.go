package vmlimit

import "testing"

func TestTheLimitThatAnErrorAsksForIsJustEnough(t *testing.T) {
	for buffers := 1; buffers < 1<<40; buffers = buffers*9/8 + 1 {
		if limit := limitFor(buffers); forBuffers(limit) < buffers || forBuffers(limit-1<<20) >= buffers {
			t.Errorf("%d bytes of buffers ask for a limit of %d, which has room for %d", buffers, limit, forBuffers(limit))
		}
	}
}
