package backpressure

import (
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/account"
)

// Options are what a subscription was granted with.
type Options struct {
	QoS               byte
	NoLocal           bool
	RetainAsPublished bool
}

// subscription is one filter of an account's. Publishers read it under a shard's lock.
type subscription struct {
	filter string
	// record is where its messages are due. For a member's shared subscription that is the group's, and only the group's own is in the tree.
	record *record
	Options
	isGranted bool // by the broker
	isListed  bool // in the topics of the client's backpressure block
}

// Subscribed follows a filter that the broker has granted.
func (s *Subscriber) Subscribed(now time.Duration, filter string, o Options) {
	s.keepsRetain = s.keepsRetain || o.RetainAsPublished
	s.hasPlainFilters = s.hasPlainFilters || !topic.IsShared(filter)
	fits := true
	s.withAccount(func() {
		fits = s.change(now, filter, func(sub *subscription) {
			sub.Options = o
			sub.isGranted = true
		})
	})
	if !fits {
		s.reporter.ReportSubscriber(Report{Event: account.TooManyFilters, Name: s.own.Name()})
	}
}

// Unsubscribed follows an UNSUBSCRIBE that the broker has answered.
func (s *Subscriber) Unsubscribed(now time.Duration, filter string) {
	s.withAccount(func() {
		if _, known := s.own.find(filter); known {
			s.change(now, filter, func(sub *subscription) { sub.isGranted = false })
		}
	})
}

// Configure applies a reload.
func (s *Subscriber) Configure(now time.Duration, settings Settings) {
	s.block = settings.Policy.Backpressure
	s.withAccount(func() { s.configure(now, settings) })
}

func (s *Subscriber) holdsAccount() bool { return s.own.Holder() == &s.member }

// withAccount runs a change under the hub's lock, unless a newer connection has taken the account over.
func (s *Subscriber) withAccount(change func()) {
	h := s.publisher.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	if s.holdsAccount() {
		change()
	}
}

// The rest of this file runs under the hub's lock.

func (s *Subscriber) configure(now time.Duration, settings Settings) {
	r := s.own
	r.Configure(settings, s.block != nil)

	var listed []string
	if s.block != nil {
		listed = s.block.Topics
	}
	for _, filter := range listed {
		s.change(now, filter, func(sub *subscription) { sub.isListed = true })
	}
	for _, sub := range slices.Clone(r.subscriptions) {
		switch {
		case sub.isListed && !slices.Contains(listed, sub.filter):
			s.change(now, sub.filter, func(sub *subscription) { sub.isListed = false })
		case sub.record != r:
			s.joinGroup(now, sub)
		}
	}
}

func (r *record) find(filter string) (index int, found bool) {
	return slices.BinarySearchFunc(r.subscriptions, filter, func(sub *subscription, filter string) int {
		return strings.Compare(sub.filter, filter)
	})
}

// change edits a subscription. It adds one that is not there, if it fits, and removes one that is left neither granted nor listed.
func (s *Subscriber) change(now time.Duration, filter string, edit func(*subscription)) (fits bool) {
	h := s.publisher.hub
	r := s.own
	index, known := r.find(filter)
	if !known && !h.budget.filtersHaveRoom(r, filter, s.block != nil) {
		return false
	}
	var sub *subscription
	wasGranted := false
	h.changeFilters(func() {
		if !known {
			r.subscriptions = slices.Insert(r.subscriptions, index, h.newSubscription(r, filter, r.Settings()))
		}
		sub = r.subscriptions[index]
		wasGranted = sub.isGranted
		edit(sub)
	})
	if wasGranted && !sub.isGranted {
		// The log does not know which filter brought a message, so it excuses them all.
		sub.record.ExcuseAll(now)
	}
	isKept := sub.isGranted || sub.isListed
	switch {
	case sub.record == r:
	case isKept:
		s.joinGroup(now, sub)
	default:
		s.leaveGroup(now, s.groups[filter])
	}
	if !isKept {
		r.subscriptions = slices.Delete(r.subscriptions, index, index+1)
		h.changeFilters(func() { h.endSubscription(r, sub) })
	}
	return true
}

// newSubscription and endSubscription run inside changeFilters.
func (h *Hub) newSubscription(owner *record, filter string, settings Settings) *subscription {
	h.budget.chargeFilters(owner, costOf(filter))
	if topic.IsShared(filter) {
		return &subscription{filter: filter, record: h.enterGroup(filter, settings)}
	}
	sub := &subscription{filter: filter, record: owner}
	h.filters.Insert(filter, sub)
	return sub
}

func (h *Hub) endSubscription(owner *record, sub *subscription) {
	h.budget.chargeFilters(owner, -costOf(sub.filter))
	if sub.record == owner {
		h.filters.Remove(sub.filter, sub)
	} else {
		h.exitGroup(sub.filter)
	}
}

// forgetFilters ends all subscriptions of an account whose session is over.
func (h *Hub) forgetFilters(r *record) {
	if len(r.subscriptions) == 0 {
		return
	}
	h.changeFilters(func() {
		for _, sub := range r.subscriptions {
			h.endSubscription(r, sub)
		}
	})
	r.subscriptions = nil
}
