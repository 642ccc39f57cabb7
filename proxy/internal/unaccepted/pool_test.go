package unaccepted

import (
	"context"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

const plenty = 1 << 30

// site is a pool whose sockets close as soon as they are shed.
type site struct {
	*Pool
	t      *testing.T
	limits Bounds
	shed   []uint64 // the sockets' numbers, which start at 1
	why    Shortage
}

func run(t *testing.T, bounds Bounds, f func(s *site)) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{t: t, limits: bounds}
		s.Pool = NewPool(func() Bounds { return s.limits })
		f(s)
	})
}

func (s *site) arrive(memory int) *Socket {
	s.AwaitRoom(s.t.Context(), memory, func(Shortage) {})
	socket := s.Add(netip.Addr{}, memory)
	socket.OnShed(func(short Shortage) {
		s.shed = append(s.shed, socket.Number())
		s.why = short
		socket.Remove()
	})
	return socket
}

func (s *site) expectShed(why Shortage, numbers ...uint64) {
	s.t.Helper()
	if !slices.Equal(s.shed, numbers) || s.why != why {
		s.t.Fatalf("shed %v for shortage %d, want %v for %d", s.shed, s.why, numbers, why)
	}
}

func TestSilentSocketsAreShedOldestFirstAndNeverCostAWaitingOneItsPlace(t *testing.T) {
	run(t, Bounds{Connections: 2, Places: plenty, Memory: plenty}, func(s *site) {
		s.arrive(0).Wait(50)
		s.arrive(0).Wait(50)
		for range extraPlaces + 3 {
			s.arrive(0)
		}
		s.expectShed(Descriptors, 3, 4, 5)
	})
}

func TestAFullQueueShedsItsOldestForAWholeConnect(t *testing.T) {
	run(t, Bounds{Connections: plenty, Places: 2, Memory: plenty}, func(s *site) {
		for range 4 {
			s.arrive(0).Wait(50)
		}
		s.expectShed(Places, 1, 2)
	})
}

func TestAcceptedClientsAreNeverShedButUseUpTheDescriptors(t *testing.T) {
	run(t, Bounds{Connections: 2, Places: plenty, Memory: plenty}, func(s *site) {
		s.arrive(0).Accept()
		s.arrive(0).Accept()
		s.arrive(0).Wait(50)
		s.RemoveAccepted()
		s.arrive(0).Wait(50)
		s.expectShed(Descriptors, 3)
	})
}

func TestLargeConnectsAreShedBeforeOlderSmallOnes(t *testing.T) {
	for name, grow := range map[string]func(*Socket, int){"incomplete": (*Socket).SetMemory, "waiting": (*Socket).Wait} {
		t.Run(name, func(t *testing.T) {
			run(t, Bounds{Connections: plenty, Places: plenty, Memory: 1000}, func(s *site) {
				s.arrive(0)
				grow(s.arrive(0), 10)
				for range 3 {
					grow(s.arrive(0), 350)
				}
				s.expectShed(Memory, 3)
			})
		})
	}
}

func TestARefusedSocketThatLingersGoesFirst(t *testing.T) {
	run(t, Bounds{Connections: 1, Places: plenty, Memory: plenty}, func(s *site) {
		for range extraPlaces {
			s.arrive(0)
		}
		s.arrive(0).Linger()
		s.arrive(0)
		s.expectShed(Descriptors, extraPlaces+1)
	})
}

func TestAStormOfHandshakesTenTimesThePoolWaitsAndIsNotShed(t *testing.T) {
	run(t, Bounds{Connections: plenty, Places: plenty, Memory: 1000 * 1000}, func(s *site) {
		for i := range 10_000 {
			socket := s.arrive(1000)
			time.AfterFunc(time.Duration(300+i%400)*time.Millisecond, func() {
				socket.Wait(50)
				socket.Accept()
			})
		}
		time.Sleep(time.Second)
		s.expectShed(None)
	})
}

func TestAFloodHoldsANewcomerUpOnlyBriefly(t *testing.T) {
	run(t, Bounds{Connections: 500, Places: plenty, Memory: plenty}, func(s *site) {
		began := time.Now()
		for range 5000 {
			s.arrive(0)
		}
		if took := time.Since(began); took > 2*time.Second {
			s.t.Errorf("the last of them was let in after %v", took)
		}
	})
}

func TestLoweredBoundsTakeEffectWithoutANewcomer(t *testing.T) {
	run(t, Bounds{Connections: plenty, Places: plenty, Memory: plenty}, func(s *site) {
		for range extraPlaces + 3 {
			s.arrive(0)
		}
		s.limits.Connections = 1
		ctx, cancel := context.WithTimeout(s.t.Context(), trimTime*3/2)
		defer cancel()
		s.Run(ctx)
		s.expectShed(Descriptors, 1, 2)
	})
}

func TestASocketThatWasShedBetweenOwnersIsClosedByTheNext(t *testing.T) {
	run(t, Bounds{Connections: plenty, Places: plenty, Memory: 100}, func(s *site) {
		socket := s.Add(netip.Addr{}, 0)
		socket.SetMemory(200)
		socket.OnShed(func(short Shortage) { s.why = short })
		s.expectShed(Memory)
	})
}

func TestOnlyAYoungEarlierSocketFromTheSamePeerMayBeAhead(t *testing.T) {
	run(t, Bounds{Connections: plenty, Places: plenty, Memory: plenty}, func(s *site) {
		first := s.arrive(0)
		second := s.arrive(0)
		stranger := s.Add(netip.IPv6Loopback(), 0)
		got := []bool{first.MayBeAhead(), second.MayBeAhead(), stranger.MayBeAhead()}
		time.Sleep(leastTime)
		got = append(got, second.MayBeAhead())
		if want := []bool{false, true, false, false}; !slices.Equal(got, want) {
			s.t.Errorf("got %v, want %v", got, want)
		}
	})
}
