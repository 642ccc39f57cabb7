package admin

import (
	"fmt"

	"github.com/mqtt-sluice/sluice/internal/adminapi"
	"github.com/mqtt-sluice/sluice/internal/figure"
	"github.com/mqtt-sluice/sluice/policy"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats"
	"github.com/mqtt-sluice/sluice/proxy/internal/stats/limit"
)

// pauseSeconds is the ack time, for one message in a hundred, that shows a broker to have paused.
const pauseSeconds = 2

// meanings say what it is to meet each limit.
var meanings = [limit.Count]string{
	limit.Window:           "The connection's own window of unacknowledged messages is full.",
	limit.Identifier:       "The sender has reused a packet identifier that is still in flight.",
	limit.SlowReader:       "The receiver is not reading its socket as fast as messages come.",
	limit.Opening:          "The client has published before the broker accepted it.",
	limit.Rate:             "Messages come faster than the policy's messages_per_second or bytes_per_second.",
	limit.SharedWindow:     "The window that all clients of the broker share is full.",
	limit.UpstreamRate:     "Together, clients send more than the upstream's messages_per_second or bytes_per_second.",
	limit.QuotaRate:        "Clients send more than their quota's messages_per_second or bytes_per_second.",
	limit.Backpressure:     "A subscriber is as far behind as it may be, so publishers wait and the broker need not drop.",
	limit.ConnectRate:      "Clients connect faster than the upstream's connects_per_second.",
	limit.MaxConnecting:    "The broker has as many CONNECTs to answer as it is given at once.",
	limit.MaxConnections:   "There are more clients than the upstream's max_connections.",
	limit.QuotaConnections: "There are more clients than their quota's max_connections.",
	limit.Retransmission:   "A sender repeats messages that are still on their way.",
	limit.MaximumQoS:       "A client uses a higher QoS than maximum_qos.",
	limit.ReceiveMaximum:   "A client has more unacknowledged messages than receive_maximum.",
	limit.MaxPacketSize:    "A packet is larger than max_packet_size.",
	limit.MaxKeepAlive:     "A client asks for a longer keep-alive than max_keep_alive.",
	limit.AckTimeout:       "A message has gone unanswered for ack_timeout.",
}

const (
	rateAdvice  = "The limit is doing its job. Raise it only if this traffic is wanted and the receiver has room for it."
	briefAdvice = "It smooths bursts, and nothing is left waiting. There is nothing to change."
	// briefAdviceInTrouble must not reassure, as a subscriber has missed messages or is given up.
	briefAdviceInTrouble = "It smooths bursts, and nothing is left waiting. See the warning at the top."
	backpressureAdvice   = "If this lasts, speed up the subscriber that they wait for. If it may miss messages instead, " +
		"give its policy backpressure { enabled = false }. Without a backpressure block, the upstream's auto_backpressure says who is waited for."
)

// fixedAdvice is for the limits that are met for the same cause whatever the broker does.
var fixedAdvice = map[limit.Limit]string{
	limit.Rate:         rateAdvice,
	limit.UpstreamRate: rateAdvice,
	limit.QuotaRate:    rateAdvice,
	limit.ConnectRate:  "The queue empties by itself after a storm. If it stays, look for clients that reconnect in a loop.",
}

// explain says why a limit is holding traffic, and what would help. The same limit fills for different causes,
// and raising it helps with few of them.
func explain(h *hold, brokers []adminapi.BrokerHealth, limits []stats.SharedLimit) (cause, advice string) {
	if advice, isFixed := fixedAdvice[h.Limit]; isFixed {
		return meanings[h.Limit], advice
	}
	if h.Side == int(turn.Client) {
		return explainSubscriber(h)
	}
	b := worstBroker(h, brokers)
	switch {
	case !b.IsAnswering():
		return fmt.Sprintf("Broker %s is not answering.", b.Address),
			"Look at the broker. No setting of sluice helps, and what is held goes on once it answers."
	case h.Limit == limit.Backpressure && h.waiting > 0:
		return meanings[h.Limit], backpressureAdvice
	case b.IsSlow():
		return fmt.Sprintf("Broker %s is slow: its acks take %s.", b.Address, figure.Seconds(medianAck(b))),
			"Look at the broker's load, and at who sends the most. More in flight would only lengthen its queue."
	case b.AckTime != nil && b.AckTime.P99Seconds >= pauseSeconds:
		return fmt.Sprintf("Broker %s has just paused: some acks took %s.", b.Address, figure.Seconds(b.AckTime.P99Seconds)),
			"What built up meanwhile is going on. If it happens again, look at the broker's disk and load."
	case h.waiting == 0:
		return meanings[h.Limit], briefAdvice
	}
	return explainWithAnsweringBroker(h, b, limits)
}

