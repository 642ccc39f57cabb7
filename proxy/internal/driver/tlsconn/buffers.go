package tlsconn

import (
	"bytes"
	"crypto/tls"
	"reflect"
	"unsafe"
)

// A tls.Conn keeps its input buffers at the largest size that they have ever had, which is most of what an idle connection
// costs, and it has no method to free them. So they are reached as private fields, by name and type. Should a release of Go
// change those, none is touched: connections then work as before and cost more memory, and a test fails to say so.

// layout is where a tls.Conn has its buffers. found is false if it does not have them all.
var layout = func() (l struct {
	records, plain, handshake uintptr
	found                     bool
}) {
	l.found = true
	offset := func(name string, want reflect.Type) uintptr {
		field, ok := reflect.TypeFor[tls.Conn]().FieldByName(name)
		l.found = l.found && ok && field.Type == want
		return field.Offset
	}
	l.records = offset("rawInput", reflect.TypeFor[bytes.Buffer]())
	l.plain = offset("input", reflect.TypeFor[bytes.Reader]())
	l.handshake = offset("hand", reflect.TypeFor[bytes.Buffer]())
	return l
}()

// lentSize has room for several records, so that crypto/tls need not grow the buffer.
const lentSize = 64 << 10

// buffers is one connection's input buffers. They are all nil if they cannot be reached.
type buffers struct {
	records, handshake *bytes.Buffer
	plain              *bytes.Reader // it points into the array of records
}

func buffersOf(c *tls.Conn) buffers {
	if !layout.found {
		return buffers{}
	}
	base := unsafe.Pointer(c)
	return buffers{
		records:   (*bytes.Buffer)(unsafe.Add(base, layout.records)),
		plain:     (*bytes.Reader)(unsafe.Add(base, layout.plain)),
		handshake: (*bytes.Buffer)(unsafe.Add(base, layout.handshake)),
	}
}

// lend gives the connection the workspace's buffer, unless its own holds a part of a record. It reports whether it did.
func (b buffers) lend(w *Workspace) bool {
	if b.records == nil || b.mayHoldRecord() {
		return false
	}
	if w.lent == nil {
		w.lent = make([]byte, 0, lentSize)
	}
	*b.records = *bytes.NewBuffer(w.lent)
	return true
}

func (b buffers) mayHoldRecord() bool {
	return b.records == nil || b.records.Len() > 0 || b.plain.Len() > 0
}

// handshakeBytes is how much there is of an unfinished handshake message, of which crypto/tls would gather up to 256 KiB.
func (b buffers) handshakeBytes() int {
	if b.handshake == nil {
		return 0
	}
	return b.handshake.Len()
}

// release leaves the connection only what it has yet to finish. All plain bytes have been read by now.
func (b buffers) release(lent bool) {
	if b.records == nil {
		return
	}
	*b.plain = bytes.Reader{}
	switch {
	case b.records.Len() == 0:
		*b.records = bytes.Buffer{}
	case lent:
		*b.records = *bytes.NewBuffer(bytes.Clone(b.records.Bytes()))
	}
	if b.handshake.Len() == 0 {
		*b.handshake = bytes.Buffer{}
	}
}
