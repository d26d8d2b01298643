package runtime

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/runtime/internal/catalog"
)

// remote is an open remote.
type remote struct {
	keeping.Remote
	// settings are those that it was opened with. Its limits may have changed since.
	settings config.Remote
	stall    time.Duration
	openedAt time.Time
	// The rest is under volume.work. leaving keeps new copies away from it, and dirty says that a reclaim is owed.
	leaving, dirty bool
}

// unusable says why the remote cannot take copies now. It needs work.
func (r *remote) unusable() error {
	if r.leaving {
		return &keeping.Unreachable{Message: r.Name() + " is being removed"}
	}
	return r.Health().Writing
}

func (v *volume) remoteIndexes(name string) catalog.Table { return v.catalog.Table("remote:" + name) }

// remoteOptions needs mu. A stall ends a little before a read does, so that the read fails with its cause known.
func (v *volume) remoteOptions(settings config.Remote) keeping.RemoteOptions {
	var backend objstore.Store
	if device, lent := strings.CutPrefix(settings.URL, config.PeerScheme+"://"); lent {
		backend = v.replication.Shelf(device)
	}
	return keeping.RemoteOptions{
		Backend: backend, Store: string(v.store), Remote: settings, Stall: v.config.ReadTimeout * 8 / 10, Indexes: v.remoteIndexes(settings.Name),
		Mirror: v.replication.Mirror(settings.Name), Changed: replica{v}.Reconsider,
	}
}

// openRemotes returns the open remotes, in the order of the settings. The slice is never changed.
func (v *volume) openRemotes() []*remote {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.remotes
}

// keepers returns every keeper, the one most likely to answer soon first.
func (v *volume) keepers() []keeping.Keeper {
	keepers := []keeping.Keeper{v.local}
	var failing []keeping.Keeper
	for _, r := range v.openRemotes() {
		if r.Health().Reading == nil || v.isCloudlet(r) {
			keepers = append(keepers, r)
		} else {
			failing = append(failing, r)
		}
	}
	return append(keepers, failing...)
}

func (v *volume) isCloudlet(r *remote) bool { return replica{v}.Settings().IsCloudlet(r.settings.Name) }

// applySettings makes the open remotes those of the settings, and opens the named one anew. It needs work, so that
// no batch or reclaim is under way on a remote that it closes.
func (v *volume) applySettings(reopen string) {
	v.mu.Lock()
	due := v.settingsChanged || reopen != ""
	v.settingsChanged = false
	places := v.config.Places()
	old, wanted := v.remotes, make([]keeping.RemoteOptions, len(places))
	for i, settings := range places {
		wanted[i] = v.remoteOptions(settings)
	}
	v.mu.Unlock()
	if !due {
		return
	}
	defer v.replication.Follow()
	open := make([]*remote, len(wanted))
	for _, r := range old {
		i := slices.IndexFunc(wanted, func(o keeping.RemoteOptions) bool {
			return o.Remote.Name == r.settings.Name && o.Remote.URL == r.settings.URL && o.Remote.Encrypt == r.settings.Encrypt && o.Stall == r.stall
		})
		if i >= 0 && r.settings.Name != reopen {
			open[i] = r
		} else {
			defer v.replication.Pause()()
			r.Close(false)
		}
	}
	var failure error
	for i, o := range wanted {
		if open[i] != nil {
			continue
		}
		if opened, err := v.open(o); err != nil {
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
	for _, r := range v.remotes {
		settings, _ := v.config.Remote(r.settings.Name)
		r.Limit(settings.Upload, settings.Download)
	}
	v.squeezed, v.replenishDue, v.stranded.counted = false, true, false
}

func (v *volume) open(o keeping.RemoteOptions) (keeping.Remote, error) {
	if o.Remote.Name == config.Peers {
		return v.replication.OpenPeers(o)
	}
	return v.remoteTemplate.Open(o)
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

// begin takes work for a call, which is to see the settings and the remotes as they are now, and ends with its
// caller. With hurry, uploads give way to it.
func (v *volume) begin(ctx context.Context, hurry bool) (_ context.Context, end func()) {
	ctx, cancel := rpc.UntilHangUp(ctx)
	if hurry {
		v.mu.Lock()
		v.hurried++
		v.giveWay()
		v.mu.Unlock()
	}
	if v.work.Lock(); hurry {
		v.mu.Lock()
		v.hurried--
		v.mu.Unlock()
	}
	v.follow()
	v.applySettings("")
	patience := time.Second
	if slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.Health().Connecting }) {
		patience = v.readTimeout()
	}
	v.probeRemotes(ctx, patience, false)
	return ctx, func() {
		cancel()
		v.work.Unlock()
	}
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

// remoteStatus describes the remotes.
func (v *volume) remoteStatus() []*wire.RemoteStatus {
	var all []*wire.RemoteStatus
	for _, r := range v.openRemotes() {
		if r.peers() != nil {
			continue
		}
		health := r.Health()
		v.mu.Lock()
		now, _ := v.config.Remote(r.settings.Name)
		v.mu.Unlock()
		s := &wire.RemoteStatus{
			Name: r.settings.Name, URL: r.settings.URL, Encrypted: r.settings.Encrypt, Reachable: health.Reading == nil && !health.Connecting,
			StoredBytes: r.Bytes(), SharedBytes: r.SharedBytes(), UploadLimit: now.Upload, DownloadLimit: now.Download,
		}
		if health.Writing != nil {
			s.Problem = new(health.Writing.Error())
		}
		all = append(all, s)
	}
	return all
}

// peers returns nil for any other remote.
func (r *remote) peers() replication.Peers {
	peers, _ := r.Remote.(replication.Peers)
	return peers
}

// template is the name of the remote's motif.
func (r *remote) template() string {
	if r.peers() != nil {
		return "peer"
	}
	return "remote"
}

func (v *volume) hasKeeper(template string) bool {
	return slices.ContainsFunc(v.openRemotes(), func(r *remote) bool { return r.template() == template })
}
