package driver

import (
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/turn"
)

const (
	// A blocked read needs a buffer, so a quiet stream has a small one, and borrows a large one while it is busy.
	quietRead = 512
	busyRead  = 32 << 10
	// A reader waits up to catchUpTime for a writer that is catchUpSize behind. Output that has merely
	// not been tried yet would otherwise pass for a peer that does not read.
	catchUpSize = 16 << 10
	catchUpTime = 50 * time.Millisecond
	// abortTime stands for one attempt to write.
	abortTime = 50 * time.Millisecond
	// pooledOutput is the largest output buffer that is used again.
	pooledOutput = 128 << 10
)

// stream is one side of a pair. The pair's lock guards it.
type stream struct {
	pair   *pair
	conn   net.Conn
	output *[]byte // not yet given to the writer
	unsent int
	timer  *time.Timer
	side   turn.Side
	end    turn.End

	wrote   chan struct{} // for a reader that waits
	stalled bool          // a reader has waited for this write in vain
	writing bool
	eof     bool
	shut    bool // or broken: nothing more is written
	closed  bool
}

// bare returns the TCP connection under any TLS and WebSocket. Closing it never blocks.
func bare(conn net.Conn) net.Conn {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = wrapper.NetConn()
	}
}

func (s *stream) closing() bool { return s.end >= turn.Close }

func (s *stream) readAll() {
	p, quiet := s.pair, make([]byte, quietRead)
	var busy *[busyRead]byte
	p.mu.Lock()
	defer p.mu.Unlock()
	for !s.eof {
		buffer := quiet
		if busy != nil {
			buffer = busy[:]
		}
		if buffer = buffer[:min(len(buffer), s.awaitRoom())]; s.closed {
			return
		}
		p.mu.Unlock()
		n, err := s.conn.Read(buffer)
		p.mu.Lock()
		s.deliver(buffer[:n], err)
		if n >= quietRead && busy == nil {
			busy = p.driver.inputs.Get().(*[busyRead]byte)
		} else if n < quietRead && busy != nil {
			p.driver.inputs.Put(busy)
			busy = nil
		}
	}
	s.closeIfDone()
}

// awaitRoom waits until the side is to be read, and returns for how much.
func (s *stream) awaitRoom() int {
	for p := s.pair; !s.closing() && !s.closed; {
		if !p.wants.Read[s.side] {
			p.resumed.Wait()
		} else if w := p.sides[s.side.Other()]; w != nil && w.unsent >= catchUpSize && !w.stalled {
			w.catchUp()
		} else if room := p.handler.room(s.side); room > 0 {
			return room
		} else {
			p.event(p.handler.Tick)
		}
	}
	return busyRead
}

func (s *stream) catchUp() {
	wrote := make(chan struct{})
	s.wrote, s.stalled = wrote, true
	s.pair.mu.Unlock()
	defer s.pair.mu.Lock()
	select {
	case <-wrote:
	case <-time.After(catchUpTime):
	}
}

func (s *stream) deliver(data []byte, err error) {
	p := s.pair
	if s.closing() && s.side == turn.Broker && !s.closed {
		s.giveTime()
	}
	if len(data) > 0 && p.sides[s.side] == s {
		p.event(func(t *turn.Turn) { p.handler.Receive(t, s.side, data) })
	}
	if s.eof = err != nil; s.eof && p.sides[s.side] == s {
		if errors.Is(err, io.EOF) {
			err = nil
		}
		p.event(func(t *turn.Turn) { p.handler.EOF(t, s.side, err) })
	}
}

// write takes over a buffer of the driver's.
func (s *stream) write(b *[]byte) {
	if s.unsent += len(*b); s.output == nil {
		s.output = b
	} else {
		*s.output = append(*s.output, *b...)
		s.pair.driver.takeBack(b)
	}
	s.employ()
}

func (d *Driver) takeBack(b *[]byte) {
	if cap(*b) <= pooledOutput {
		d.outputs.Put(b)
	}
}

func (s *stream) employ() {
	if !s.writing {
		s.writing = true
		s.pair.driver.running.Go(s.writeAll)
	}
}

// writeAll writes until nothing is left, and half-closes if that has been asked for.
func (s *stream) writeAll() {
	p := s.pair
	p.mu.Lock()
	defer p.mu.Unlock()
	for !s.shut && (s.output != nil || s.end != turn.Stay) {
		if b := s.output; b != nil {
			s.output = nil
			s.send(*b)
			p.driver.takeBack(b)
			continue
		}
		s.shut = true
		if half, ok := s.conn.(interface{ CloseWrite() error }); ok {
			p.mu.Unlock()
			_ = half.CloseWrite() // a failure shows in the next read
			p.mu.Lock()
		}
		if s.closing() && !s.closed {
			s.giveTime()
		}
	}
	s.writing = false
	s.closeIfDone()
}

// send writes a piece at a time, so that the handler sees a slow peer make progress.
func (s *stream) send(b []byte) {
	p := s.pair
	for piece := range slices.Chunk(b, pooledOutput) {
		p.mu.Unlock()
		_, err := s.conn.Write(piece)
		p.mu.Lock()
		if s.stalled = false; s.wrote != nil {
			close(s.wrote)
			s.wrote = nil
		}
		if s.unsent -= len(piece); err != nil {
			s.output, s.unsent, s.shut = nil, 0, true
		}
		switch live := p.sides[s.side] == s; {
		case live && err != nil:
			p.event(func(t *turn.Turn) { p.handler.WriteFailed(t, s.side, err) })
		case live:
			p.event(p.handler.Tick)
		case s.side == turn.Broker && !s.closed:
			s.giveTime()
		}
		if err != nil {
			return
		}
	}
}

func (s *stream) abort() { _ = bare(s.conn).SetWriteDeadline(time.Now().Add(abortTime)) }

func (s *stream) giveTime() {
	limit := lingerTime
	if s.unsent > 0 {
		limit = writeTime
	}
	if s.timer == nil {
		s.timer = time.AfterFunc(limit, func() { s.pair.enqueue(s.close) })
	}
	s.timer.Reset(limit)
}

func (s *stream) closeIfDone() {
	if s.closing() && s.eof && !s.writing {
		s.close()
	}
}

func (s *stream) close() {
	p := s.pair
	if s.closed {
		return
	}
	if s.closed, s.shut, s.output = true, true, nil; s.timer != nil {
		s.timer.Stop()
	}
	_ = bare(s.conn).Close()
	if p.sides[s.side] == s {
		p.sides[s.side] = nil
	}
	p.closing = slices.DeleteFunc(p.closing, func(o *stream) bool { return o == s })
	p.resumed.Broadcast()
	p.finishIfIdle()
}
