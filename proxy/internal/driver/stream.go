package driver

import (
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/mqtt-sluice/sluice/proxy/internal/driver/turn"
)

const (
	// A blocked read needs a buffer, so a quiet stream has a small one, and borrows a large one while it is busy.
	quietRead = 512
	busyRead  = 32 << 10
	// A reader waits up to catchUpTime for a writer that is catchUpSize behind. Otherwise the handler could not
	// tell a writer that has not run yet from a peer that does not read.
	catchUpSize = 16 << 10
	catchUpTime = 50 * time.Millisecond
	// abortTime is how long an aborted stream may still write. A blocking write has no other way to try just once.
	abortTime = 50 * time.Millisecond
	// watchTime is how often a socket that is not being read is asked whether its peer has closed.
	watchTime = 250 * time.Millisecond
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
	watch  *time.Timer // runs while the reader is paused
	endState

	wrote   chan struct{} // closed after the next write, for a reader that waits for it
	stalled bool          // a reader has already waited for the write that is under way
	writing bool          // the writer is running
	eof     bool
	hungUp  bool // the peer has closed, which was seen while it was not being read
	shut    bool // it is half-closed or broken, so nothing more is written
	closed  bool
}

func newStream(p *pair, side turn.Side, conn net.Conn) *stream {
	return &stream{pair: p, conn: conn, endState: endState{side: side}}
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

func (s *stream) start() error {
	s.pair.driver.running.Go(s.readAll)
	return nil
}

func (s *stream) discard() { _ = bare(s.conn).Close() }

func (s *stream) measure(t *turn.Turn) {
	t.Unsent[s.side] = s.unsent
	t.HungUp[s.side] = s.hungUp
}

// hasEvents reports whether the stream is still its side's socket, of which the handler is told.
func (s *stream) hasEvents() bool { return s.pair.sides[s.side] == s }

func (s *stream) readAll() {
	p := s.pair
	quiet := make([]byte, quietRead)
	var busy *[busyRead]byte
	p.mu.Lock()
	defer p.mu.Unlock()
	for !s.eof {
		if busy != nil && s.paused(p.wants) { // thousands of paused readers would each keep one
			p.driver.inputs.Put(busy)
			busy = nil
		}
		room := s.awaitRoom()
		if s.closed {
			return
		}
		buffer := quiet
		if busy != nil {
			buffer = busy[:]
		}
		buffer = buffer[:min(len(buffer), room)]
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

// awaitRoom waits until the side is to be read, and returns how many bytes to read at most.
func (s *stream) awaitRoom() int {
	p := s.pair
	for !s.closing() && !s.closed {
		if s.paused(p.wants) {
			s.startWatch()
			p.resumed.Wait()
			continue
		}
		if other := p.sides[s.side.Other()]; other != nil && other.writerIsBehind() {
			other.awaitWrite()
			continue
		}
		if room := p.handler.room(s.side); room > 0 {
			return room
		}
		p.tick() // the handler has no room, and needs an event to say that it wants no reads
	}
	return busyRead
}

// startWatch looks for a close that lies behind bytes which are not being read, whatever the transport above the socket.
func (s *stream) startWatch() {
	if s.watch == nil && !s.hungUp {
		s.watch = time.AfterFunc(watchTime, func() { s.pair.enqueue(s.checkHangUp) })
	}
}

func (s *stream) checkHangUp() {
	s.watch = nil
	if s.closed || s.closing() {
		return
	}
	s.hungUp = peerHasClosed(bare(s.conn))
	if s.hungUp {
		s.pair.tick()
	} else if s.paused(s.pair.wants) {
		s.startWatch()
	}
}

func (s *stream) writerIsBehind() bool { return s.unsent >= catchUpSize && !s.stalled }

// awaitWrite releases the pair's lock until the stream's next write returns, or for catchUpTime.
func (s *stream) awaitWrite() {
	wrote := make(chan struct{})
	s.wrote = wrote
	s.stalled = true
	s.pair.mu.Unlock()
	defer s.pair.mu.Lock()
	select {
	case <-wrote:
	case <-time.After(catchUpTime):
	}
}

func (s *stream) deliver(data []byte, err error) {
	p := s.pair
	if s.progressExtendsClose() && !s.closed {
		s.resetCloseTimer()
	}
	if len(data) > 0 && s.hasEvents() {
		p.receive(s.side, data)
	}
	s.eof = err != nil
	if s.eof && s.hasEvents() {
		if errors.Is(err, io.EOF) {
			err = nil
		}
		p.eof(s.side, err)
	}
}

// write queues output for the writer. It takes over b, which goes back to the driver's pool.
func (s *stream) write(b *[]byte) {
	s.unsent += len(*b)
	if s.output == nil {
		s.output = b
	} else {
		*s.output = append(*s.output, *b...)
		s.pair.driver.recycleOutput(b)
	}
	s.startWriter()
}

func (d *Driver) recycleOutput(b *[]byte) {
	if cap(*b) <= pooledOutput {
		d.outputs.Put(b)
	}
}

// advanceEnd leaves the work to the writer, because a half-close may block.
func (s *stream) advanceEnd() { s.startWriter() }

func (s *stream) startWriter() {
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
			p.driver.recycleOutput(b)
			continue
		}
		s.shut = true
		if half, ok := s.conn.(interface{ CloseWrite() error }); ok {
			p.mu.Unlock()
			_ = half.CloseWrite() // a failure shows in the next read
			p.mu.Lock()
		}
		if s.closing() && !s.closed {
			s.resetCloseTimer()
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
		s.stalled = false
		if s.wrote != nil {
			close(s.wrote)
			s.wrote = nil
		}
		s.unsent -= len(piece)
		if err != nil {
			s.output = nil
			s.unsent = 0
			s.shut = true
		}
		switch {
		case s.hasEvents() && err != nil:
			p.writeFailed(s.side, err)
		case s.hasEvents():
			p.tick()
		case s.progressExtendsClose() && !s.closed:
			s.resetCloseTimer()
		}
		if err != nil {
			return
		}
	}
}

func (s *stream) abort() { _ = bare(s.conn).SetWriteDeadline(time.Now().Add(abortTime)) }

func (s *stream) beginClose(time.Duration) {
	s.resetCloseTimer()
	s.pair.resumed.Broadcast() // a paused reader must go on, to see the peer close
}

func (s *stream) resetCloseTimer() {
	limit := closeTimeout(s.unsent)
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
	s.closed = true
	s.shut = true
	s.output = nil
	if s.timer != nil {
		s.timer.Stop()
	}
	_ = bare(s.conn).Close()
	p.forget(s)
	p.resumed.Broadcast()
	p.finishIfIdle()
}
