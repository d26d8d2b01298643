package volume

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/login"
	"github.com/harmonium-fs/harmonium/internal/rpc"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// AddRemote adds a remote, with the credentials of this process's environment.
func (c *Conn) AddRemote(ctx context.Context, name string, settings map[string]string) error {
	u, err := config.ParseURL(settings[config.URL])
	if err != nil {
		return err
	}
	if u.Scheme == "file" {
		place := resolveLinks(u.Path, mostLinks)
		if m, _ := mountOf(place); m.isVolume() || within(place, string(c.Store)) || within(place, c.Dir) {
			return fmt.Errorf("%s is inside a volume or its store; a remote must be outside, and best on another disk", u.Path)
		}
	}
	_, err = Ask(ctx, c, func(r wire.Runtime) (any, error) { return nil, r.AddRemote(ctx, name, settings, login.Environment(u)) })
	return err
}

// RemoveRemote moves whatever depends on a remote, and then removes it. It returns what the user should know.
func (c *Conn) RemoveRemote(ctx context.Context, name string, force bool, progress Progress) ([]string, error) {
	s, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	var total int64
	for _, r := range s.Remotes {
		if strings.EqualFold(r.Name, name) {
			total = r.StoredBytes
		}
	}
	defer c.Watch(ctx, func(moved int64) { progress(moved, max(total, moved+moved/16)) })()
	notes, err := rpc.Call(ctx, c.runtime, func(r wire.Runtime) ([]string, error) { return r.RemoveRemote(ctx, name, force) })
	return notes, c.explain(err)
}

// leaveRemotes deletes a volume's objects from its remotes, once every file is resident.
func (c *Conn) leaveRemotes(ctx context.Context, note func(string)) {
	settings, err := config.Load(c.Store.Config())
	if err == nil && len(settings.Remotes) > 0 {
		err = config.KeepAtHome().Apply(c.Store.Config()) // the rules may name the remotes
	}
	for _, r := range settings.Remotes {
		notes, failure := c.RemoveRemote(ctx, r.Name, false, func(_, _ int64) {})
		for _, line := range notes {
			note(line)
		}
		err = errors.Join(err, failure)
	}
	if err != nil {
		note("the volume's objects may be left on its remotes: " + err.Error())
	}
}
