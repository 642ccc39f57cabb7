// Package rawconn accepts and dials TCP sockets without handing them to the runtime's poller. Most go straight to an event loop,
// and to enter the poller and leave it again would take as many system calls as all the rest of a connect.
// A socket that is read or written as a net.Conn joins the poller then. Outside Linux the package only calls net.
package rawconn
