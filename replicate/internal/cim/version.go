package cim

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	signedPrefix = "harmonium version 1"
	mostVersion  = 128 << 10
	// MostName bounds a path and a link's target, and MostPart one name in a path.
	MostName, MostPart = 4095, 255
	// Modes are the bits that travel.
	Modes = 0o1777
)

// A Form is a kind of version.
type Form = peerwire.Form

// The forms.
const (
	File      = peerwire.Form_FILE
	Directory = peerwire.Form_DIRECTORY
	Link      = peerwire.Form_LINK
	Deleted   = peerwire.Form_DELETED
)

// An Item is one path of the collection.
type Item [16]byte

// ItemOf returns that of a path.
func ItemOf(name string) Item {
	hash := object.Sum([]byte(name))
	return Item(hash[:])
}

// State is what a name stands for. It never changes.
type State struct {
	Form Form
	// Body is a file's content hash, unless it is empty, or a link's target.
	Body  string
	Size  int64
	Mode  uint32
	Mtime time.Time
	// Tags are the user's, and Facts are those of the content. Each is in order of key.
	Tags, Facts []rule.Pair
}

// Content has size 0 for all but a file that has bytes.
func (s *State) Content() (c object.Content) {
	if s.Form == File && s.Size > 0 {
		c.Size = s.Size
		copy(c.Hash[:], s.Body)
	}
	return c
}

// SameBody reports whether two states differ at most in their attributes.
func (s *State) SameBody(other *State) bool {
	return s.Form == other.Form && s.Body == other.Body && s.Size == other.Size
}

// Alike reports whether two states differ at most in their times.
func (s *State) Alike(other *State) bool {
	return s.SameBody(other) && s.Mode == other.Mode && slices.Equal(s.Tags, other.Tags)
}

// Same reports whether programs cannot tell two states apart.
func (s *State) Same(other *State) bool { return s.Alike(other) && s.Mtime.Equal(other.Mtime) }

func (s *State) bodyMark() int64 {
	if s.Form == Deleted {
		return 0
	}
	return mark([]byte{byte(s.Form)}, []byte(s.Body)) | 1
}

func mark(parts ...[]byte) int64 {
	hash := object.Sum(slices.Concat(parts...))
	return int64(binary.LittleEndian.Uint64(hash[:]))
}

// A Version is one state of one item, as its writer has signed it. It never changes.
type Version struct {
	State
	Name string
	Item Item
	Dot  dots.Dot

	signed peerwire.Signed
	// device and lineage lie in signed.
	device, lineage []byte
	origins         map[string]dots.Dot
}

// Device is the one that wrote it.
func (v *Version) Device() roster.ID { return roster.IDOf(v.device) }

// Encode gives the form in which it is stored.
func (v *Version) Encode() []byte { return slices.Concat(v.signed.Signature, v.signed.Statement) }

// Decode undoes Encode. It does not check the signature.
func Decode(data []byte) (*Version, error) {
	if len(data) < ed25519.SignatureSize {
		return nil, errVersion
	}
	return parse(&peerwire.Signed{Signature: data[:ed25519.SignatureSize], Statement: data[ed25519.SignatureSize:]})
}

// Subject is the version as a filter sees it.
func (v *Version) Subject() *rule.Subject {
	s := &rule.Subject{Path: v.Name, Size: v.Size, Modified: v.Mtime, Tags: v.Tags, Facts: v.Facts}
	s.Kind = map[Form]string{Directory: rule.Directory, Link: rule.Link}[v.Form]
	return s
}

func (v *Version) ancestry() dots.Set { return new(dots.Decoder).Set(v.lineage) } // parse has tried

func (v *Version) supersedes(other *Version) bool { return v != other && v.ancestry().Has(other.Dot) }

func writerOf(device []byte, pen int64) int64 {
	return mark(device, binary.LittleEndian.AppendUint64(nil, uint64(pen)))
}

var errVersion = errors.New("a version is malformed, or of a newer format")

