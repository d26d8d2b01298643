package lend

import (
	"bytes"

	"github.com/zeebo/blake3"
)

// TrailerBytes end each object of a pool. They let a lender, which has no key, tell whether its copy has rotted.
const TrailerBytes = 16

func trailer(name string, data []byte) []byte {
	hasher := blake3.New()
	_, _ = hasher.WriteString(name) // neither can fail
	_, _ = hasher.Write(data)
	return hasher.Sum(nil)[:TrailerBytes]
}

// WithTrailer may use the room after data.
func WithTrailer(name string, data []byte) []byte { return append(data, trailer(name, data)...) }

// Intact reports whether an object has its trailer.
func Intact(name string, object []byte) bool {
	end := len(object) - TrailerBytes
	return end >= 0 && bytes.Equal(object[end:], trailer(name, object[:end]))
}
