package backpressure

import (
	"slices"
	"strings"
	"time"

	"github.com/mqtt-sluice/sluice/internal/topic"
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
	// account is where its messages are due. For a member's shared subscription that is the group's, and only the group's own is in the tree.
	account *account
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
		s.reporter.ReportSubscriber(Report{Event: TooManyFilters, Name: s.own().name})
	}
}

// Unsubscribed follows an UNSUBSCRIBE that the broker has answered.
func (s *Subscriber) Unsubscribed(now time.Duration, filter string) {
	s.withAccount(func() {
		if _, known := s.own().find(filter); known {
			s.change(now, filter, func(sub *subscription) { sub.isGranted = false })
		}
	})
}

// Configure applies a reload.
func (s *Subscriber) Configure(now time.Duration, settings Settings) {
	s.block = settings.Policy.Backpressure
	s.withAccount(func() { s.configure(now, settings) })
}

// withAccount runs a change under the hub's lock, unless a newer connection has taken the account over.
func (s *Subscriber) withAccount(change func()) {
	h := s.publisher.hub
	h.mu.Lock()
	defer h.mu.Unlock()
	if s.own().holder == s {
		change()
	}
}

// The rest of this file runs under the hub's lock.

func (s *Subscriber) configure(now time.Duration, settings Settings) {
	a := s.own()
	a.mu.Lock()
	a.settings = settings
	a.hasBlock = s.block != nil
	a.show()
	a.mu.Unlock()

	var listed []string
	if s.block != nil {
		listed = s.block.Topics
	}
	for _, filter := range listed {
		s.change(now, filter, func(sub *subscription) { sub.isListed = true })
	}
	for _, sub := range slices.Clone(a.subscriptions) {
		switch {
		case sub.isListed && !slices.Contains(listed, sub.filter):
			s.change(now, sub.filter, func(sub *subscription) { sub.isListed = false })
		case sub.account != a:
			s.joinGroup(sub)
		}
	}
}

func (a *account) find(filter string) (index int, found bool) {
	return slices.BinarySearchFunc(a.subscriptions, filter, func(sub *subscription, filter string) int {
		return strings.Compare(sub.filter, filter)
	})
}

// change edits a subscription. It adds one that is not there, if it fits, and removes one that is left neither granted nor listed.
func (s *Subscriber) change(now time.Duration, filter string, edit func(*subscription)) (fits bool) {
	h := s.publisher.hub
	a := s.own()
	index, known := a.find(filter)
	if !known && !h.budget.filtersHaveRoom(a, filter, s.block != nil) {
		return false
	}
	var sub *subscription
	wasGranted := false
	h.changeFilters(func() {
		if !known {
			a.subscriptions = slices.Insert(a.subscriptions, index, h.newSubscription(a, filter))
		}
		sub = a.subscriptions[index]
		wasGranted = sub.isGranted
		edit(sub)
	})
	if wasGranted && !sub.isGranted {
		sub.account.excuseAll(now)
	}
	isKept := sub.isGranted || sub.isListed
	switch {
	case sub.account == a:
	case isKept:
		s.joinGroup(sub)
	default:
		s.leaveGroup(now, sub.account)
	}
	if !isKept {
		a.subscriptions = slices.Delete(a.subscriptions, index, index+1)
		h.changeFilters(func() { h.endSubscription(a, sub) })
	}
	return true
}

// newSubscription and endSubscription run inside changeFilters.
func (h *Hub) newSubscription(owner *account, filter string) *subscription {
	h.budget.chargeFilters(owner, costOf(filter))
	if topic.IsShared(filter) {
		return &subscription{filter: filter, account: h.enterGroup(filter, owner.settings)}
	}
	sub := &subscription{filter: filter, account: owner}
	h.filters.Insert(filter, sub)
	return sub
}

func (h *Hub) endSubscription(owner *account, sub *subscription) {
	h.budget.chargeFilters(owner, -costOf(sub.filter))
	if sub.account == owner {
		h.filters.Remove(sub.filter, sub)
	} else {
		h.exitGroup(sub.account)
	}
}

// forgetFilters ends all subscriptions of an account whose session is over.
func (h *Hub) forgetFilters(a *account) {
	if len(a.subscriptions) == 0 {
		return
	}
	h.changeFilters(func() {
		for _, sub := range a.subscriptions {
			h.endSubscription(a, sub)
		}
	})
	a.subscriptions = nil
}

// excuseAll follows the end of a subscription. The log does not know which filter brought a message, so it excuses them all.
func (a *account) excuseAll(now time.Duration) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.activity != nil {
		a.activity.log.ExcuseAll(now)
	}
}
