package busy

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOverlapCountsOnceAndIdlenessNotAtAll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := new(Clock)
		for i, step := range []struct {
			act  func()
			want Reading
		}{
			{func() {}, Reading{0, 0}},
			{func() { c.Enter() }, Reading{1, 1}},
			{func() { c.Enter().Enter() }, Reading{2, 4}},
			{func() { c.Leave(); c.Leave() }, Reading{3, 5}},
			{c.Leave, Reading{3, 5}},
		} {
			step.act()
			time.Sleep(time.Second)
			if got := c.Read(); got != step.want {
				t.Errorf("after step %d: %+v, want %+v", i, got, step.want)
			}
		}
	})
}
