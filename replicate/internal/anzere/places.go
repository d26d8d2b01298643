package anzere

import (
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// usual are the attributes that a policy may name although no place has declared them yet.
var usual = []string{"cloud", "fixed", "home", "mobile", "owned", "phone", "remote", "weak", config.Name, config.Price, rule.Free}

const lenderPrefix = config.PeerScheme + "://"

func remoteAttributes(g *group.Group, r config.Remote) []string {
	if id, lent := strings.CutPrefix(r.URL, lenderPrefix); lent && len(r.Attributes) == 0 {
		return g.Attributes(id)
	}
	return withDefaults(r.Name, r.URL, r.Attributes)
}

// withDefaults takes a bucket, and whatever is rented, to be in the cloud.
func withDefaults(name, url string, declared []string) []string {
	all := []string{config.Name + "=" + name}
	if url != "" && !strings.HasPrefix(url, lenderPrefix) {
		all = append(all, "remote=true")
	}
	if url == "" || strings.HasPrefix(url, lenderPrefix) || strings.HasPrefix(strings.ToLower(url), "s3:") {
		all = append(all, "cloud=true")
	}
	return append(all, declared...)
}

// ownPlaces returns the store, the peers, its remotes and its offers, without their contents.
func (r *replica) ownPlaces() ([]*peerwire.Place, error) {
	settings := r.Volume.Settings()
	acquired, err := r.acquisitions()
	if err != nil || r.stopping.Load() {
		return nil, err
	}
	all := []*peerwire.Place{{ID: r.g.Self, Name: r.g.Name(r.g.Self), Device: r.g.Self, Attributes: r.g.Attributes(r.g.Self)}}
	byRemote := map[string]*peerwire.Place{}
	for _, open := range r.Volume.Places() {
		if open.Name == config.Peers {
			all = append(all, &peerwire.Place{ID: config.Peers, Name: config.Peers, Remote: config.Peers})
		} else if s, ok := settings.Remote(open.Name); ok {
			p := &peerwire.Place{
				ID: s.Place(r.g.Self), Name: s.Name, Remote: s.Name, URL: s.URL, Encrypted: s.Encrypt, PolicyOnly: s.PolicyOnly,
				Attributes: remoteAttributes(r.g, s), Directory: open.Directory(), Room: math.MaxInt64, Away: open.Health().Writing != nil,
			}
			if id, lent := strings.CutPrefix(s.URL, lenderPrefix); lent && r.g.Roster().Member(id) == nil {
				continue
			} else if lent {
				p.Name, p.Device = r.g.Name(id), id
			}
			all, byRemote[s.Name] = append(all, p), p
		}
	}
	for _, o := range r.offers(acquired) {
		a, isAcquired := acquired[o.Name]
		p := byRemote[a.Remote]
		if p == nil {
			p = &peerwire.Place{PolicyOnly: true}
			all = append(all, p)
		}
		p.ID, p.Name, p.Attributes, p.Room = offerID(r.g.Self, o.Name), o.Name, withDefaults(o.Name, o.URL, o.Attributes), math.MaxInt64
		p.Offer, p.Acquired, p.Fee, p.Latency = true, isAcquired, o.Fee, map[string]float64{}
		for _, declared := range o.Latency {
			device, ms, _ := strings.Cut(declared, "=")
			p.Latency[device], _ = strconv.ParseFloat(ms, 64) // the settings have been checked
		}
		if !r.isOffered(o.Name) {
			p.Room = 0
		}
	}
	return all, nil
}

// lenders returns the members that lend disk and do not sync, as places that no replica has used yet.
func (r *replica) lenders() (all []*peerwire.Place) {
	for _, id := range r.g.Others() {
		if s := r.g.Standing(id); s.State.Lends > 0 && !slices.Contains(r.f.Replicas(), id) {
			all = append(all, &peerwire.Place{ID: id, Name: r.g.Name(id), Device: id, PolicyOnly: true, Attributes: r.g.Attributes(id), Away: !s.Up})
		}
	}
	return all
}
