package intake

import (
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/session/flow"
	"github.com/mqtt-sluice/sluice/proxy/internal/session/memory"
	"github.com/mqtt-sluice/sluice/proxy/internal/shield/backpressure"
)

// The sizes and times by which the intake decides. The pool's shares, which change with the memory in use, are in
// package memory, and the buffer of each direction is a setting.
const (
	// Gathering a packet.
	maxConnect    = 256 << 10                 // the largest packet of a handshake, and the least room for a client that has an AUTH to send
	largeMessage  = 64 << 10                  // a larger message streams to a client, and this much may be gathered within the share
	leastPayload  = backpressure.KnownPayload // this much of a payload must have come to tell it from others, and from an envelope
	smallestClass = 8                         // the smallest buffer for a half-read packet has 2^8 bytes
	largestClass  = 20                        // the largest that is used again has 2^20

	// Reading.
	parseSlack     = 128 << 10           // a read is parsed this far beyond the buffer, to find a ping or a SUBSCRIBE just behind it
	readOnSize     = 12 << 20            // a sender that owes an ack is read this far beyond its buffer
	loanReadSize   = flow.SocketSlack    // a sender that has a loan may be read in pieces of this size, however short memory is
	maxOwnAnswers  = flow.SocketSlack    // a peer is not read while this much of sluice's own answers waits for its socket
	maxRequests    = readOnSize          // nor while its unanswered requests cost more than this
	maxTableGrowth = flow.TableAllowance // nor a client whose tables have grown by more than this since memory was spent

	// Stalls.
	stalledMemory = 4 * memory.Allowance // a stalled flow must hold more than this to be worth closing, and can on its allowance
	leastProgress = 16 << 10             // less than this does not count as progress, or a trickle could hold memory for ever
	stuckTime     = time.Second          // a flow that has got nowhere for this long is stuck

	// The ends of a connection.
	backlogTime = time.Second     // it may take this much reading to get through what a client sent before its CONNACK
	hangUpTime  = 5 * time.Second // a broker that has closed is given up if it is still not read after this long
)
