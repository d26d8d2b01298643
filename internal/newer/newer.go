// Package newer refuses what a later release has written.
package newer

import (
	"errors"
	"fmt"
)

// Err marks something that is sound, and must be left as it is.
var Err = errors.New("upgrade harmonium")

// Format is the refusal of what has a later format than the last that is known.
func Format[T ~int | ~byte | ~string](what string, found, known T) error {
	return fmt.Errorf("%s has format %.10s, and this harmonium reads up to format %v; %w", what, fmt.Sprint(found), known, Err)
}
