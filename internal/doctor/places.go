package doctor

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/internal/part"
	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/motifs/remote"
)

// isLender reports whether a remote is another device's disk, which the peers' checks cover.
func isLender(r config.Remote) bool { return strings.HasPrefix(r.URL, config.PeerScheme+":") }

// visit reads the volume's marker at a remote. The runtime would not know of one that hangs until read_timeout is over.
func (s subject) visit(ctx context.Context, r config.Remote) error {
	if isLender(r) {
		return nil
	}
	_, err := bounded(ctx, func(ctx context.Context) (any, error) {
		options := keeping.RemoteOptions{Store: string(s.Store), Remote: r, Stall: 2 * patience}
		return nil, part.Assemble(remote.Part()).Remotes.Visit(ctx, options, func(objstore.Store, string) error { return nil })
	})
	return err
}

// checkRemotes takes how the visit to each ended, and the status if there is one.
func (s subject) checkRemotes(visits []error, status *wire.Status) (checks []Check) {
	for i, r := range s.settings.Remotes {
		if isLender(r) {
			continue
		}
		check := passed("remote "+r.Name, r.URL+" answers, and has the volume's directory")
		if err := visits[i]; errors.Is(err, objstore.ErrNotFound) {
			check = Check{check.Name, Failed, "the volume's objects are not at " + r.URL, "attach its disk, or give their new place to harmonium remote add"}
		} else if err != nil {
			check = Check{check.Name, Failed, fmt.Sprintf("%s is unreachable (%v)", r.URL, err), "check it and the way there, or renew its credentials with harmonium remote add"}
		} else if status != nil {
			for _, known := range status.Remotes {
				if known.Name == r.Name && known.Problem != nil {
					check = worded(check.Name, Warning, *known.Problem)
				}
			}
		}
		checks = append(checks, check)
	}
	return checks
}

func (s subject) checkPeers(ctx context.Context) (checks []Check) {
	if s.settings.Peer == nil {
		return nil
	} else if !s.mounted {
		return []Check{{"peers", Warning, "not checked, because only a mounted volume is on the network", "mount it, then retry"}}
	}
	devices, err := bounded(ctx, func(ctx context.Context) ([]*wire.Device, error) {
		conn := s.Connect()
		defer conn.Close()
		return volume.AskDevices(ctx, conn, func(d wire.Devices) ([]*wire.Device, error) { return d.Devices(ctx) })
	})
	if err != nil {
		return []Check{{"peers", Failed, "the runtime cannot list them: " + err.Error(), "see " + s.Store.Log()}}
	}
	for _, d := range devices {
		if !d.Own {
			checks = append(checks, checkPeer(d))
		}
	}
	if checks == nil {
		return []Check{passed("peers", "the group has no other device yet")}
	}
	return checks
}

// checkPeer fails only a device that contracted files may depend on. Any other may well be switched off.
func checkPeer(d *wire.Device) Check {
	check := passed("peer "+d.Name, fmt.Sprintf("answers in %.1f ms", d.LatencySeconds*1000))
	if d.Relayed {
		check.Detail += ", through a relay"
	}
	if d.Reachable {
		return check
	}
	check.Result, check.Detail = Warning, "unreachable ("+d.GetProblem()+")"
	check.Remedy = "mount its volume and check the network or, if it is gone for good, run harmonium peer remove --lost"
	if d.HeldBytes > 0 {
		check.Result, check.Detail = Failed, check.Detail+", and it holds "+size.Format(d.HeldBytes)+" for this volume"
	}
	return check
}
