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
	lines chan []byte // a nil line stops the goroutine; the channel stays open, so that a late Write cannot panic
	done  chan struct{}
}

func newLogWriter(out io.Writer) *logWriter {
	w := &logWriter{lines: make(chan []byte, logBacklog), done: make(chan struct{})}
	go func() {
		defer close(w.done)
		for line := range w.lines {
			if line == nil {
				return
			}
			_, _ = out.Write(line) // a failure to log cannot be logged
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

// close waits for the backlog to be written, but no longer than logFlushTime.
func (w *logWriter) close() {
	w.offer(nil)
	select {
	case <-w.done:
	case <-time.After(logFlushTime):
	}
}
