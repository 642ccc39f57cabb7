package adminapi

// By is what the rows of a Top stand for.
type By string

// The kinds of row. Topics have no connects, and sources have nothing else.
const (
	ByTopic    By = "topic"
	ByClientID By = "client_id"
	ByUsername By = "username"
	BySource   By = "source"
)

// Rank is the figure that orders the rows of a Top.
type Rank string

// The ranks. Messages and bytes are those that clients send.
const (
	// RankAny lists the leaders in each of the other ranks, so it gives more rows than the limit. They are ordered by messages.
	RankAny            Rank = ""
	RankMessages       Rank = "messages"
	RankBytes          Rank = "bytes"
	RankConnects       Rank = "connects"
	RankDelivered      Rank = "delivered"
	RankDeliveredBytes Rank = "delivered_bytes"
)

// Has reports whether rows of this kind have the figure of a rank.
func (b By) Has(r Rank) bool {
	switch b {
	case ByTopic:
		return r != RankConnects
	case BySource:
		return r == RankConnects || r == RankAny
	}
	return true
}

// TopQuery asks for the first Limit rows.
type TopQuery struct {
	By    By
	Rank  Rank
	Limit int
}

// Top is the loudest topics, clients, usernames or sources of the last minute.
type Top struct {
	By      By       `json:"by"`
	Rank    Rank     `json:"rank,omitempty"`
	Seconds float64  `json:"seconds"` // how long a time the counts cover
	Total   Activity `json:"total"`   // of everybody, listed or not
	Rows    []TopRow `json:"rows"`
	// Prefixes are the topics summed by their first level and by their first two, under names such as "plant/#".
	Prefixes []TopRow `json:"prefixes,omitempty"`
}

// TopRow is one of the loudest. Name and Sender are a client's own text, cut short if long: escape them before showing them.
type TopRow struct {
	Name string `json:"name"` // empty for the CONNECTs that have no identifier
	Activity
	// Sender is the client that sends most of a topic's messages, if one does.
	Sender string `json:"sender,omitempty"`
}

// Activity is what was counted for one row.
type Activity struct {
	Sent      Traffic `json:"sent"`      // by clients
	Delivered Traffic `json:"delivered"` // by the broker
	Connects  int64   `json:"connects"`  // CONNECTs, accepted or not
}

// Traffic has the counts of the last minute, and the rates of the last five to ten seconds.
type Traffic struct {
	Messages          int64   `json:"messages"`
	Bytes             int64   `json:"bytes"`
	MessagesPerSecond float64 `json:"messages_per_second"`
	BytesPerSecond    float64 `json:"bytes_per_second"`
}
