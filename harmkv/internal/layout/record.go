package layout

import (
	"encoding/binary"
	"errors"

	"github.com/harmonium-fs/harmonium/internal/object"
)

// magic begins every stored value that is not simply a program's.
const (
	magic   = "\xf8\x8dHarmKV\x1a\xc1"
	version = 1
)

const (
	flagMade = 1 << iota
	flagContracted
	flagLeaning
	flagUnmade
	// flagEscaped stands alone, before a program's value that itself begins with magic.
	flagEscaped
)

// ErrRecord marks a stored value that cannot be understood.
var ErrRecord = errors.New("its record is damaged, or of a newer format")

// Record is the state that is stored with a value, or in its place. A plain value's is the zero one.
type Record struct {
	Item    int64
	Content object.Content
	// Made says that it has motifs, so it may be stale.
	Made bool
	// Contracted says that the value is not there, and Leaning that only its motifs can bring it back.
	Contracted, Leaning bool
	// Unmade is a leaning value that is whatever its motifs give next. Its Content is only that of last time.
	Unmade bool
}

// Kept reports whether the value needs a keeper's copy.
func (r Record) Kept() bool { return r.Contracted && !r.Leaning }

// IsPlain reports whether a value is stored as it is.
func IsPlain(value []byte) bool {
	return len(value) < len(magic) || string(value[:len(magic)]) != magic
}

// Plain returns a value as it is stored without any state.
func Plain(value []byte) []byte {
	if IsPlain(value) {
		return value
	}
	return append(append([]byte(magic), version, flagEscaped), value...)
}

// Encode returns the record, followed by the value unless that is contracted.
func (r Record) Encode(value []byte) []byte {
	var flags byte
	for flag, set := range [...]bool{flagMade: r.Made, flagContracted: r.Contracted, flagLeaning: r.Leaning, flagUnmade: r.Unmade} {
		if set {
			flags |= byte(flag)
		}
	}
	if r.Contracted {
		value = nil
	}
	stored := append(append(make([]byte, 0, 64+len(value)), magic...), version, flags)
	stored = append(binary.BigEndian.AppendUint64(stored, uint64(r.Item)), r.Content.Hash[:]...)
	return append(binary.AppendUvarint(stored, uint64(r.Content.Size)), value...)
}

// Decode undoes Plain and Encode. value is part of stored.
func Decode(stored []byte) (r Record, value []byte, err error) {
	if IsPlain(stored) {
		return r, stored, nil
	}
	const fixed = 2 + 8 + len(object.Hash{})
	rest := stored[len(magic):]
	if len(rest) >= 2 && rest[0] == version && rest[1] == flagEscaped {
		return r, rest[2:], nil
	}
	if len(rest) <= fixed || rest[0] != version || rest[1] >= flagEscaped {
		return r, nil, ErrRecord
	}
	size, width := binary.Uvarint(rest[fixed:])
	flags, value := rest[1], rest[fixed+max(width, 0):]
	r = Record{
		Item: DecodeID(rest[2:10]), Content: object.Content{Hash: object.Hash(rest[10:]), Size: int64(size)},
		Made: flags&flagMade != 0, Contracted: flags&flagContracted != 0, Leaning: flags&flagLeaning != 0, Unmade: flags&flagUnmade != 0,
	}
	if width <= 0 || size > object.MaxSize || r.Item == 0 || !r.Contracted && uint64(len(value)) != size {
		return Record{}, nil, ErrRecord
	}
	return r, value, nil
}
