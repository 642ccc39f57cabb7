package driver

import (
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	hangUps    = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR
	brokenPipe = unix.EPIPE
)

// socket is one side of a conn. It is polled by edge, so that to stop and start reading costs no system call.
type socket struct {
	conn    *conn
	secure  *secure // nil without TLS
	unsent  []byte
	closeAt time.Duration // when to stop waiting, once it is closing
	failure unix.Errno    // of a write, and not yet reported
	fd      int32         // negative once closed
	endState

	readable   bool // it may have input; only a read shows that it has none
	writable   bool // there is unsent output, and room for some
	hungUp     bool // the peer has closed, so reads go on after a short one until they find the end
	queued     bool // it is in loop.ready
	eof        bool
	endFollows bool // during a write: the half-close comes next, and may share a segment with it
	shut       bool // it is half-closed or broken, so nothing more is written
}

func (s *socket) start() error {
	l := s.conn.loop
	fd := int(s.fd)
	interest := unix.EpollEvent{Fd: s.fd, Events: unix.EPOLLIN | unix.EPOLLOUT | hangUps | unix.EPOLLET}
	errno := watch(l.epoll, &interest)
	if errno != 0 {
		s.discard()
		return os.NewSyscallError("epoll_ctl", errno)
	}
	if fd >= len(l.sockets) {
		l.sockets = append(l.sockets, make([]*socket, fd+1-len(l.sockets))...)
	}
	l.sockets[fd] = s
	return nil
}

func (s *socket) discard() { closeSocket(s.fd) }

func (s *socket) measure(t *turn.Turn) {
	t.Unsent[s.side] = len(s.unsent)
	t.HungUp[s.side] = s.hungUp
}

// noteEvents records what epoll has reported, as it reports each change only once.
func (s *socket) noteEvents(events uint32) {
	if events&hangUps != 0 && !s.hungUp {
		s.hungUp = true
		if s.paused(s.conn.wants) {
			s.conn.Wake() // no read will tell the handler, so a Tick does
		}
	}
	s.readable = s.readable || events&(unix.EPOLLIN|hangUps) != 0
	s.writable = len(s.unsent) > 0 && (s.writable || events&(unix.EPOLLOUT|hangUps) != 0)
	s.queueIfReady()
}

func (s *socket) wantsRead() bool {
	ended := s.eof || s.fd < 0
	return s.readable && !ended && !s.paused(s.conn.wants)
}

func (s *socket) queueIfReady() {
	if !s.queued && (s.wantsRead() || s.writable) {
		s.queued = true
		s.conn.loop.ready = append(s.conn.loop.ready, s)
	}
}

// serve makes at most one write and one read, so that a busy socket does not hold up the others.
func (s *socket) serve() {
	c := s.conn
	if s.writable && s.fd >= 0 {
		s.flush()
	}
	if s.wantsRead() {
		s.read()
	}
	if s.closing() {
		s.queueIfReady()
		c.finishIfIdle()
	}
}

func (s *socket) read() {
	c := s.conn
	buffer := c.loop.input
	if !s.closing() {
		buffer = buffer[:min(s.readSize(), c.handler.room(s.side))]
		if len(buffer) == 0 {
			c.tick() // the handler has no room, and needs an event to say that it wants no reads
			return
		}
	}
	n, errno := receive(s.fd, buffer)
	switch {
	case errno == unix.EAGAIN:
		s.readable = false
		n = 0
		if !s.holdsReadAhead() || s.closing() {
			return
		}
	case errno == 0 && n > 0:
		s.readable = n == len(buffer) || s.hungUp
	default:
		s.eof = true
	}
	switch {
	case s.closing():
		if s.progressExtendsClose() {
			s.resetCloseTimer(c.loop.now())
		}
		s.advanceEnd()
	case !s.eof && s.secure != nil:
		s.receiveRecords(buffer[:n])
	case !s.eof:
		c.receive(s.side, buffer[:n])
	case s.holdsReadAhead(): // that comes before the end, which the next read finds again
		s.eof = false
		s.receiveRecords(nil)
	case errno == 0:
		c.eof(s.side, nil)
	default:
		c.eof(s.side, errno)
	}
}

func (s *socket) write(b []byte) {
	if s.secure != nil {
		s.writeRecords(b)
	} else {
		s.writeRaw(b)
	}
}

// writeRaw sends what the socket takes at once, and keeps a copy of the rest.
func (s *socket) writeRaw(b []byte) {
	if len(b) > 0 && len(s.unsent) == 0 && !s.shut {
		n := s.send(b)
		b = b[n:]
	}
	if len(b) > 0 && !s.shut {
		s.unsent = append(s.unsent, b...)
	}
}

// send returns how much the socket took. After a failure it takes nothing more.
func (s *socket) send(b []byte) int {
	n, errno := send(s.fd, b, s.endFollows)
	switch errno {
	case 0:
		return n
	case unix.EAGAIN:
	default:
		s.fail(errno)
	}
	return 0
}

func (s *socket) fail(errno unix.Errno) {
	s.failure = errno
	s.shut = true
	s.unsent = nil
}

func (s *socket) flush() {
	s.writable = false
	if len(s.unsent) == 0 {
		return
	}
	n := s.send(s.unsent)
	s.unsent = s.unsent[n:]
	if len(s.unsent) == 0 {
		s.unsent = nil
	}
	if n > 0 && s.progressExtendsClose() {
		s.resetCloseTimer(s.conn.loop.now())
	}
	s.advanceEnd()
	if n > 0 && !s.closing() {
		s.conn.tick()
	}
	s.reportFailure()
}

// reportFailure tells the handler of a failed write. It must come before any other event, in which
// the handler would see nothing unsent and conclude that the discarded output was written.
func (s *socket) reportFailure() {
	if err := s.failure; err != 0 && !s.closing() {
		s.failure = 0
		s.conn.writeFailed(s.side, err)
	}
}

func (s *socket) advanceEnd() {
	if s.end == turn.Stay || s.fd < 0 {
		return
	}
	s.notifyClose()
	if len(s.unsent) > 0 {
		return
	}
	// A TLS peer still has its close_notify to send, and a reset is a poor answer to that.
	finished := s.end == turn.Finish && s.secure == nil
	if finished || (s.closing() && s.eof) {
		s.close()
	} else if !s.shut {
		shutdown(s.fd)
		s.shut = true
		if s.closing() {
			s.resetCloseTimer(s.conn.loop.now())
		}
	}
}

func (s *socket) beginClose(now time.Duration) { s.resetCloseTimer(now) }

func (s *socket) resetCloseTimer(now time.Duration) {
	s.closeAt = now + closeTimeout(len(s.unsent))
	s.conn.setTimer(s.closeAt)
}

func (s *socket) abort() {
	if s.secure != nil && len(s.unsent) > 0 {
		s.secure.notified = true // it could not follow half a record
	}
	s.unsent = nil
	s.advanceEnd()
}

func (s *socket) close() {
	s.conn.loop.sockets[s.fd] = nil
	closeSocket(s.fd)
	s.fd = -1
	s.unsent = nil
	s.writable = false
	s.conn.forget(s)
}
