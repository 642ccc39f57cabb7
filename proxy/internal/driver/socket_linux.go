package driver

import (
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const hangUps = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR

// socket is one side of a conn. It is polled by edge, so that to stop and start reading costs no system call.
type socket struct {
	conn    *conn
	unsent  []byte
	until   time.Duration // when to stop waiting, once it is closing
	failure unix.Errno    // of a write, and not yet reported
	fd      int32         // negative once closed
	side    turn.Side
	end     turn.End

	readable bool // until a read shows otherwise
	writable bool // there is unsent output, and room for some
	hungUp   bool // so a short read does not mean that nothing is left
	queued   bool
	eof      bool
	shut     bool // or broken: nothing more is written
}

func newSocket(c *conn, side turn.Side, fd int) (*socket, error) {
	l := c.loop
	err := unix.EpollCtl(l.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Fd: int32(fd), Events: unix.EPOLLIN | unix.EPOLLOUT | hangUps | unix.EPOLLET})
	if err != nil {
		_ = unix.Close(fd)
		return nil, os.NewSyscallError("epoll_ctl", err)
	}
	if fd >= len(l.sockets) {
		l.sockets = append(l.sockets, make([]*socket, fd+1-len(l.sockets))...)
	}
	l.sockets[fd] = &socket{conn: c, fd: int32(fd), side: side}
	return l.sockets[fd], nil
}

func (s *socket) notice(events uint32) {
	if events&hangUps != 0 && !s.hungUp {
		if s.hungUp = true; !s.closing() && !s.conn.wants.Read[s.side] {
			s.conn.Wake()
		}
	}
	s.readable = s.readable || events&(unix.EPOLLIN|hangUps) != 0
	s.writable = len(s.unsent) > 0 && (s.writable || events&(unix.EPOLLOUT|hangUps) != 0)
	s.queueIfReady()
}

func (s *socket) closing() bool { return s.end >= turn.Close }

func (s *socket) wantsRead() bool {
	return s.readable && !s.eof && s.fd >= 0 && (s.closing() || s.conn.wants.Read[s.side])
}

func (s *socket) queueIfReady() {
	if !s.queued && (s.wantsRead() || s.writable) {
		s.queued, s.conn.loop.ready = true, append(s.conn.loop.ready, s)
	}
}

// serve gives the socket one turn: a write and a read at most.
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
	c, buffer := s.conn, s.conn.loop.input
	if !s.closing() {
		if buffer = buffer[:min(len(buffer), c.handler.room(s.side))]; len(buffer) == 0 {
			c.tick()
			return
		}
	}
	n, errno := receive(s.fd, buffer)
	switch {
	case errno == unix.EAGAIN:
		s.readable = false
		return
	case errno == 0 && n > 0:
		s.readable = n == len(buffer) || s.hungUp
	default:
		s.eof = true
	}
	switch {
	case s.closing():
		if s.side == turn.Broker {
			s.giveTime(c.loop.now())
		}
		s.advanceEnd()
	case !s.eof:
		c.event(func(t *turn.Turn) { c.handler.Receive(t, s.side, buffer[:n]) })
	case errno == 0:
		c.event(func(t *turn.Turn) { c.handler.EOF(t, s.side, nil) })
	default:
		c.event(func(t *turn.Turn) { c.handler.EOF(t, s.side, errno) })
	}
}

func (s *socket) write(b []byte) {
	if len(s.unsent) == 0 && !s.shut {
		b = b[s.send(b):]
	}
	if len(b) > 0 && !s.shut {
		s.unsent = append(s.unsent, b...)
	}
}

// send returns how much the socket took. After a failure it takes nothing more.
func (s *socket) send(b []byte) int {
	n, errno := send(s.fd, b)
	switch errno {
	case 0:
		return n
	case unix.EAGAIN:
	default:
		s.failure, s.shut = errno, true
	}
	return 0
}

func (s *socket) flush() {
	if s.writable = false; len(s.unsent) == 0 {
		return
	}
	n := s.send(s.unsent)
	if s.unsent = s.unsent[n:]; len(s.unsent) == 0 || s.shut {
		s.unsent = nil
	}
	if s.closing() && s.side == turn.Broker && n > 0 {
		s.giveTime(s.conn.loop.now())
	}
	if s.advanceEnd(); !s.closing() && n > 0 {
		s.conn.tick()
	}
	s.reportFailure()
}

// reportFailure must come before any other event, which would take the discarded output for written.
func (s *socket) reportFailure() {
	if err := s.failure; err != 0 && !s.closing() {
		s.failure = 0
		s.conn.event(func(t *turn.Turn) { s.conn.handler.WriteFailed(t, s.side, err) })
	}
}

// advanceEnd half-closes once everything is written, and closes once the peer has.
func (s *socket) advanceEnd() {
	if s.end == turn.Stay || len(s.unsent) > 0 || s.fd < 0 {
		return
	}
	if s.closing() && s.eof {
		s.close()
	} else if !s.shut {
		_ = unix.Shutdown(int(s.fd), unix.SHUT_WR) // a failure shows in the next read
		if s.shut = true; s.closing() {
			s.giveTime(s.conn.loop.now())
		}
	}
}

func (s *socket) giveTime(now time.Duration) {
	if s.until = now + lingerTime; len(s.unsent) > 0 {
		s.until = now + writeTime
	}
	s.conn.loop.timers.by(&s.conn.timer, s.until)
}

func (s *socket) close() {
	c := s.conn
	c.loop.sockets[s.fd] = nil
	_ = unix.Close(int(s.fd))
	s.fd, s.unsent, s.writable = -1, nil, false
	c.closing = slices.DeleteFunc(c.closing, func(o *socket) bool { return o == s })
}
