// Package wake has the ways in which background work waits, and is woken.
package wake

import (
	"context"
	"time"
)

// Signal wakes whoever waits on c, or next does. c has room for one, and signals that come meanwhile count as one.
func Signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Sleep waits for d, or for a signal on early, which may be nil. It reports false if ctx has ended.
func Sleep(ctx context.Context, d time.Duration, early <-chan struct{}) bool {
	if d > 0 {
		select {
		case <-ctx.Done():
		case <-early:
		case <-time.After(d):
		}
	}
	return ctx.Err() == nil
}

// Closed reports whether c, on which nothing is sent, has been closed.
func Closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
