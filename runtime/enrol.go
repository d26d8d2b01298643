package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
)

// AddRemote implements wire.Runtime.
func (v *volume) AddRemote(ctx context.Context, name string, settings, environment map[string]string) error {
	ctx, end := v.begin(ctx, true)
	defer end()
	return rpc.Fail(v.addRemote(ctx, name, settings, environment))
}

func (v *volume) addRemote(ctx context.Context, name string, settings, environment map[string]string) error {
	name, err := config.RemoteName(name)
	if err != nil {
		return err
	}
	if environment == nil {
		environment = map[string]string{}
	}
	edit := config.SetRemote(name, config.Typed(settings))
	text, err := edit.Preview(v.store.Config())
	if err != nil {
		return err
	}
	after, _ := config.Parse(v.store.Config(), text)
	added, _ := after.Remote(name)
	v.mu.Lock()
	before, exists := v.config.Remote(name)
	options := v.remoteOptions(added)
	v.mu.Unlock()
	kind := keeping.Fresh
	if exists && before.URL != added.URL {
		kind = keeping.Moved
	} else if exists {
		kind = keeping.Renewed
	}
	if i := slices.IndexFunc(after.Remotes, func(r config.Remote) bool { return r.URL == added.URL && r.Name != name }); i >= 0 && !exists && after.Remotes[i].Encrypt == added.Encrypt {
		return fmt.Errorf("remote %q is at that URL already, and a second copy there would be no safer", after.Remotes[i].Name)
	}
	err = v.withReserve(func() error {
		if _, err := v.ensureKey(); err != nil {
			return err
		}
		return v.remoteTemplate.Enrol(ctx, options, environment, kind)
	})
	switch {
	case err != nil && kind == keeping.Moved:
		return fmt.Errorf("remote %q already exists, at %s; choose another name. It can be pointed elsewhere only once all its objects are there (%w)", name, before.URL, err)
	case err != nil:
		return fmt.Errorf("remote %q cannot be used at %s: %w", name, added.URL, err)
	}
	if err := v.edit(edit); err != nil {
		return err
	}
	v.applySettings(name)
	v.probeRemotes(ctx, v.readTimeout(), false)
	return nil
}

// LimitRemote implements wire.Runtime.
func (v *volume) LimitRemote(ctx context.Context, name string, settings map[string]string) error {
	r, err := v.findRemote(name)
	for key := range settings {
		if key != config.UploadLimit && key != config.DownloadLimit {
			err = errors.New("only " + config.UploadLimit + " and " + config.DownloadLimit + " are limits")
		}
	}
	if err == nil {
		err = v.edit(config.SetRemote(r.settings.Name, config.Typed(settings)))
	}
	return rpc.Fail(err)
}

// TakeOverRemote implements wire.Runtime.
func (v *volume) TakeOverRemote(ctx context.Context, name string) error {
	ctx, cancel := rpc.UntilHangUp(ctx)
	defer cancel()
	var found string
	err := v.withUsable(ctx, name, func(_ context.Context, r *remote) error {
		found = r.settings.Name
		return nil
	})
	if err == nil {
		err = v.replication.Supersede(ctx, found) // a backup must not wait for work
	}
	if err == nil {
		err = v.withUsable(ctx, name, func(ctx context.Context, r *remote) error {
			r.dirty = true
			return r.TakeOver(ctx)
		})
	}
	return rpc.Fail(err)
}

// withUsable runs use with work.
func (v *volume) withUsable(ctx context.Context, name string, use func(context.Context, *remote) error) error {
	ctx, end := v.begin(ctx, true)
	defer end()
	r, err := v.findRemote(name)
	if err == nil {
		err = r.unusable()
	}
	if err != nil {
		return err
	}
	return use(ctx, r)
}

func (v *volume) ensureKey() (*object.Key, error) {
	v.editing.Lock()
	defer v.editing.Unlock()
	return v.store.EnsureKey(len(v.openRemotes()) > 0)
}

// ExportKey implements wire.Runtime.
func (v *volume) ExportKey(context.Context) (string, error) {
	key, err := v.ensureKey()
	if err != nil {
		return "", rpc.Fail(err)
	}
	return store.FormatKey(key), nil
}
