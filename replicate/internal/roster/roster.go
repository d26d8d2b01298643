// Package roster says who is in a group, from signed statements that any member can pass on.
package roster

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
	"strings"

	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	// MostMembers bounds a group.
	MostMembers = 256
	// mostBytes keeps a roster within one message. The last quarter is for removals.
	mostBytes = 960 << 10
)

// Device is one that is, or was, in the group.
type Device struct {
	ID          ID
	StorageOnly bool
	// ReadOnly may sync, but its versions do not count. OnceFull says that some admission has been neither.
	ReadOnly, OnceFull bool
	Removed            bool
	// Released says that it is removed, and that nothing need be kept for it.
	Released bool
	// Acquisition names that through which a policy has acquired it, if any has.
	Acquisition string
	// Card is never nil.
	Card *peerwire.Card
	// admitted and removed are the highest numbers of each, and card that of Card.
	admitted, removed, card int64
	spared                  []ID
}

// Name is the one on its card, or else the start of its ID.
func (d *Device) Name() string { return cmp.Or(d.Card.Name, d.ID[:8]) }

// Answers reports whether a name is the device's, or is at least the first eight letters of its ID.
func (d *Device) Answers(name string) bool {
	return name == d.Name() || len(name) >= 8 && strings.HasPrefix(d.ID, name)
}

// Describe lists devices so that each can be named.
func Describe(devices []*Device) string {
	names := make([]string, len(devices))
	for i, d := range devices {
		names[i] = d.ID[:8] + " (" + d.Name() + ")"
	}
	return strings.Join(names, ", ")
}

// A Recovery is one device taking another's place.
type Recovery struct {
	Heir, Lost ID
	Number     int64
}

// Roster never changes.
type Roster struct {
	// Group is the founder's ID.
	Group   string
	log     []entry
	devices map[ID]*Device
	all     []*Device
	digest  int64
	// policies is the statement of those, if there is one.
	policies entry
}

// Empty returns the roster of a group of which nothing is known yet.
func Empty(group string) *Roster { return &Roster{Group: group} }

// Device returns nil for one that was never admitted.
func (r *Roster) Device(id ID) *Device { return r.devices[id] }

// Member returns nil for a device that is not in the group now.
func (r *Roster) Member(id ID) *Device {
	if d := r.devices[id]; d != nil && !d.Removed {
		return d
	}
	return nil
}

// Full reports whether a device may invite, remove, write versions, and have the others' keys.
func (r *Roster) Full(id ID) bool { return r.Reads(id) && !r.devices[id].ReadOnly }

// Reads reports whether a device may sync.
func (r *Roster) Reads(id ID) bool { return r.Member(id) != nil && !r.devices[id].StorageOnly }

// All returns the devices in order of ID, removed ones too. The slice must not be changed.
func (r *Roster) All() []*Device { return r.all }

// Others returns the members besides one.
func (r *Roster) Others(self ID) (ids []ID) {
	for _, d := range r.all {
		if !d.Removed && d.ID != self {
			ids = append(ids, d.ID)
		}
	}
	return ids
}

// Name is that of a device, known or not.
func (r *Roster) Name(id ID) string {
	if d := r.devices[id]; d != nil {
		return d.Name()
	}
	return id[:min(8, len(id))]
}

// Digest is the same for rosters that have the same statements.
func (r *Roster) Digest() int64 { return r.digest }

// DigestOf is the Digest of the roster that has these statements.
func DigestOf(statements []*peerwire.Signed) (digest int64) {
	for _, s := range statements {
		if len(s.Signature) >= 8 {
			digest ^= int64(binary.LittleEndian.Uint64(s.Signature))
		}
	}
	return digest
}

// Policies returns those in force, or nil, and a digest of their statement.
func (r *Roster) Policies() (*peerwire.Policies, int64) {
	if r.policies.Statement == nil {
		return nil, 0
	}
	return r.policies.Policies, DigestOf([]*peerwire.Signed{r.policies.signed})
}

// Statements returns them in the order in which they were accepted.
func (r *Roster) Statements() []*peerwire.Signed {
	all := make([]*peerwire.Signed, len(r.log))
	for i, e := range r.log {
		all[i] = e.signed
	}
	return all
}

// Recoveries returns them in the order in which they were accepted.
func (r *Roster) Recoveries() (all []Recovery) {
	for _, e := range r.log {
		if e.Kind == peerwire.Kind_RECOVERY && r.devices[e.Signer] != nil && r.devices[e.Device] != nil {
			all = append(all, Recovery{Heir: e.Signer, Lost: e.Device, Number: e.Number})
		}
	}
	return all
}

// Forebears returns a device and those whose place it has taken.
func (r *Roster) Forebears(id ID) []ID {
	ids, recoveries := []ID{id}, r.Recoveries()
	for i := 0; i < len(ids); i++ {
		for _, recovery := range recoveries {
			if recovery.Heir == ids[i] && !slices.Contains(ids, recovery.Lost) {
				ids = append(ids, recovery.Lost)
			}
		}
	}
	return ids
}

