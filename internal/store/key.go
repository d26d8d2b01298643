package store

import (
	"bytes"
	"crypto/rand"
	"encoding/base32"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/lazy"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
)

const (
	keyPrefix = "harmonium-key-1-"
	keyCheck  = 3
)

// keyFile holds the volume's key, once it has one.
func (s Store) keyFile() string { return s.join("key") }

// FormatKey spells a key, with check digits that catch a slip in copying it.
func FormatKey(key *object.Key) string {
	check := object.Sum(key[:])
	return keyPrefix + strings.ToLower(base32.StdEncoding.EncodeToString(append(key[:], check[:keyCheck]...)))
}

// Key reads the volume's key.
func (s Store) Key() (*object.Key, error) {
	key, err := ReadKey(s.keyFile())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("the volume's key is missing (%w); put what harmonium key export printed in that file", err)
	}
	return key, err
}

var (
	spelledKey = lazy.Regexp(`(?i)` + keyPrefix + `[a-z0-9]+`)
	newerKey   = lazy.Regexp(`(?i)harmonium-key-([2-9]|[1-9]\d{1,3})-`)
)

// ReadKey reads a file that is a key, or has just one among other text, as that of key export --json does.
func ReadKey(path string) (*object.Key, error) {
	text, err := config.ReadText(path)
	if err != nil {
		return nil, err
	}
	if key := ParseKey(text); key != nil {
		return key, nil
	}
	found := spelledKey().FindAllString(text, 2)
	if len(found) > 1 {
		return nil, fmt.Errorf("%s has several keys; leave only this volume's in it", path)
	} else if key := ParseKey(strings.Join(found, "")); key != nil {
		return key, nil
	}
	if found := newerKey().FindStringSubmatch(text); found != nil {
		return nil, newer.Format("the key in "+path, found[1], "1")
	}
	return nil, fmt.Errorf("%s is not a key, or has a typing error; put what harmonium key export printed in it", path)
}

// ParseKey undoes FormatKey, in any letter case and with any spacing. It returns nil for what is not a key.
func ParseKey(text string) *object.Key {
	digits, _ := strings.CutPrefix(strings.ToLower(strings.Join(strings.Fields(text), "")), keyPrefix)
	raw, err := base32.StdEncoding.DecodeString(strings.ToUpper(digits))
	if err == nil && len(raw) == len(object.Key{})+keyCheck {
		key := object.Key(raw)
		if check := object.Sum(key[:]); bytes.Equal(check[:keyCheck], raw[len(key):]) {
			return &key
		}
	}
	return nil
}

// SetKey durably replaces the volume's key.
func (s Store) SetKey(key *object.Key) error {
	return disk.WriteFile(s.keyFile(), []byte(FormatKey(key)+"\n"))
}

// EnsureKey returns the volume's key, and makes one if it has none. Remotes need the old one, so it must have none.
func (s Store) EnsureKey(hasRemotes bool) (*object.Key, error) {
	key, err := s.Key()
	if !errors.Is(err, fs.ErrNotExist) || hasRemotes {
		return key, err
	}
	key = new(object.Key)
	_, _ = rand.Read(key[:]) // it cannot fail
	return key, s.SetKey(key)
}
