package quota

import (
	"slices"
	"testing"
	"time"
)

func TestARateLetsItsBurstThroughAndThenKeepsItsPace(t *testing.T) {
	r, began := NewRate(100, 10, 0), time.Unix(1000, 0)
	now := began
	for range 110 {
		now = now.Add(r.Wait(now, 1))
		r.Take(now, 1)
	}
	if took := now.Sub(began).Round(time.Millisecond); took != time.Second {
		t.Errorf("took %v", took)
	}
}

func TestAMessageLargerThanTheBucketPassesAndIsPaidForAfter(t *testing.T) {
	r, now := NewRate(0, 0, 1000), time.Unix(1000, 0)
	if wait := r.Wait(now, 5000); wait != 0 {
		t.Fatalf("it waits %v", wait)
	}
	r.Take(now, 5000)
	r.Set(now, 0, 0, 2000)
	if wait := r.Wait(now, 1000); wait != 2500*time.Millisecond || r.Full(now.Add(2*time.Second)) || !r.Full(now.Add(3*time.Second)) {
		t.Errorf("the next waits %v", wait)
	}
}

func TestARateIsNotPaidTwiceWhenTimeStepsBack(t *testing.T) {
	r, now := NewRate(1, 2, 0), time.Unix(1000, 0)
	r.Take(now, 0)
	r.Take(now.Add(-time.Minute), 0)
	if wait := r.Wait(now, 0); wait != time.Second {
		t.Errorf("it waits %v", wait)
	}
}

func TestMembersTakeTurnsByWeightAndPassOnWhatTheyDoNotUse(t *testing.T) {
	var (
		f       Fair
		members [3]Member
		order   []int
	)
	f.Resize(1)
	f.Take(new(Member), 5)
	for i, weight := range []int32{1, 3, 0} {
		members[i] = Member{Weight: weight, Wake: func() { order = append(order, i) }}
		f.Take(&members[i], 1)
	}
	for range 9 {
		if f.Return(1); f.Take(new(Member), 0) != 0 {
			t.Fatal("a newcomer got credit")
		}
		f.Leave(f.turn.previous) // the newcomer
		if last := order[len(order)-1]; f.Take(&members[last], 1) != 1 || f.Used() != 1 {
			t.Fatalf("member %d was woken for nothing", last)
		}
	}
	f.Return(1)
	f.Leave(&members[2])
	if want := []int{0, 1, 1, 1, 2, 0, 1, 1, 1, 2, 0}; !slices.Equal(order, want) || f.Used() != 1 || f.Waiting() != 2 {
		t.Errorf("turns went %v, want %v; %d used, %d waiting", order, want, f.Used(), f.Waiting())
	}
}

func TestAnAdaptiveSizeMovesOnceAPeriod(t *testing.T) {
	var a Adaptive
	a.SetRange(100, 115)
	now := time.Duration(0)
	for _, step := range []struct {
		after               time.Duration
		full                bool
		samples, slow, want int
	}{
		{time.Second, false, 10, 0, 100},
		{time.Second, true, 9, 0, 100},
		{0, false, 1, 1, 110},
		{99 * time.Millisecond, true, 10, 0, 110},
		{time.Millisecond, true, 0, 0, 115},
		{time.Second, true, 19, 2, 103},
		{time.Second, true, 10, 10, 100},
	} {
		if now += step.after; step.full {
			a.Full()
		}
		if a.Add(now, step.samples, step.slow); a.Size() != step.want {
			t.Fatalf("after %+v the size is %d", step, a.Size())
		}
	}
}
