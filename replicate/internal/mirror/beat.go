package mirror

import (
	"context"
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cloudlet"
	"github.com/harmonium-fs/harmonium/replicate/internal/device"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	historyNote = "presence"
	// Without a cloudlet in the group, the shelf is still looked at so often.
	idleEvery = time.Hour
	// The history and the tally are saved so often, and a master's dossiers every dossiersEvery.
	saveEvery, dossiersEvery = 5 * time.Minute, time.Hour
	// A rest lets changes gather between two early heartbeats.
	leastRest, mostRest = 100 * time.Millisecond, 500 * time.Millisecond
)

// savedDossier is a peerwire.Dossier.
type savedDossier struct {
	At      time.Time `json:"at"`
	Dossier []byte    `json:"dossier"`
}

func dossierNote(group int) string { return fmt.Sprintf("master-%02d", group) }

func (m *Mirror) keepBeating(ctx context.Context) {
	var node *cloudlet.Node
	var savedAt, dossiersAt time.Time
	defer func() { m.save(node, true) }()
	for pause, rest := time.Duration(0), time.Duration(0); wake.Sleep(ctx, rest, nil) && wake.Sleep(ctx, pause-rest, m.beat); {
		member := m.Member()
		if node != nil && (member == nil || member.Device.Cloudlet != node) {
			m.save(node, true)
			node = nil
		}
		if pause, rest = idleEvery, leastRest; member == nil {
			continue
		} else if node == nil {
			node, savedAt, dossiersAt = member.Device.Cloudlet, time.Now(), time.Now()
			m.resume(node)
		}
		began := time.Now()
		m.heartbeat(ctx, node)
		if every := node.Members().Heartbeat; every > 0 {
			pause, rest = every-time.Since(began), min(max(leastRest, every/100), mostRest)
		}
		if time.Since(savedAt) > saveEvery {
			dossiers := time.Since(dossiersAt) > dossiersEvery
			if m.save(node, dossiers); dossiers {
				dossiersAt = time.Now()
			}
			savedAt = time.Now()
			m.saveTally()
		}
	}
}

func (m *Mirror) heartbeat(ctx context.Context, node *cloudlet.Node) {
	if o := m.owner(); o != nil {
		o.declare()
	} else if m.Volume.Settings().Cloudlet == nil {
		node.Own(cloudlet.Ownership{})
		node.SetObjects(nil)
	} else if node.Acting()[0][0] == "" {
		return // an empty list would void the masters'; Follow comes when the remote is open
	}
	listed := node.Outlook().Listed
	if m.trouble("keeping copies for cloudlets", node.Beat(ctx)); node.Outlook().Listed != listed {
		wake.Signal(m.tend)
	}
}

// resume goes on without a note that cannot be read. The priors, and the other masters, stand in for it.
func (m *Mirror) resume(node *cloudlet.Node) {
	var history cloudlet.History
	if m.notes.Load(historyNote, &history) == nil {
		node.Resume(history)
	}
	for g := range cloudlet.Groups {
		var saved savedDossier
		if d := new(peerwire.Dossier); m.notes.Load(dossierNote(g), &saved) == nil && saved.Dossier != nil && wire.Decode(saved.Dossier, d) == nil {
			_ = node.Recall(d, time.Since(saved.At))
		}
	}
	m.resumed.Store(node)
}

// save deletes the notes of a device that has left its group.
func (m *Mirror) save(node *cloudlet.Node, dossiers bool) {
	if node == nil || node.History().Observed == 0 && node.Acting()[0][0] == "" {
		return
	}
	left := m.Volume.Settings().Peer == nil
	keep := func(name string, note any, has bool) {
		if has && !left {
			m.trouble("saving what is known of cloudlets", m.notes.Save(name, note))
		} else {
			_ = m.notes.Delete(name) // an old one only tells of the past
		}
	}
	keep(historyNote, node.History(), true)
	for g := 0; dossiers && g < cloudlet.Groups; g++ {
		saved := savedDossier{At: time.Now()}
		if d := node.Dossier(g); d != nil && len(d.Entries) > 0 {
			saved.Dossier = wire.Encode("", d)
		}
		keep(dossierNote(g), saved, saved.Dossier != nil)
	}
}

func (m *Mirror) keepRepairing(ctx context.Context) {
	for wake.Sleep(ctx, idleEvery, m.repair) {
		for member := m.Member(); member != nil && member.Device.Cloudlet.Repair(ctx) && wake.Sleep(ctx, device.RepairTick, nil); {
			member = m.Member()
		}
		wake.Signal(m.beat) // it may be given more
	}
}