// ValidName reports whether a path can be an item's. None leads outside the volume, or names its top.
func ValidName(name string) bool {
	for part := range strings.SplitSeq(name, "/") {
		if part == "" || part == "." || part == ".." || len(part) > MostPart {
			return false
		}
	}
	return len(name) <= MostName && !strings.ContainsRune(name, 0)
}

func parse(signed *peerwire.Signed) (*Version, error) {
	var w peerwire.Version
	var sets dots.Decoder
	if len(signed.Statement) > mostVersion || len(signed.Signature) != ed25519.SignatureSize || wire.Decode(signed.Statement, &w) != nil {
		return nil, errVersion
	}
	v := &Version{
		State: State{Form: w.Form, Body: string(w.Body), Size: w.Size, Mode: uint32(w.Mode), Mtime: time.Unix(w.MtimeSeconds, int64(w.MtimeNanoseconds)), Tags: pairsOf(w.Tags), Facts: pairsOf(w.Facts)},
		Name:  string(w.Name), Item: ItemOf(string(w.Name)), Dot: dots.Dot{Writer: writerOf(w.Device, w.Pen), Number: w.Number}, signed: *signed,
		device: inside(signed.Statement, w.Device), lineage: inside(signed.Statement, w.Lineage),
	}
	if sets.Set(w.Lineage); sets.Err != nil || len(w.Device) != ed25519.PublicKeySize || w.Number < 1 || w.Number >= dots.Most || !ValidName(v.Name) || !v.sound() {
		return nil, errVersion
	}
	if len(w.Origins) > 0 {
		v.origins = make(map[string]dots.Dot, len(w.Origins))
	}
	for _, o := range w.Origins {
		if o.Dot == nil {
			return nil, errVersion
		}
		v.origins[string(o.Field)] = dots.Dot(*o.Dot)
	}
	return v, nil
}

// inside returns the bytes of whole that equal part, which saves a copy.
func inside(whole, part []byte) []byte {
	if i := bytes.Index(whole, part); i >= 0 {
		return whole[i:][:len(part)]
	}
	return part
}

func (s *State) sound() bool {
	for i, tag := range s.Tags {
		if tag.Key == "" || len(tag.Key) > MostPart || strings.ContainsRune(tag.Key, 0) || i > 0 && s.Tags[i-1].Key >= tag.Key {
			return false
		}
	}
	switch {
	case s.Mode&^Modes != 0:
		return false
	case s.Form == File:
		return s.Size == 0 && s.Body == "" || s.Size > 0 && s.Size <= object.MaxSize && len(s.Body) == len(object.Hash{})
	case s.Form == Link:
		return s.Size == 0 && s.Body != "" && len(s.Body) <= MostName && !strings.ContainsRune(s.Body, 0) && len(s.Tags) == 0
	}
	return (s.Form == Directory || s.Form == Deleted) && s.Size == 0 && s.Body == ""
}

func pairsOf(given []*peerwire.Pair) (pairs []rule.Pair) {
	for _, p := range given {
		pairs = append(pairs, rule.Pair{Key: string(p.Key), Value: string(p.Value)})
	}
	return pairs
}

func wirePairs(pairs []rule.Pair) (all []*peerwire.Pair) {
	for _, p := range pairs {
		all = append(all, &peerwire.Pair{Key: []byte(p.Key), Value: []byte(p.Value)})
	}
	return all
}

func (v *Version) authentic() bool {
	return ed25519.Verify(v.device, slices.Concat([]byte(signedPrefix), v.signed.Statement), v.signed.Signature)
}

func sign(key ed25519.PrivateKey, w *peerwire.Version) (*Version, error) {
	w.Device = key.Public().(ed25519.PublicKey)
	message := wire.Encode(signedPrefix, w)
	return parse(&peerwire.Signed{Statement: bytes.Clone(message[len(signedPrefix):]), Signature: ed25519.Sign(key, message)})
}
