package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

// answers is what the daemons said. status is nil unless they did.
type answers struct {
	passthrough Check
	checks      []Check
	status      *wire.Status
}

// askDaemons never opens a store that has none, which would write to it.
func (s subject) askDaemons(ctx context.Context) answers {
	const name = "daemons"
	a := answers{passthrough: foreseePassthrough()}
	switch {
	case !s.exists || s.Database:
	case s.HasDeadMount():
		a.checks = []Check{{name, Failed, "they have ended, and left a dead mount at " + s.Dir, "run harmonium mount on it again; " + s.Store.Log() + " may say why"}}
	case !s.mounted:
		a.checks = []Check{{name, Warning, s.Dir + " is not mounted", "harmonium mount mounts it"}}
	default:
		switch heard, err := bounded(ctx, s.hear); {
		case err == nil:
			a = heard
		case errors.Is(err, errSilent):
			a.checks = []Check{{name, Failed, err.Error(), "see " + s.Store.Log() + ", or unmount the volume and mount it again"}}
		default:
			a.checks = []Check{worded(name, Failed, err.Error())}
		}
	}
	if !s.settings.Passthrough {
		a.passthrough = passed("passthrough", "turned off in the settings")
	}
	if err := s.CheckShared(); err != nil {
		a.checks = append(a.checks, worded("shared runtime", Warning, err.Error()))
	} else if s.settings.Runtime != "" {
		a.checks = append(a.checks, passed("shared runtime", s.settings.Runtime))
	}
	return a
}

func (s subject) hear(ctx context.Context) (a answers, err error) {
	conn := s.Connect()
	defer conn.Close()
	why, err := volume.AskShim(ctx, conn, func(shim wire.Shim) (string, error) { return shim.Passthrough(ctx) })
	if err != nil {
		return a, err
	}
	if a.passthrough = passed("passthrough", "the kernel reads and writes resident files by itself"); why != "" {
		a.passthrough = noPassthrough(why)
	}
	if a.status, err = conn.Status(ctx); err != nil {
		return a, err
	}
	a.checks = []Check{passed("daemons", fmt.Sprintf("the shim (process %d) and the runtime (%d) answer", a.status.ShimPid, a.status.RuntimePid))}
	return a, nil
}

// checkAttention leaves out the remotes' problems, which their own checks have.
func (s subject) checkAttention(status *wire.Status) (checks []Check) {
	if status == nil {
		return nil
	}
	for _, line := range summary.OfStatus(s.Volume, status).Attention {
		if !slices.ContainsFunc(status.Remotes, func(r *wire.RemoteStatus) bool { return r.GetProblem() == line }) {
			checks = append(checks, worded("status", Warning, line))
		}
	}
	if checks == nil {
		return []Check{passed("status", "nothing needs attention")}
	}
	return checks
}
