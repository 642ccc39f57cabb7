package rawconn

import (
	"errors"
	"syscall"
)

// Control calls f with a socket's descriptor, which stays open until f returns. It fails if the socket is closed.
func Control(socket syscall.Conn, f func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	var result error
	err = raw.Control(func(fd uintptr) { result = f(int(fd)) })
	return errors.Join(err, result)
}
