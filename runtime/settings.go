package runtime

import (
	"context"
	"os"
	"path/filepath"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/trace"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

// recallSettings takes the last good settings, for a runtime that starts while their file has a bad line.
func (v *volume) recallSettings() {
	if _, err := os.Stat(v.store.Config()); err != nil {
		return
	}
	for _, text := range v.catalog.Table("settings").All() {
		if last, err := config.Parse(v.store.Config(), string(text)); err == nil {
			v.config, v.settingsChanged = last, true
		}
	}
}

// follow reads the settings again if their file has changed. After a bad edit the old ones stay in force.
// It reports whether the file had changed.
func (v *volume) follow() bool {
	info, _ := os.Stat(v.store.Config())
	v.mu.Lock()
	last := v.configFile
	unchanged := info == nil && last == nil ||
		info != nil && last != nil && os.SameFile(info, last) && info.ModTime().Equal(last.ModTime()) && info.Size() == last.Size()
	var err error
	if !unchanged {
		var fresh config.Config
		if fresh, err = config.Load(v.store.Config()); err == nil {
			v.config, v.squeezed, v.settingsChanged = fresh, false, true
			v.items.follow(fresh.Policy)
			v.recorder.follow(fresh.Trace)
			v.catalog.Table("settings").Put("last", []byte(fresh.Text))
			for _, r := range v.remotes { // at once, since a slow upload may be holding work
				settings, _ := fresh.Remote(r.settings.Name)
				r.Limit(settings.Upload, settings.Download)
			}
		}
		v.configFile, v.healer.stale = info, true
		v.guard.setting.Store(int32(v.config.Parity))
	}
	v.mu.Unlock()
	if !unchanged {
		v.trouble(readingSettings, err)
		wake.Signal(v.urge)
	}
	return !unchanged
}

// withReserve runs write again, with the reserve's space, if the disk is full.
func (v *volume) withReserve(write func() error) error {
	err := write()
	if disk.IsFull(err) && v.reserve.release() {
		return write()
	}
	return err
}

// edit changes the settings, and follows them.
func (v *volume) edit(edit config.Edit) error {
	v.editing.Lock()
	defer v.editing.Unlock()
	err := v.withReserve(func() error { return edit.Apply(v.store.Config()) })
	v.follow()
	return err
}

// SetQuota implements wire.Runtime.
func (v *volume) SetQuota(ctx context.Context, quota string) error {
	return v.Configure(ctx, map[string]string{config.Quota: quota})
}

// Configure implements wire.Runtime.
func (v *volume) Configure(ctx context.Context, settings map[string]string) error {
	changes, err := config.Changes(settings)
	if path, ok := changes[config.Trace].(string); ok && filepath.IsAbs(path) {
		err = trace.Append(path, nil)
	}
	if err != nil {
		return rpc.Fail(err)
	}
	_ = v.flush(ctx, false) // what was used last must be known before the first victim is chosen
	err = v.edit(config.Set(changes))
	v.writeTrace()
	v.pruneParity()
	v.mu.Lock()
	v.items.retry(true)
	v.mu.Unlock()
	_ = v.flush(ctx, false) // a shim that is away learns of it when it attaches
	return rpc.Fail(err)
}