func explainSubscriber(h *hold) (cause, advice string) {
	const stuck = "Look at the client. A larger window or buffer would only hold more for it."
	isStuck := h.clients.offered > 0 && !h.moving
	switch {
	case h.waiting == 0:
		return meanings[h.Limit], briefAdvice
	case h.Limit == limit.SlowReader && isStuck:
		return "The subscriber has stopped reading its socket.", stuck
	case h.Limit == limit.SlowReader:
		return meanings[h.Limit], `Look at the client and its link. If only fresh readings matter to it, set to_client.qos0 = "drop".`
	case isStuck:
		return "The subscriber has stopped acknowledging messages.", stuck
	case h.Limit == limit.Window:
		return "The subscriber acknowledges more slowly than messages come.",
			"Speed it up, or give it backpressure. A larger to_client.window helps only if it is far away and otherwise idle."
	}
	return meanings[h.Limit], ""
}

func explainWithAnsweringBroker(h *hold, b *adminapi.BrokerHealth, limits []stats.SharedLimit) (cause, advice string) {
	cause = meanings[h.Limit]
	switch h.Limit {
	case limit.SlowReader:
		return "The broker is not reading as fast as these clients send.", "Look at the broker's load and the link to it, and at who sends the most bytes."
	case limit.Identifier:
		return cause, "The message goes on once the earlier one is answered. If this lasts, look at the client's library."
	case limit.Window:
		if h.clients.offered > 0 && !h.moving {
			return "The broker leaves these clients' messages unanswered.", "Look in the broker's log: it may be denying their topics."
		}
		if shared := bindingWindow(b, limits); shared.Waiting > 0 {
			return cause, "The broker's shared window is full as well, so a larger window for these clients would not help."
		}
		if h.windowGrows {
			return cause, fmt.Sprintf("The broker keeps up. The window grows by itself for QoS 1, as far as the broker's Receive Maximum, "+
				"and stays at %d for QoS 2. If these clients should go faster, raise that at the broker, or set to_broker.window.", policy.FirstBrokerWindow)
		}
		return cause, "The broker keeps up. If these clients should go faster, raise to_broker.window, or remove it so that the window grows by itself."
	case limit.SharedWindow:
		return explainSharedWindow(bindingWindow(b, limits))
	case limit.MaxConnecting:
		return cause, "Clients are let in as fast as the broker accepts them. If some are refused as connect_rate, raise connect_wait."
	}
	return cause, ""
}

func explainSharedWindow(l stats.SharedLimit) (cause, advice string) {
	current := figure.ForSetting(l.Setting, l.Current)
	configured := figure.ForSetting(l.Setting, l.Configured)
	switch {
	case l.Adapted:
		return fmt.Sprintf("The shared window has adapted to %s, under its ceiling of %s. The broker sets the pace.", current, configured),
			"A higher ceiling would change nothing. Look at who sends the most, or give the broker more capacity."
	case l.Current < l.Configured:
		return fmt.Sprintf("This replica's share of %s is full: %s of %s.", l.Setting, current, configured),
			"Shares follow the load. If every replica is full and the broker has room, raise " + l.Setting + "."
	}
	return fmt.Sprintf("The shared window is at its ceiling, %s = %s.", l.Setting, configured),
		"If the broker has room for more, raise " + l.Setting + "."
}

// bindingWindow returns an address's max_inflight, or its max_inflight_bytes if that is what connections wait for.
func bindingWindow(b *adminapi.BrokerHealth, limits []stats.SharedLimit) (binding stats.SharedLimit) {
	for _, l := range limits {
		isOfBroker := l.Name == b.Upstream && l.Address == b.Address
		if isOfBroker && (l.Setting == "max_inflight" || l.Waiting > 0) {
			binding = l
		}
	}
	return binding
}

// worstBroker returns the least well of the brokers that the held clients use. If that is not known, any may be meant.
// An address that is down has no clients, so it is chosen only if there is no other.
func worstBroker(h *hold, brokers []adminapi.BrokerHealth) *adminapi.BrokerHealth {
	worst := new(adminapi.BrokerHealth)
	isKnown := len(h.addresses) > 0 && !h.addresses[""]
	for i := range brokers {
		b := &brokers[i]
		isMeant := h.addresses[b.Address] || !isKnown
		if isMeant && (worst.Address == "" || suspicion(b) > suspicion(worst)) {
			worst = b
		}
	}
	return worst
}

// suspicion is how long a broker keeps its clients waiting, in seconds.
func suspicion(b *adminapi.BrokerHealth) float64 {
	if !b.IsReachable() {
		return -1
	}
	return max(b.SilentSeconds, medianAck(b))
}

func medianAck(b *adminapi.BrokerHealth) float64 {
	if b.AckTime == nil {
		return 0
	}
	return b.AckTime.MedianSeconds
}
