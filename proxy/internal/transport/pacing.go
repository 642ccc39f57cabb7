package transport

import (
	"net"
	"os"
)

// pacedConn lets no more TLS handshakes compute their answer to the ClientHello at once than there are cores. Thousands that
// were all ready to run would stand before the goroutines of established connections, and would all finish late.
// The later steps of a handshake do not queue, so that one which has begun is soon done.
type pacedConn struct {
	net.Conn
	cores     chan struct{} // nil once the answer is made
	cancelled <-chan struct{}
	computing bool
}

func (p *pacedConn) Read(b []byte) (int, error) {
	p.leaveCore()
	n, err := p.Conn.Read(b)
	if p.cores == nil || err != nil {
		return n, err
	}
	select {
	case p.cores <- struct{}{}:
		p.computing = true
		return n, nil
	case <-p.cancelled:
		return 0, os.ErrDeadlineExceeded
	}
}

func (p *pacedConn) Write(b []byte) (int, error) {
	p.finish()
	return p.Conn.Write(b)
}

func (p *pacedConn) leaveCore() {
	if p.computing {
		p.computing = false
		<-p.cores
	}
}

// finish ends the pacing. After the handshake it changes nothing, so reads and writes may then run side by side.
func (p *pacedConn) finish() {
	if p.cores != nil {
		p.leaveCore()
		p.cores = nil
		p.cancelled = nil
	}
}

// NetConn returns the connection underneath.
func (p *pacedConn) NetConn() net.Conn { return p.Conn }
