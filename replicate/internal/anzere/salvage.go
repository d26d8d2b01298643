package anzere

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/objstore"
	"github.com/harmonium-fs/harmonium/replicate/internal/lend"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
)

const salvaging = "salvaging"

// lost returns the remotes of the replicas that have been removed.
func (r *replica) lost() (all []source) {
	for _, d := range r.g.Roster().All() {
		for i := 0; d.Removed && !d.Released && i < len(r.lastSurvey(d.ID).Places); i++ {
			if p := r.lastSurvey(d.ID).Places[i]; p.URL != "" {
				all = append(all, source{steward: d.ID, Place: p})
			}
		}
	}
	return all
}

// salvage fetches files that have no copy from what lost replicas have put at remotes and lenders. Those objects are
// under the lost replica's key, which the full members have.
func (r *replica) salvage(ctx context.Context, v *view, missing []uint64, s *schedule) {
	if len(missing) == 0 || len(v.lost) == 0 {
		r.trouble(salvaging, nil)
		return
	}
	sought := fmt.Sprint(len(missing), len(v.lost), r.Member().Away(), s.settings)
	if sought == s.salvaged && time.Since(s.salvagedAt) < planEvery {
		return
	}
	s.salvaged, s.salvagedAt = sought, time.Now()
	all, contents := v.contents(), make([]object.Content, len(missing))
	for i, mark := range missing {
		contents[i] = all[mark]
	}
	var failure error
	for _, lost := range v.lost {
		theirs, err := r.approach(ctx, lost)
		if err == nil {
			err = r.f.Stow(ctx, contents)
		}
		if err == nil {
			err = r.Volume.Salvage(ctx, theirs, contents)
		}
		if err != nil && !errors.Is(err, objstore.ErrNotFound) {
			failure = cmp.Or(failure, fmt.Errorf("files that have no other copy may be in what %s has put at %s: %w", r.g.Name(lost.steward), link.Printable(lost.Name), err))
		}
	}
	r.trouble(salvaging, failure)
	r.f.Reconsider()
	r.tellAll(ctx)
}

// approach finds the way to a lost replica's remote: through the lender, or through a remote of this device's at that place.
func (r *replica) approach(ctx context.Context, lost source) (keeping.RemoteOptions, error) {
	o := keeping.RemoteOptions{Site: lost.Remote, Key: r.g.FindKey(ctx, lost.steward), Remote: config.Remote{Name: config.Peers, URL: lenderPrefix + lost.Device}}
	if o.Key == nil {
		return o, errors.New("no full member within reach has its key")
	}
	remotes := r.Volume.Settings().Remotes
	if lost.Device != "" {
		o.Backend = lend.Shelf{Group: r.g, Device: lost.Device, Owner: lost.steward}
	} else if i := slices.IndexFunc(remotes, func(own config.Remote) bool {
		return own.URL == lost.URL || own.Place(r.g.Self) == (config.Remote{URL: lost.URL}).Place(lost.steward)
	}); i >= 0 {
		o.Remote = remotes[i]
	} else {
		return o, fmt.Errorf("to bring them back, run harmonium remote add on %s, with %s", r.g.Name(r.g.Self), link.Printable(lost.URL))
	}
	o.Remote.Encrypt = lost.Encrypted
	return o, nil
}
