package session_test

import (
	"testing"
	"unsafe"

	"github.com/mqtt-sluice/sluice/proxy/internal/session"
)

func TestAnIdleSessionFitsInAKibibyte(t *testing.T) {
	const allocationHeader = 8 // which the runtime adds to an object of this size that has pointers
	if size := unsafe.Sizeof(session.Session{}) + allocationHeader; size > 1024 {
		t.Errorf("a session takes %d bytes", size)
	}
}
