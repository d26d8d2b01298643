// Package optimizer chooses what to contract next. It does no I/O and has no clock of its own.
package optimizer

import (
	"fmt"
	"strings"
)

// Key identifies an item.
type Key int64

// Policy orders the items that could be contracted. It is not safe for concurrent use.
// Times are the caller's, in any unit that only grows.
type Policy interface {
	// Admit adds an item of the given size, last used at the given time. Items may arrive in any order of time.
	// Admitting an item that is already there does nothing.
	Admit(key Key, size, used int64)
	// Touch records a use. It ignores an item that is not there.
	Touch(key Key, used int64)
	// Remove withdraws an item, if it is there.
	Remove(key Key)
	// Evict removes and returns the item to contract next. It reports false when there is none.
	Evict() (Key, bool)
}

// New returns an empty policy by name, in any letter case.
func New(name string) (Policy, error) {
	if strings.EqualFold(name, "lru") {
		return newLRU(), nil
	}
	return nil, fmt.Errorf("%q is not a policy of this version; use lru", name)
}
