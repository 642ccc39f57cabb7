package main

import (
	"bytes"
	"io"
	"time"
)

const (
	logBacklog   = 4096 // lines
	logFlushTime = 250 * time.Millisecond
)

// logWriter keeps a log that nobody reads from stalling an event loop. Lines beyond its backlog are dropped.
type logWriter struct {
	lines chan []byte // nil ends it
	done  chan struct{}
}

func newLogWriter(out io.Writer) *logWriter {
	w := &logWriter{make(chan []byte, logBacklog), make(chan struct{})}
	go func() {
		defer close(w.done)
		for line := <-w.lines; line != nil; line = <-w.lines {
			_, _ = out.Write(line) // there is nowhere to say so
		}
	}()
	return w
}

func (w *logWriter) Write(line []byte) (int, error) {
	if len(line) > 0 {
		w.offer(bytes.Clone(line))
	}
	return len(line), nil
}

func (w *logWriter) offer(line []byte) {
	select {
	case w.lines <- line:
	default:
	}
}

func (w *logWriter) close() {
	w.offer(nil)
	select {
	case <-w.done:
	case <-time.After(logFlushTime):
	}
}
