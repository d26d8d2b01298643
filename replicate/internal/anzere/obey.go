package anzere

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/holds"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// The subjects of troubles that a device has by itself.
const enforcing, tidying = "enforcing", "tidying"

// obey carries out an order of the coordinator's.
func (r *replica) obey(ctx context.Context, caller group.ID, request []byte) error {
	order := new(peerwire.Order)
	if wire.Decode(request, order) != nil {
		return errors.New("the order is malformed")
	}
	if own := r.coordinator(); own != caller || r.g.Policies().Digest != order.Policies { // one of the two has news
		r.Member().Await(ctx, slices.DeleteFunc([]group.ID{own, caller}, func(id group.ID) bool { return id == "" }))
	}
	if err := r.acting.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.acting.Release(1)
	places, err := r.ownPlaces()
	i := slices.IndexFunc(places, func(p *peerwire.Place) bool { return p.ID == order.Place && (p.ID != r.g.Self || p.Remote == "") })
	switch own := r.coordinator(); {
	case err != nil:
		return err
	case own != "" && own < caller || r.g.Policies().Digest != order.Policies:
		return errors.New("it follows another coordinator, or other policies")
	case i < 0 && (r.g.Roster().Member(order.Place) == nil || r.stopping.Load()):
		return errors.New("it has that place no more")
	case i < 0:
		places, i = []*peerwire.Place{{ID: order.Place, Device: order.Place, PolicyOnly: true}}, 0
	}
	p := places[i]
	if len(order.Keep) > 0 && p.Remote == "" && p.ID != r.g.Self {
		if p.Remote, err = r.connect(ctx, p); err != nil {
			return err
		}
	}
	if p.Remote != "" || p.ID == r.g.Self {
		err = cmp.Or(r.keep(ctx, p.Remote, order.Keep), r.drop(ctx, p, order.Release, false), r.drop(ctx, p, order.Evict, true))
	}
	if err == nil && order.Unwanted && (p.Remote == "" || len(r.f.Promises.At(p.Remote)) == 0) {
		err = r.disconnect(ctx, p)
	}
	return err
}

// connect makes a remote of an offer, or of what a member lends, and returns its name.
func (r *replica) connect(ctx context.Context, p *peerwire.Place) (string, error) {
	if p.Offer {
		return r.acquire(ctx, p.Name)
	}
	name := "lent-" + p.Device[:12]
	return name, r.Volume.AddRemote(ctx, name, map[string]string{config.URL: lenderPrefix + p.Device, config.PolicyOnly: "true"}, nil)
}

func (r *replica) disconnect(ctx context.Context, p *peerwire.Place) (err error) {
	if p.Offer {
		return r.release(ctx, p.Name)
	} else if strings.HasPrefix(p.URL, lenderPrefix) {
		_, err = r.Volume.RemoveRemote(ctx, p.Remote, false)
	}
	return err
}

// keep promises first, so that nothing reclaims or gives away what is on its way.
func (r *replica) keep(ctx context.Context, place string, encoded []byte) error {
	var contents []object.Content
	for one := range slices.Chunk(encoded, object.ContentBytes) {
		content, ok := object.DecodeContent(one)
		if contents = append(contents, content); !ok || content.Size <= 0 || content.Size > object.MaxSize {
			return errors.New("the order is malformed")
		}
	}
	if len(contents) == 0 {
		return nil
	} else if err := r.f.Promises.Set(place, contents, true); err != nil {
		return err
	}
	return r.f.Fetch(ctx, place, contents)
}

// drop ends promises last, so that a copy which has to go is not forgotten before it has.
func (r *replica) drop(ctx context.Context, p *peerwire.Place, encoded []byte, forbidden bool) (err error) {
	marks := slices.Sorted(slices.Values(decodeMarks(encoded)))
	if len(marks) == 0 {
		return nil
	}
	contents := slices.DeleteFunc(r.f.Contents(), func(content object.Content) bool {
		_, found := slices.BinarySearch(marks, holds.Mark(content))
		return !found
	})
	r.f.Promises.Suspend(p.Remote, contents)
	defer r.f.Reconsider()
	defer r.Volume.Reroute()
	force := forbidden || p.PolicyOnly
	if force || p.Remote != replication.Here {
		err = r.Volume.Evict(ctx, p.Remote, contents, force)
	}
	if remote := r.open(p.Remote); force && remote != nil {
		before := len(contents)
		if contents = slices.DeleteFunc(contents, remote.Holds); err == nil && len(contents) == 0 && before > 0 {
			err = errors.New("what has to leave it is still there, until the next backup")
		}
	}
	return cmp.Or(r.f.Promises.Set(p.Remote, contents, false), err)
}

// tidy follows the loss of a lender or of a remote.
func (r *replica) tidy(ctx context.Context) error {
	if !r.acting.TryAcquire(1) {
		return nil
	}
	defer r.acting.Release(1)
	acquired, err := r.acquisitions()
	for _, s := range r.Volume.Settings().Remotes {
		if id, lent := strings.CutPrefix(s.URL, lenderPrefix); err == nil && lent && r.g.Roster().Member(id) == nil {
			_, err = r.Volume.RemoveRemote(ctx, s.Name, true)
			for name, a := range acquired {
				if err == nil && a.Remote == s.Name {
					err = r.release(ctx, name)
				}
			}
		}
	}
	settings := r.Volume.Settings()
	for _, place := range r.f.Promises.Places() {
		if _, exists := settings.Remote(place); !exists && place != replication.Here {
			err = cmp.Or(err, r.f.Promises.Set(place, r.f.Promises.At(place), false))
			r.f.Reconsider()
		}
	}
	return err
}

// Withdraw gives up all that policies have placed through this device, while stop stops its sync.
func (p *Planner) Withdraw(ctx context.Context, force bool, stop func() error) error {
	r, err := p.replica()
	if err != nil {
		return stop()
	} else if err := p.acting.Acquire(ctx, 1); err != nil {
		return err
	}
	defer p.acting.Release(1)
	places, err := r.ownPlaces()
	p.stopping.Store(true)
	defer p.stopping.Store(false)
	for _, place := range places {
		if place.Remote != "" && place.PolicyOnly {
			err = cmp.Or(err, r.drop(ctx, place, marksOf(r.f.Promises.At(place.Remote)), false))
		}
		if err == nil && (place.Remote != "" || place.Acquired) {
			err = r.disconnect(ctx, place)
		}
	}
	if err != nil && !force {
		return fmt.Errorf("what policies have placed through it cannot be brought back (%w); add --force to leave that there", err)
	}
	defer p.Volume.Reroute()
	return stop()
}
