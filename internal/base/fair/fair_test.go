package fair

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
)

func TestUsersTakeTurnsHoweverOftenTheyAsk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, served := New(1, 0), make(chan uint32)
		for _, user := range []uint32{1, 1, 1, 1, 1, 2, 2} {
			go func() {
				if err := s.Acquire(t.Context(), user, 1); err == nil {
					served <- user
					s.Release(user, 1)
				}
			}()
			synctest.Wait()
		}
		var order []uint32
		for range 7 {
			order = append(order, <-served)
		}
		if want := []uint32{1, 2, 1, 2, 1, 1, 1}; !slices.Equal(order, want) {
			t.Errorf("served %v, want %v", order, want)
		}
	})
}

func TestTheReserveIsForThoseWithNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(10, 4)
		if err := s.Acquire(t.Context(), 1, 6); err != nil {
			t.Fatal(err)
		}
		ctx, cancel := context.WithCancel(t.Context())
		greedy := make(chan error)
		go func() { greedy <- s.Acquire(ctx, 1, 1) }()
		synctest.Wait()
		if err := s.Acquire(t.Context(), 2, 4); err != nil || s.Waiting() != 1 {
			t.Errorf("the second user got %v, with %d waiting", err, s.Waiting())
		}
		cancel()
		if err := <-greedy; !errors.Is(err, context.Canceled) {
			t.Errorf("the first user got %v", err)
		}
		s.Release(1, 6)
		s.Release(2, 4)
		if s.free != 10 || len(s.users) != 0 {
			t.Errorf("in the end %d are free, and %d users are known", s.free, len(s.users))
		}
	})
}
