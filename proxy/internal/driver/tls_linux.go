package driver

import (
	"errors"
	"io"
	"net"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/tlsconn"
	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	// sealSize is how much is encrypted at a time, which bounds the workspace.
	sealSize = 256 << 10
	// maxReplies is how many bytes of replies to key updates may wait for a peer that does not read.
	maxReplies = 16 << 10
	// costlyRead is the size of a read from a peer that sends mostly key updates, each of which costs a key derivation.
	costlyRead = 4 << 10
)

var errKeyUpdates = errors.New("TLS: it asks for key updates and does not read the answers")

// secure is the TLS of a socket.
type secure struct {
	*tlsconn.Conn
	replies  int32 // bytes that TLS itself has added to the unsent output
	costly   bool  // most of what it has lately sent was not data
	started  bool  // what the handshake read ahead has been opened
	notified bool  // close_notify has been written
}

// takeOver makes a socket of a connection that is TCP, or TLS directly over it. If it fails, that connection is as it was.
func (c *conn) takeOver(side turn.Side, from net.Conn) (*socket, error) {
	encrypted, isTLS := from.(*tlsconn.Conn)
	if isTLS {
		from = bare(encrypted)
	}
	fd, err := detach(from)
	if err != nil {
		return nil, err
	}
	s := &socket{conn: c, fd: int32(fd), endState: endState{side: side}}
	if isTLS {
		encrypted.Unblock(&c.loop.workspace)
		s.secure = &secure{Conn: encrypted}
		s.readable = true
	}
	return s, nil
}

// noteYield compares a read with the data that it held. A read may end anywhere in a record, so only a large one is judged to be costly.
func (s *secure) noteYield(records, plain int) {
	switch {
	case plain >= records/8:
		s.costly = false
	case records > 2*tlsconn.MaxRecord:
		s.costly = true
	}
}

// readSize is the most to read at once, so that the socket does not hold up the others.
func (s *socket) readSize() int {
	if s.secure != nil && s.secure.costly {
		return costlyRead
	}
	return readSize
}

// holdsReadAhead reports whether there may be input though the socket has none.
func (s *socket) holdsReadAhead() bool { return s.secure != nil && !s.secure.started }

// receiveRecords hands the handler what some records hold, and then the end if they hold that too.
func (s *socket) receiveRecords(records []byte) {
	s.secure.started = true
	plain, reply, err := s.secure.Open(records)
	s.secure.noteYield(len(records), len(plain))
	if len(s.unsent) == 0 {
		s.secure.replies = 0
	}
	s.secure.replies += int32(len(reply))
	s.writeRaw(reply)
	if err == nil && s.secure.replies > maxReplies {
		err = errKeyUpdates
	}
	s.eof = err != nil
	s.reportFailure()
	if len(plain) > 0 && !s.closing() {
		s.conn.receive(s.side, plain)
	}
	switch {
	case s.closing():
	case err == nil:
		s.queueIfReady() // there may have been no event to do so
	case errors.Is(err, io.EOF):
		s.conn.eof(s.side, nil)
	default:
		s.conn.eof(s.side, err)
	}
}

// writeRecords encrypts and writes. Once TLS has failed nothing more can be written, which the handler is told of.
func (s *socket) writeRecords(plain []byte) {
	for len(plain) > 0 && !s.shut {
		n := min(len(plain), sealSize)
		records, err := s.secure.Seal(plain[:n])
		if err != nil {
			s.fail(brokenPipe)
			return
		}
		s.writeRaw(records)
		plain = plain[n:]
	}
}

// notifyClose writes close_notify, once, if the socket has TLS.
func (s *socket) notifyClose() {
	if s.secure != nil && !s.secure.notified && !s.shut {
		s.secure.notified = true
		s.writeRaw(s.secure.CloseNotify())
	}
}
