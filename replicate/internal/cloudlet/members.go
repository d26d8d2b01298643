package cloudlet

import (
	"bytes"
	"cmp"
	"crypto/subtle"
	"fmt"
	"slices"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// ID names a device.
type ID = string

// A Member is a device, as the roster has it.
type Member struct {
	ID ID
	// AlwaysOn members are the first choice for masters, and Weak ones the last.
	AlwaysOn, Weak bool
	// Barred says that a policy forbids something on it, so it gets no copies.
	Barred bool
	// Unjudged says that it is barred only because the policies cannot be read, so it keeps the copies that it has.
	Unjudged bool
	// Removed is for an owner whose objects are still kept.
	Removed bool
	// Cloudlet is nil unless it is an owner.
	Cloudlet *peerwire.Cloudlet
}

func (m *Member) tier() int {
	switch {
	case m.Weak:
		return 2
	case m.AlwaysOn:
		return 0
	}
	return 1
}

// Members is the group's Kademlia key space, with every member in the routing table. It never changes.
type Members struct {
	all  []*Member
	byID map[ID]*Member
	// ranks has for each group the members in the order in which they are its master.
	ranks [Groups][]ID
	// Heartbeat is the time between two, or 0 if no member has a cloudlet.
	Heartbeat time.Duration
}

// NewMembers ranks them, within each tier, by the XOR distance between the hashes of their ID and of the group's.
func NewMembers(all []*Member) *Members {
	m := &Members{all: all, byID: map[ID]*Member{}}
	present, keys := []*Member{}, map[*Member]object.Hash{}
	for _, one := range all {
		if m.byID[one.ID] = one; !one.Removed {
			present, keys[one] = append(present, one), object.Sum([]byte(one.ID))
		}
		if one.Cloudlet != nil {
			every := time.Duration(min(max(one.Cloudlet.HeartbeatSeconds, 1), 3600)) * time.Second
			m.Heartbeat = min(cmp.Or(m.Heartbeat, every), every)
		}
	}
	for g := range Groups {
		target, distances := object.Sum(fmt.Append(nil, "cloudlet group ", g)), map[*Member][]byte{}
		for one, key := range keys {
			subtle.XORBytes(key[:], key[:], target[:])
			distances[one] = key[:]
		}
		slices.SortFunc(present, func(a, b *Member) int { return cmp.Or(a.tier()-b.tier(), bytes.Compare(distances[a], distances[b])) })
		for _, one := range present {
			m.ranks[g] = append(m.ranks[g], one.ID)
		}
	}
	return m
}

// Member returns nil for a device that is unknown.
func (m *Members) Member(id ID) *Member { return m.byID[id] }

// Owners returns the members that have a cloudlet.
func (m *Members) Owners() []*Member {
	return slices.DeleteFunc(slices.Clone(m.all), func(one *Member) bool { return one.Cloudlet == nil })
}

// patience is how long a member may be silent, and still be online.
func (m *Members) patience() time.Duration { return 2*m.Heartbeat + 5*time.Second }

// mayKeep reports whether a member may have copies of an owner's objects.
func (m *Members) mayKeep(id, owner ID) bool {
	keeper := m.byID[id]
	return id != owner && keeper != nil && !keeper.Barred && !keeper.Removed && m.byID[owner] != nil && m.byID[owner].Cloudlet != nil
}
