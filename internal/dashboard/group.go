package dashboard

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// policiesFile is what errors call the text in the editor.
const policiesFile = "policies"

// group is the health of what a volume does with other places. A part that is off, or has failed, is nil.
type group struct {
	Devices  []summary.Device  `json:"devices"`
	Backup   *summary.Backup   `json:"backup"`
	Sync     *summary.Sync     `json:"sync"`
	Cloudlet *summary.Cloudlet `json:"cloudlet"`
	Problems []string          `json:"problems"`
}

func askGroup(ctx context.Context, c *volume.Conn) group {
	g := group{Problems: []string{}}
	ask := func(on bool, what string, call func(wire.Devices) error) {
		if !on {
			return
		}
		if _, err := volume.AskDevices(ctx, c, func(d wire.Devices) (any, error) { return nil, call(d) }); err != nil {
			g.Problems = append(g.Problems, what+": "+err.Error())
		}
	}
	settings, err := config.Load(c.Store.Config())
	if err != nil {
		g.Problems = append(g.Problems, err.Error())
	}
	ask(settings.Peer != nil, "devices", func(d wire.Devices) error {
		devices, err := d.Devices(ctx)
		for _, device := range devices {
			g.Devices = append(g.Devices, summary.Device(*device))
		}
		return err
	})
	ask(settings.Backup != nil, "backup", func(d wire.Devices) error {
		s, err := d.Backup(ctx, false, false)
		if err == nil {
			g.Backup = new(summary.OfBackup(s))
		}
		return err
	})
	ask(settings.Sync != nil, "sync", func(d wire.Devices) error {
		s, err := d.Sync(ctx, false)
		if err == nil {
			g.Sync = new(summary.OfSync(s))
		}
		return err
	})
	ask(settings.Cloudlet != nil, "cloudlet", func(d wire.Devices) error {
		s, err := d.Cloudlet(ctx, false)
		if err == nil {
			g.Cloudlet = new(summary.OfCloudlet(s))
		}
		return err
	})
	return g
}

func (c *call) devices() (any, error) { return askGroup(c.ctx, c.Conn), nil }

// policies gives the text in force even if no report can be had.
func (c *call) policies() (any, error) {
	text, err := volume.AskDevices(c.ctx, c.Conn, func(d wire.Devices) (string, error) { return d.PolicyText(c.ctx) })
	if err != nil {
		return nil, err
	}
	report, err := volume.PolicyStatus(c.ctx, c.Conn)
	if err != nil {
		return map[string]any{"text": text, "problem": err.Error()}, nil
	}
	return map[string]any{"text": text, "report": report}, nil
}

func (c *call) plan() (any, error) {
	return volume.AskReport(c.ctx, c.Conn, func(d wire.Devices) (string, error) { return d.PlanPolicies(c.ctx, policiesFile, c.body.Value) })
}

func (c *call) apply() (any, error) {
	return volume.AskDevices(c.ctx, c.Conn, func(d wire.Devices) (any, error) {
		return nil, d.ApplyPolicies(c.ctx, policiesFile, c.body.Value, false)
	})
}
