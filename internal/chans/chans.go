// Package chans has the use of a channel that the library's loops share.
package chans

// Signal wakes whoever waits on a channel with a buffer of one. It never blocks.
func Signal(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
