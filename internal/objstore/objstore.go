// Package objstore is the interface to a place that keeps named, immutable objects. The back ends are below it.
package objstore

import (
	"context"
	"errors"
	"fmt"
	"io"
)

var (
	// ErrNotFound says that the store answered, and has no such object or directory.
	ErrNotFound = errors.New("it is missing")
	// ErrShort says that an object ends before the range that was asked for does.
	ErrShort = errors.New("it is cut short")
	// ErrRefused marks a failure that trying again at once will not cure, such as wrong credentials or a full disk.
	// Any error that is none of these three may pass.
	ErrRefused = errors.New("refused")
)

// MaxObject is the largest object. It is far below the 5 GiB that S3 takes in one PUT, so nothing is multipart.
const MaxObject = 64 << 20

// Info describes an object.
type Info struct {
	Name string
	Size int64
	// DiskBytes is what it takes, where that is known, and otherwise its size.
	DiskBytes int64
}

// Store is safe for concurrent use. Names are relative paths of letters, digits, '-' and '.'. Every call can be
// repeated. One that fails may still take effect, even later; and it may go on using its buffer, which the caller
// must therefore drop.
type Store interface {
	// MakeDir prepares a directory for objects. Put never does, so that it cannot fill a bare mount point.
	MakeDir(ctx context.Context, dir string) error
	// Put stores an object whole or not at all, and durably before it returns.
	Put(ctx context.Context, name string, data []byte, pace Pace) error
	// Get fills dst, which is not empty, from offset.
	Get(ctx context.Context, name string, offset int64, dst []byte, pace Pace) error
	Stat(ctx context.Context, name string) (Info, error)
	// List returns the objects directly in a directory, by their names in it, in any order. What an interrupted Put
	// has left is among them, under a name that starts with the object's and ends in PartSuffix.
	List(ctx context.Context, dir string) ([]Info, error)
	// Delete removes an object, or a directory if that is empty. It succeeds if there is none.
	Delete(ctx context.Context, name string) error
	Close() error
}

// ReadWhole returns all of an object.
func ReadWhole(ctx context.Context, store Store, name string) ([]byte, error) {
	info, err := store.Stat(ctx, name)
	if err != nil || info.Size <= 0 {
		return nil, err
	}
	if info.Size > MaxObject {
		return nil, Refusal(fmt.Errorf("%s is too large to be ours", name))
	}
	data := make([]byte, info.Size)
	if err := store.Get(ctx, name, 0, data, nil); err != nil {
		return nil, err
	}
	return data, nil
}

// PartSuffix ends the name of an object that is still being written.
const PartSuffix = ".part"

// Pace is told of each piece of a transfer before it moves. It may wait, or end the transfer. It may be nil.
type Pace func(bytes int) error

// MaxPiece is the most that a Pace is told of at once.
const MaxPiece = 256 << 10

// InPieces moves data piece by piece.
func (pace Pace) InPieces(data []byte, move func(piece []byte, at int64) error) error {
	for at := 0; at < len(data); at += MaxPiece {
		piece := data[at:min(len(data), at+MaxPiece)]
		if pace != nil {
			if err := pace(len(piece)); err != nil {
				return err
			}
		}
		if err := move(piece, int64(at)); err != nil {
			return err
		}
	}
	return nil
}

// Reader returns r at this pace.
func (pace Pace) Reader(r io.Reader) io.Reader { return pacedReader{r, pace} }

type pacedReader struct {
	reader io.Reader
	pace   Pace
}

func (r pacedReader) Read(p []byte) (int, error) {
	n, err := r.reader.Read(p[:min(len(p), MaxPiece)])
	if n > 0 && r.pace != nil {
		if err := r.pace(n); err != nil {
			return 0, err
		}
	}
	return n, err
}

// Refusal marks err as ErrRefused, and keeps its words.
func Refusal(err error) error { return refusal{err} }

type refusal struct{ error }

func (r refusal) Unwrap() []error { return []error{r.error, ErrRefused} }
