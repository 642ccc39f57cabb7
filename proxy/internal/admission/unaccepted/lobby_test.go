package unaccepted

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	plenty   = 1 << 30
	patience = 3 * time.Second
)

// site is a lobby whose sockets close as soon as they are shed.
type site struct {
	*Lobby
	t      *testing.T
	limits Bounds
	shed   []uint64 // the sockets' numbers, which start at 1
	why    Shortage
}

func run(t *testing.T, bounds Bounds, f func(s *site)) {
	synctest.Test(t, func(t *testing.T) {
		bounds.Patience = patience
		s := &site{t: t, limits: bounds}
		s.Lobby = NewLobby(func() Bounds { return s.limits })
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
		s.t.Fatalf("shed %.200s for shortage %d, want %v for %d", fmt.Sprint(s.shed), s.why, numbers, why)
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

func TestAFullQueueThatIsStuckShedsItsOldestForAWholeConnect(t *testing.T) {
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
			run(t, Bounds{Connections: plenty, Places: plenty, Memory: 1000 << 10}, func(s *site) {
				s.arrive(0)
				grow(s.arrive(0), 10)
				for range 3 {
					grow(s.arrive(0), 350<<10)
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
		time.Sleep(leastTime)
		s.arrive(0)
		s.expectShed(Descriptors, extraPlaces+1)
	})
}

func TestAStormOfSlowHandshakesWaitsAndIsNotShed(t *testing.T) {
	const cost = 12 << 10
	for name, c := range map[string]struct {
		memory             int
		silence, handshake time.Duration
	}{
		"a small lobby":          {1 << 20, 0, 400 * time.Millisecond},
		"a tiny lobby":           {64 << 10, 500 * time.Millisecond, time.Second},
		"very slow clients":      {1 << 20, 0, 2900 * time.Millisecond},
		"they are slow to start": {8 << 20, 2500 * time.Millisecond, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, Bounds{Connections: plenty, Places: plenty, Memory: c.memory}, func(s *site) {
				for range 10 * c.memory / cost {
					socket := s.arrive(cost)
					go func() { // a timer that is due at once can crash the race detector under synctest
						time.Sleep(c.silence)
						socket.SetMemory(cost)
						time.Sleep(c.handshake)
						socket.Wait(50)
						socket.Accept()
					}()
				}
				time.Sleep(time.Minute)
				s.expectShed(None)
			})
		})
	}
}

func TestAStormOfWholeConnectsWaitsWhileTheBrokerAcceptsAnybody(t *testing.T) {
	for name, c := range map[string]struct {
		bounds Bounds
		size   int
	}{
		"memory":       {Bounds{Connections: plenty, Places: plenty, Memory: 1 << 20}, 1300},
		"large tokens": {Bounds{Connections: plenty, Places: plenty, Memory: 1 << 20}, 5500},
		"descriptors":  {Bounds{Connections: 100, Places: plenty, Memory: plenty}, 50},
		"places":       {Bounds{Connections: plenty, Places: 100, Memory: plenty}, 50},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, c.bounds, func(s *site) {
				const clients = 800
				queue := make(chan *Socket, clients)
				var broker sync.WaitGroup
				broker.Go(func() {
					for range clients {
						socket := <-queue
						time.Sleep(250 * time.Millisecond)
						socket.Accept()
						s.RemoveAccepted()
					}
				})
				for range clients {
					socket := s.arrive(0)
					time.AfterFunc(120*time.Millisecond, func() {
						socket.Wait(c.size)
						queue <- socket
					})
				}
				broker.Wait()
				s.expectShed(None)
			})
		})
	}
}

func TestAFloodHoldsANewcomerUpOnlyBrieflyAndSparesAHandshake(t *testing.T) {
	run(t, Bounds{Connections: 500, Places: plenty, Memory: plenty}, func(s *site) {
		began := time.Now()
		for range 1000 {
			s.arrive(0)
		}
		honest := s.arrive(0)
		honest.SetMemory(100)
		for range 4000 {
			s.arrive(0)
		}
		if took := time.Since(began); took > patience+2*time.Second {
			s.t.Errorf("the last of them was let in after %v", took)
		}
		if slices.Contains(s.shed, honest.Number()) {
			s.t.Error("the handshake was shed")
		}
	})
}

func TestHandshakesThatNeverFinishAreShedInTheEnd(t *testing.T) {
	run(t, Bounds{Connections: 2, Places: plenty, Memory: plenty}, func(s *site) {
		for range 2 + extraPlaces {
			s.arrive(0).SetMemory(100)
		}
		s.arrive(0)
		s.expectShed(Descriptors, 1)
	})
}

func TestPatienceIsWholeAgainAfterAFlood(t *testing.T) {
	run(t, Bounds{Connections: 10, Places: plenty, Memory: plenty}, func(s *site) {
		for range 100 {
			s.arrive(0)
		}
		s.limits.Connections = 30
		time.Sleep(2 * patience)
		for range 30 {
			s.arrive(0)
		}
		began := time.Now()
		s.arrive(0)
		if waited := time.Since(began); waited < patience {
			s.t.Errorf("a newcomer pushed its way in after %v", waited)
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
