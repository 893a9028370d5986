package pace

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestWorkThatIsCancelledCostsOthersNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, began := &Pacer{Rate: 10}, time.Now()
		cancelled, cancel := context.WithCancel(t.Context())
		cancel()
		if p.Wait(cancelled, 1000) == nil || p.Wait(t.Context(), 20) != nil || p.Wait(t.Context(), 30) != nil || time.Since(began) != 5*time.Second {
			t.Errorf("50 bytes at 10 a second took %s", time.Since(began))
		}
	})
}
