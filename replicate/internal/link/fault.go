package link

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// Failure is an error as it travels.
type Failure = peerwire.Failure

var (
	// ErrStranger says that the caller is not in the callee's roster.
	ErrStranger = errors.New("it does not know this device")
	// ErrRemoved says that the callee has heard of the caller's removal.
	ErrRemoved = errors.New("this device has been removed from the group")
)

// kind returns the error that a fault stands for, or nil.
func kind(fault peerwire.Fault) error {
	return map[peerwire.Fault]error{
		peerwire.Fault_REFUSED: objstore.ErrRefused, peerwire.Fault_NOT_FOUND: objstore.ErrNotFound, peerwire.Fault_SHORT: objstore.ErrShort,
		peerwire.Fault_DAMAGED: object.ErrDamaged, peerwire.Fault_STRANGER: ErrStranger, peerwire.Fault_REMOVED: ErrRemoved,
	}[fault]
}

// Fail readies an error to travel. It passes nil through.
func Fail(err error) error {
	if err == nil {
		return nil
	}
	f := &Failure{Message: err.Error()}
	for fault := peerwire.Fault_REFUSED; fault <= peerwire.Fault_REMOVED; fault++ {
		if errors.Is(err, kind(fault)) {
			f.Fault = fault
		}
	}
	return f
}

// Refusef is an objstore.ErrRefused.
func Refusef(format string, args ...any) error { return objstore.Refusal(fmt.Errorf(format, args...)) }

// Printable makes another device's words safe for a terminal.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}

type answer struct {
	message string
	kind    error
}

func (a answer) Error() string { return a.message }
func (a answer) Unwrap() error { return a.kind }

// explain undoes Fail.
func explain(err error) error {
	if f, ok := errors.AsType[*Failure](err); ok {
		return answer{fmt.Sprintf("%.600s", Printable(f.Message)), kind(f.Fault)}
	}
	return err
}
