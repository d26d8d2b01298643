package mirror

import (
	"context"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
)

const tallyNote = "cloudlet"

// tally is what an owner has measured.
type tally struct {
	// Remote is empty while there is no cloudlet.
	Remote string         `json:"remote"`
	Sizer  cloudlet.Sizer `json:"sizer"`
	// Readable is the share of its objects that were in the cloud or on a peer that was online.
	Readable     cloudlet.Gauge `json:"readable"`
	PeerBytes    int64          `json:"peer_bytes"`
	CloudBytes   int64          `json:"cloud_bytes"`
	CopyingBytes int64          `json:"copying_bytes"`
	// Rotten are the packs whose master copy has been found to have wrong bytes.
	Rotten []string `json:"rotten,omitempty"`
}

func (m *Mirror) loadTally() {
	if m.notes.Load(tallyNote, &m.tally) != nil {
		m.tally = tally{} // the priors stand in for it
	}
	for _, pack := range m.tally.Rotten {
		m.lost[pack] = &loss{rotten: true}
	}
}

func (m *Mirror) saveTally() {
	var t tally
	m.locked(func() {
		t = m.tally
		t.Rotten = nil
		for pack, l := range m.lost {
			if l.rotten {
				t.Rotten = append(t.Rotten, pack)
			}
		}
	})
	if t.Remote != "" {
		m.trouble("saving the cloudlet's figures", m.notes.Save(tallyNote, t))
	}
}

// declare tells the node what the owner has, and wants.
func (o *owner) declare() {
	o.listing.Lock()
	defer o.listing.Unlock()
	var entries []cloudlet.Entry
	for pack := range o.remote.Packs() {
		entries = append(entries, o.entry(pack, o.remote.Size(pack)))
	}
	o.node.SetObjects(entries)
	o.locked(func() {
		if o.tally.Remote != o.Remote {
			o.tally = tally{Remote: o.Remote}
			clear(o.lost)
			for _, e := range entries {
				o.unplaced[e.Name] = true
			}
			wake.Signal(o.tend)
		}
	})
	_, wanted := o.size()
	own := cloudlet.Ownership{Copies: wanted, Cloud: o.reachable()}
	o.locked(func() { own.Sure = o.sure })
	o.node.Own(own)
}

func (o *owner) size() (exact float64, wanted int) {
	peers := o.node.Outlook().Peers
	o.mu.Lock()
	defer o.mu.Unlock()
	if peers > 0 {
		o.tally.Sizer.Peers = peers
	}
	exact = o.tally.Sizer.Size(o.Availability, o.MinCopies)
	return exact, o.tally.Sizer.Wanted
}

func (o *owner) reachable() bool {
	health := o.remote.Health()
	return health.Reading == nil && !health.Connecting
}

// keepMeasuring tries the cloud at each heartbeat, since reads from peers do not.
func (m *Mirror) keepMeasuring(ctx context.Context) {
	const idle = 2 * time.Second
	for last, pause := time.Now(), idle; wake.Sleep(ctx, pause, nil); {
		o := m.owner()
		if o == nil {
			last, pause = time.Now(), idle
			continue
		}
		pause = o.Heartbeat
		o.remote.Probe(ctx)
		cloud, readable := 1.0, 1.0
		if !o.reachable() {
			cloud, readable = 0, o.census(ctx).shareOnline()
		}
		span := min(time.Since(last), pause+m.Volume.Settings().ReadTimeout)
		if last = time.Now(); ctx.Err() == nil {
			m.locked(func() {
				m.tally.Sizer.Cloud.Add(span, cloud)
				m.tally.Readable.Add(span, readable)
			})
		}
	}
}
