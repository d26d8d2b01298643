package remote

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/newer"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
)

const (
	claimHeading = "harmonium claim 1\n"
	claimSuffix  = ".claim"
)

var errNoMarker = errors.New("the volume's objects are not there")

// A site is a volume's directory at a remote. Its name comes from the key, so no two volumes have the same one.
type site struct {
	dir               string
	encrypt, inBucket bool
	// hint is the likeliest reason for it to be missing.
	hint string
}

func newSite(key *object.Key, remote config.Remote) site {
	derived := key.Derive("site", remote.Name)
	s := site{dir: hex.EncodeToString(derived[:12]), encrypt: remote.Encrypt, hint: "is its disk attached?"}
	if s.inBucket = strings.HasPrefix(strings.ToLower(remote.URL), "s3:"); s.inBucket {
		s.hint = "has " + s.dir + " been moved or deleted?"
	}
	return s
}

// The marker tells a site from an empty mount point.
func (s site) marker() string { return s.dir + "/marker" }

func (s site) markerText() string {
	if s.encrypt {
		return "harmonium remote format 1, encrypted\n"
	}
	return "harmonium remote format 1, not encrypted\n"
}

func (s site) claims() string               { return s.dir + "/" + keeping.Claims }
func (s site) claim(instance string) string { return s.claims() + "/" + instance + claimSuffix }

func readWhole(ctx context.Context, store objstore.Store, name string) (string, error) {
	data, err := objstore.ReadWhole(ctx, store, name)
	return string(data), err
}

func (s site) checkMarker(ctx context.Context, store objstore.Store) error {
	text, err := readWhole(ctx, store, s.marker())
	var format int
	_, _ = fmt.Sscanf(text, "harmonium remote format %d", &format) // any other text is refused below
	switch {
	case format > 1:
		return objstore.Refusal(newer.Format("it", format, 1))
	case errors.Is(err, objstore.ErrNotFound):
		return fmt.Errorf("%w; %s", errNoMarker, s.hint)
	case err == nil && text == site{encrypt: !s.encrypt}.markerText():
		return objstore.Refusal(fmt.Errorf("it was set up with encrypt = %t, and that cannot be changed; add a remote of another name, then remove this one", !s.encrypt))
	case err == nil && text != s.markerText():
		return objstore.Refusal(fmt.Errorf("%s says %.50q, where the settings and this version call for %q", s.marker(), text, s.markerText()))
	}
	return err
}

// create does nothing to a site that is there.
func (s site) create(ctx context.Context, store objstore.Store) error {
	// A listing comes first because its refusal, unlike that of a HEAD request, says what is wrong.
	if _, err := store.List(ctx, s.claims()); err != nil && !errors.Is(err, objstore.ErrNotFound) {
		return err
	}
	if err := s.checkMarker(ctx, store); !errors.Is(err, errNoMarker) {
		return err
	}
	for _, dir := range []string{s.dir, s.claims()} {
		if err := store.MakeDir(ctx, dir); errors.Is(err, objstore.ErrNotFound) {
			return errors.New("the directory does not exist; attach its disk, or create it")
		} else if err != nil {
			return err
		}
	}
	if err := store.Put(ctx, s.marker(), []byte(s.markerText()), nil); err != nil {
		return err
	}
	return s.checkMarker(ctx, store)
}

// A claim says that an instance exists, and lists the other instances' packs that it depends on.
type claim map[string]bool

func (c claim) encode() []byte {
	text := []byte(claimHeading)
	for _, pack := range slices.Sorted(maps.Keys(c)) {
		text = append(append(text, pack...), '\n')
	}
	return append(text, object.Sum(text).String()...)
}

func (s site) readClaim(ctx context.Context, store objstore.Store, instance string) (claim, error) {
	text, err := readWhole(ctx, store, s.claim(instance))
	if err != nil {
		return nil, err
	}
	c := claim{}
	for line := range strings.Lines(strings.TrimPrefix(text, claimHeading)) {
		if pack, whole := strings.CutSuffix(line, "\n"); whole {
			c[pack] = true
		}
	}
	if string(c.encode()) != text {
		return nil, fmt.Errorf("%s is %w; mount the copy of this store that wrote it, or run harmonium remote takeover", s.claim(instance), object.ErrDamaged)
	}
	return c, nil
}

// others returns the instances besides this one that have a claim.
func (s site) others(ctx context.Context, store objstore.Store, instance string) ([]string, error) {
	infos, err := store.List(ctx, s.claims())
	var others []string
	for _, info := range infos {
		if other, ok := strings.CutSuffix(info.Name, claimSuffix); ok && other != instance {
			others = append(others, other)
		}
	}
	return others, err
}
