// Package quota holds the arithmetic of flow control: windows, rates,
// the adaptive limit and the memory budget. It knows nothing of MQTT and reads no clock.
package quota

// Window counts credit in use against a size. It is not safe for concurrent use.
type Window struct {
	size, used int32
}

// Resize sets the size. Credit in use beyond a smaller size is not called back.
func (w *Window) Resize(size int) { w.size = int32(size) }

// Size returns the size.
func (w *Window) Size() int { return int(w.size) }

// Used returns the credit in use.
func (w *Window) Used() int { return int(w.used) }

// Free reports whether there is credit to take.
func (w *Window) Free() bool { return w.used < w.size }

// Take uses one credit.
func (w *Window) Take() { w.used++ }

// Return gives one credit back.
func (w *Window) Return() { w.used-- }
