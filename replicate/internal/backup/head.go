package backup

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ed25519"
	"errors"
	"fmt"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	headMagic  = "HARMHEAD\x01"
	headSuffix = ".head"
	mostHead   = 4 << 10
)

var errHead = fmt.Errorf("a backup's head is %w", object.ErrDamaged)

func headName(h *wire.Head) string { return fmt.Sprintf("%016x-%s%s", h.Number, h.Author, headSuffix) }

// parseHeadName reports false for any other object.
func parseHeadName(name string) (number int64, author string, ok bool) {
	name, isHead := strings.CutSuffix(name, headSuffix)
	digits, author, _ := strings.Cut(name, "-")
	number, err := strconv.ParseInt(digits, 16, 63)
	return number, author, isHead && err == nil
}

// listHeads returns their names, the oldest first.
func listHeads(ctx context.Context, objects objstore.Store, dir string) (names []string, err error) {
	infos, err := objects.List(ctx, dir)
	for _, info := range infos {
		if _, _, ok := parseHeadName(info.Name); ok {
			names = append(names, info.Name)
		}
	}
	slices.Sort(names)
	return names, err
}

func headCipher(key *object.Key) cipher.AEAD {
	derived := key.Derive("backup", "")
	block, _ := aes.NewCipher(derived[:]) // neither fails for a key of 32 bytes
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

// sealHead signs a head too, if a device writes it: the other full members have the volume's key, and a recovery brings
// back motifs that run commands.
func sealHead(h *wire.Head, key *object.Key, device ed25519.PrivateKey) []byte {
	plain, signature := wire.Encode(headMagic, h), make([]byte, ed25519.SignatureSize)
	if device != nil {
		signature = ed25519.Sign(device, plain)
	}
	return headCipher(key).Seal([]byte(headMagic), nil, append(plain, signature...), nil)
}

func openHead(name string, sealed []byte, key *object.Key) (*wire.Head, error) {
	sealed, known := bytes.CutPrefix(sealed, []byte(headMagic))
	plain, err := headCipher(key).Open(nil, nil, sealed, nil)
	h, end := &wire.Head{}, len(plain)-ed25519.SignatureSize
	if !known || err != nil {
		return nil, errHead
	} else if err := checkMagic(plain, headMagic, errHead); err != nil {
		return nil, err
	} else if end < len(headMagic) || wire.Decode(plain[len(headMagic):end], h) != nil || h.Manifest == nil || headName(h) != name ||
		h.Device != "" && !roster.Verify(h.Device, plain[:end], plain[end:]) {
		return nil, errHead
	}
	return h, nil
}

// checkMagic is for bytes that have been authenticated, in which a later version is no damage.
func checkMagic(data []byte, magic string, damaged error) error {
	kind, known := magic[:len(magic)-1], magic[len(magic)-1]
	switch rest, ok := bytes.CutPrefix(data, []byte(kind)); {
	case !ok || len(rest) == 0 || rest[0] < known:
		return damaged
	case rest[0] > known:
		return newer.Format("a backup", rest[0], known)
	}
	return nil
}

// readHead tries each copy, where there are several.
func readHead(ctx context.Context, objects objstore.Store, dir, name string, key *object.Key) (h *wire.Head, err error) {
	read := func(from objstore.Store) error {
		info, err := from.Stat(ctx, path.Join(dir, name))
		if err == nil && (info.Size <= 0 || info.Size > mostHead) {
			return errHead
		}
		sealed := make([]byte, info.Size)
		if err == nil {
			err = from.Get(ctx, path.Join(dir, name), 0, sealed, nil)
		}
		if err == nil {
			h, err = openHead(name, sealed, key)
		}
		return err
	}
	if copies, ok := objects.(interface {
		FromAny(context.Context, string, int, func(objstore.Store) error) error
	}); ok {
		err = copies.FromAny(ctx, name, 0, read)
	} else {
		err = read(objects)
	}
	if errors.Is(err, objstore.ErrNotFound) || errors.Is(err, objstore.ErrShort) {
		err = errHead
	}
	return h, err
}