// Next returns a statement of some kind about a device, with the number that makes it count.
func (r *Roster) Next(kind peerwire.Kind, device ID) *peerwire.Statement {
	s := &peerwire.Statement{Kind: kind, Group: r.Group, Device: device, Number: 1}
	for _, e := range r.log {
		switch {
		case kind == peerwire.Kind_REMOVAL && e.Kind == peerwire.Kind_ADMISSION:
			if e.Device == device {
				s.Number = max(s.Number, e.Number)
			} else if e.Signer == device && r.devices[e.Device] != nil {
				s.Spared = append(s.Spared, e.Device)
			}
		case (e.Device == device || kind == peerwire.Kind_POLICIES) && e.Kind == kind && kind != peerwire.Kind_REMOVAL:
			s.Number = max(s.Number, e.Number+1)
		}
	}
	return s
}

// Merge returns the roster with those of some statements that their signers may make, or the roster itself if none is
// new. With vouched, they come from a full member, whose word is taken that a removed signer made them in time.
func (r *Roster) Merge(statements []*peerwire.Signed, vouched bool) *Roster {
	known, bytes := map[string]bool{}, 0
	for _, e := range r.log {
		known[string(e.signed.Signature)], bytes = true, bytes+len(e.signed.Statement)+80
	}
	for _, signed := range statements {
		if signed == nil || known[string(signed.Signature)] {
			continue
		}
		e, err := open(signed)
		if err != nil {
			break // each check costs time, and an honest sender has no such statement
		}
		room := mostBytes - bytes - len(signed.Statement)
		if e.Kind != peerwire.Kind_REMOVAL {
			room -= mostBytes / 4
		}
		if e.Group == r.Group && room > 0 && r.accepts(e, vouched) {
			known[string(signed.Signature)], bytes = true, bytes+len(signed.Statement)+80
			r = r.with(e)
		}
	}
	return r
}

func (r *Roster) accepts(e entry, vouched bool) bool {
	signer, subject := r.devices[e.Signer], r.devices[e.Device]
	if signer == nil || signer.Removed && !vouched && (e.Kind != peerwire.Kind_ADMISSION || !slices.Contains(signer.spared, e.Device)) {
		return len(r.log) == 0 && e.founds()
	}
	full := !signer.StorageOnly && !signer.ReadOnly
	switch e.Kind {
	case peerwire.Kind_ADMISSION: // any member may admit a copy of itself
		return full || subject == nil && (e.GetStorageOnly() || e.GetReadOnly() && !signer.StorageOnly)
	case peerwire.Kind_REMOVAL:
		return subject != nil && e.Number <= subject.admitted && (full || subject == signer)
	case peerwire.Kind_RECOVERY:
		return subject != nil && subject != signer
	case peerwire.Kind_POLICIES:
		last := r.policies
		return full && (last.Statement == nil || cmp.Or(cmp.Compare(e.Number, last.Number), strings.Compare(e.Signer, last.Signer), bytes.Compare(e.signed.Signature, last.signed.Signature)) > 0)
	}
	return e.Kind == peerwire.Kind_CARD && e.Number > signer.card
}

func (e entry) founds() bool {
	return e.Kind == peerwire.Kind_ADMISSION && e.Signer == e.Group && e.Device == e.Group
}

func (r *Roster) with(added entry) *Roster {
	next := &Roster{Group: r.Group, devices: map[ID]*Device{}}
	heard := map[ID]*Device{}
	for _, e := range append(slices.Clip(r.log), added) {
		if added.Kind == e.Kind && e != added && (e.Kind == peerwire.Kind_CARD && added.Device == e.Device || e.Kind == peerwire.Kind_POLICIES) {
			continue
		} else if e.Kind == peerwire.Kind_POLICIES {
			next.policies = e
		}
		next.log = append(next.log, e)
		if heard[e.Device] == nil {
			heard[e.Device] = &Device{ID: e.Device, Card: &peerwire.Card{}}
		}
		heard[e.Device].hear(e)
	}
	next.digest = DigestOf(next.Statements())
	// An admission counts if its signer's does, unless that signer has been removed by one who did not know of it.
	// A device whose admissions do not count stays known, as removed, because others may keep its only copies.
	counts := map[ID]bool{}
	for grown := true; grown; {
		grown = false
		for _, e := range next.log {
			if signer := heard[e.Signer]; e.Kind == peerwire.Kind_ADMISSION && !counts[e.Device] &&
				(e.founds() || counts[e.Signer] && (signer.admitted > signer.removed || slices.Contains(signer.spared, e.Device))) {
				counts[e.Device], grown = true, true
			}
		}
	}
	for _, id := range slices.Sorted(maps.Keys(heard)) {
		d := heard[id]
		d.Removed, d.Released = d.removed >= d.admitted || !counts[id], d.Released && d.removed >= d.admitted
		next.devices[id], next.all = d, append(next.all, d)
	}
	return next
}

func (d *Device) hear(e entry) {
	switch e.Kind {
	case peerwire.Kind_ADMISSION:
		if d.OnceFull = d.OnceFull || !e.GetStorageOnly() && !e.GetReadOnly(); e.Number >= d.admitted {
			d.Acquisition = e.GetAcquisition()
			d.ReadOnly = e.GetReadOnly() || e.Number == d.admitted && d.ReadOnly
			d.admitted, d.StorageOnly = e.Number, e.GetStorageOnly() || e.Number == d.admitted && d.StorageOnly
		}
	case peerwire.Kind_REMOVAL:
		if e.Number >= d.removed {
			d.removed, d.Released = e.Number, e.GetRelease() || e.Number == d.removed && d.Released
		}
		d.spared = append(d.spared, e.Spared...)
	case peerwire.Kind_CARD:
		d.card, d.Card = e.Number, e.Card
	}
}
