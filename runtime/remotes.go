package runtime

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/store"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// remote is an open remote.
type remote struct {
	motifs.Remote
	settings config.Remote
	stall    time.Duration
	openedAt time.Time
	// The rest is under volume.work. leaving keeps new copies away from it, and dirty says that a reclaim is owed.
	leaving, dirty bool
}

// unusable says why the remote cannot take copies now. It needs work.
func (r *remote) unusable() error {
	if r.leaving {
		return &motifs.Unreachable{Message: r.Name() + " is being removed"}
	}
	return r.Health().Writing
}

func (v *volume) remoteIndexes(name string) catalog.Table { return v.catalog.Table("remote:" + name) }

// remoteOptions needs mu. A stall ends a little before a read does, so that the read fails with its cause known.
func (v *volume) remoteOptions(settings config.Remote) motifs.RemoteOptions {
	return motifs.RemoteOptions{
		Store: string(v.store), Remote: settings, Stall: v.config.ReadTimeout * 8 / 10, Indexes: v.remoteIndexes(settings.Name),
		Changed: func() {
			v.mu.Lock()
			defer v.mu.Unlock()
			v.items.forgive(wire.Reason_UNREACHABLE)
			v.squeezed, v.replenishDue = false, true
			signal(v.urge)
		},
	}
}

// openRemotes returns the open remotes, in the order of the settings. The slice is never changed.
func (v *volume) openRemotes() []*remote {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.remotes
}

// keepers returns every keeper, the one most likely to answer soon first.
func (v *volume) keepers() []motifs.Keeper {
	keepers := []motifs.Keeper{v.local}
	var failing []motifs.Keeper
	for _, r := range v.openRemotes() {
		if r.Health().Reading == nil {
			keepers = append(keepers, r)
		} else {
			failing = append(failing, r)
		}
	}
	return append(keepers, failing...)
}

// applySettings makes the open remotes those of the settings, and opens the named one anew. It needs work, so that
// no batch or reclaim is under way on a remote that it closes.
func (v *volume) applySettings(reopen string) {
	v.mu.Lock()
	due := v.settingsChanged || reopen != ""
	v.settingsChanged = false
	old, wanted := v.remotes, make([]motifs.RemoteOptions, len(v.config.Remotes))
	for i, settings := range v.config.Remotes {
		wanted[i] = v.remoteOptions(settings)
	}
	v.mu.Unlock()
	if !due {
		return
	}
	open := make([]*remote, len(wanted))
	for _, r := range old {
		i := slices.IndexFunc(wanted, func(o motifs.RemoteOptions) bool { return o.Remote == r.settings && o.Stall == r.stall })
		if i >= 0 && r.settings.Name != reopen {
			open[i] = r
		} else {
			r.Close(false)
		}
	}
	var failure error
	for i, o := range wanted {
		if open[i] != nil {
			continue
		}
		if opened, err := v.template.Open(o); err != nil {
			failure = err
		} else {
			open[i] = &remote{Remote: opened, settings: o.Remote, stall: o.Stall, openedAt: time.Now(), dirty: true}
		}
	}
	v.trouble("opening a remote", failure)
	v.mu.Lock()
	defer v.mu.Unlock()
	v.remotes = slices.DeleteFunc(open, func(r *remote) bool { return r == nil })
	v.items.reconsider(len(v.remotes) > 0)
	v.squeezed, v.replenishDue = false, true
}

// probeRemotes brings the health of remotes up to date, for as long as patience allows. Unless all are asked for,
// it leaves out those that are well.
func (v *volume) probeRemotes(ctx context.Context, patience time.Duration, all bool) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	var probes sync.WaitGroup
	for _, r := range v.openRemotes() {
		if all || r.Health().Writing != nil {
			probes.Go(func() { r.Probe(ctx) })
		}
	}
	probes.Wait()
}

// begin takes work for a call, which is to see the settings and the remotes as they are now.
func (v *volume) begin(ctx context.Context) (end func()) {
	v.work.Lock()
	v.follow()
	v.applySettings("")
	patience := time.Second
	if slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.Health().Connecting }) {
		patience = v.readTimeout()
	}
	v.probeRemotes(ctx, patience, false)
	return v.work.Unlock
}

func (v *volume) readTimeout() time.Duration {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.config.ReadTimeout
}

func (v *volume) findRemote(name string) (*remote, error) {
	for _, r := range v.openRemotes() {
		if r.settings.Name == strings.ToLower(name) {
			return r, nil
		}
	}
	return nil, fmt.Errorf("there is no remote %.40q; harmonium remote list shows those that there are", name)
}

// AddRemote implements wire.Runtime.
func (v *volume) AddRemote(ctx context.Context, name string, settings, environment map[string]string) error {
	defer v.begin(ctx)()
	return rpc.Fail(v.addRemote(ctx, name, settings, environment))
}

func (v *volume) addRemote(ctx context.Context, name string, settings, environment map[string]string) error {
	name, err := config.RemoteName(name)
	if err != nil {
		return err
	}
	edit := config.SetRemote(name, typed(settings))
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
	err = v.withReserve(func() error {
		if _, err := v.ensureKey(); err != nil {
			return err
		}
		return v.template.Enrol(ctx, options, environment, !exists)
	})
	switch {
	case err != nil && exists && before.URL != added.URL:
		return fmt.Errorf("remote %q already exists, at %s; choose another name. It can be pointed elsewhere only once its objects are there (%w)", name, before.URL, err)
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

// typed gives settings that came as text the types that they have in the file.
func typed(settings map[string]string) map[string]any {
	changes := map[string]any{}
	for key, text := range settings {
		if changes[key] = text; text == "true" || text == "false" {
			changes[key] = text == "true"
		}
	}
	return changes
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
		err = v.edit(config.SetRemote(r.settings.Name, typed(settings)))
	}
	return rpc.Fail(err)
}

// TakeOverRemote implements wire.Runtime.
func (v *volume) TakeOverRemote(ctx context.Context, name string) error {
	defer v.begin(ctx)()
	r, err := v.findRemote(name)
	if err == nil {
		err = r.unusable()
	}
	if err == nil {
		r.dirty, err = true, r.TakeOver(ctx)
	}
	return rpc.Fail(err)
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
