// Package cim is one replica of a collection, and its side of a sync session. It follows Ramasubramanian et al.,
// "Cimbiosys: A Platform for Content-based Partial Replication" (2009); docs/papers.md says where it differs.
//
// It has no clock, network, disk, lock or goroutine of its own. What it gives to its journal must be durable, all or
// none, before it is asked for another request or answer.
package cim

import (
	"crypto/ed25519"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rule"
	"github.com/harmonium-fs/harmonium/replicate/internal/dots"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

// The keys of the journal.
const (
	headerKey     = "replica"
	versionPrefix = "version/"
	knownPrefix   = "known/"
)

// Journal is where a replica lasts.
type Journal interface {
	// All gives the entries whose keys have a prefix, without that.
	All(prefix string) iter.Seq2[string, []byte]
	// Put deletes the key if value is nil.
	Put(key string, value []byte)
}

// A Fate is why a version is no longer stored.
type Fate int

const (
	// Superseded means that it was overwritten or deleted, or may have been.
	Superseded Fate = iota
	// Left means that its body lives on, outside this replica's filter.
	Left
)

// Options are what a replica works with.
type Options struct {
	Key     ed25519.PrivateKey
	Now     func() time.Time
	Random  io.Reader
	Roster  func() *roster.Roster
	Journal Journal
	// Stored and Dropped are told of each version that comes or goes. Open tells of those that it finds.
	Stored  func(v *Version)
	Dropped func(v *Version, fate Fate)
}

// header is what outlasts the process, beside the versions and the fragments.
type header struct {
	Filter        string `json:"filter"`
	FilterVersion int64  `json:"filter_version"`
	Pen           pen    `json:"pen"`
	// The sets are those of Replica.
	Star, Authority, Heard, Waiting, Lone []byte
	Partners                              map[roster.ID]*Partner `json:"partners"`
	Parent                                roster.ID              `json:"parent,omitempty"`
}

// Replica is not safe for concurrent use.
type Replica struct {
	Options
	self   roster.ID
	header header
	saved  []byte
	filter *rule.Filter
	// Retiring makes it give up its place in the tree, and its authority.
	Retiring bool

	// items has the versions that none supersedes. Several are in conflict.
	items    map[Item][]*Version
	versions map[dots.Dot]*Version
	// stored has the dots of all of those, and pushOut of those that the filter does not want.
	stored, pushOut dots.Set
	known           knowledge
	// authority is the versions that it knows to be obsolete, having had what superseded them.
	authority dots.Set
	// heard is versions that are known to exist, and are not in its knowledge.
	heard dots.Set
	// waiting are stored versions whose content it has never had, and lone its own that no other replica is known to have.
	waiting, lone dots.Set
	// left are versions that went only because their items left the filter. It is a hint for the replicas below.
	left dots.Set

	// deleted has the lineages of deletes that are no longer stored, for a name that is made anew. Without one, a replica that
	// has missed the delete may see a conflict, which loses nothing. So they are only in memory.
	deleted map[Item]dots.Set

	// inRun says that this process has written a version.
	inRun bool
	offer offer
	// filters caches those of other replicas.
	filters map[string]*rule.Filter
}

// Open reads a replica from its journal, or begins an empty one that wants everything.
func Open(o Options) (*Replica, error) {
	r := &Replica{
		Options: o, self: roster.IDOf(o.Key.Public().(ed25519.PublicKey)), items: map[Item][]*Version{}, versions: map[dots.Dot]*Version{},
		stored: dots.Set{}, pushOut: dots.Set{}, left: dots.Set{}, deleted: map[Item]dots.Set{}, filters: map[string]*rule.Filter{}, header: header{Partners: map[roster.ID]*Partner{}},
	}
	var sets dots.Decoder
	var err error
	for _, data := range o.Journal.All(headerKey) {
		r.saved, err = data, json.Unmarshal(data, &r.header)
	}
	if err == nil {
		r.filter, err = rule.CompileFilter(r.header.Filter)
	}
	if err != nil {
		return nil, fmt.Errorf("the replica's header is damaged: %w", err)
	}
	h := &r.header
	r.known = knowledge{star: sets.Set(h.Star), items: map[Item]dots.Set{}}
	r.authority, r.heard, r.waiting, r.lone = sets.Set(h.Authority), sets.Set(h.Heard), sets.Set(h.Waiting), sets.Set(h.Lone)
	for item, data := range o.Journal.All(knownPrefix) {
		if len(item) == len(Item{}) {
			r.known.items[Item([]byte(item))] = sets.Set(data)
		}
	}
	for _, data := range o.Journal.All(versionPrefix) {
		v, err := Decode(data)
		if err != nil {
			return nil, err
		}
		r.index(v)
	}
	if h.Pen.Device != r.self || h.Pen.Last == 0 { // a pen that seems unused may have been used before a rollback
		r.newPen()
	}
	return r, sets.Err
}

// Save gives the journal what has changed and is not in it yet.
func (r *Replica) Save() {
	h := &r.header
	h.Star, h.Authority, h.Heard, h.Waiting, h.Lone = r.known.star.Encode(), r.authority.Encode(), r.heard.Encode(), r.waiting.Encode(), r.lone.Encode()
	if data, _ := json.Marshal(h); !slices.Equal(data, r.saved) { // no field can fail
		r.saved = data
		r.Journal.Put(headerKey, data)
	}
}

func (r *Replica) random() int64 {
	var bytes [8]byte
	_, _ = io.ReadFull(r.Random, bytes[:]) // no source of randomness fails
	return int64(binary.LittleEndian.Uint64(bytes[:])>>1) | 1
}

func versionKey(d dots.Dot) string {
	return versionPrefix + string(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, uint64(d.Writer)), uint64(d.Number)))
}

// wants is true of every directory, whose mode and tags a replica needs if it wants anything in it.
func wants(filter *rule.Filter, v *Version) bool {
	return v.Form != Deleted && (v.Form == Directory || filter.All() || filter.Selects(v.Subject()))
}

func (r *Replica) index(v *Version) {
	r.items[v.Item], r.versions[v.Dot] = append(slices.Clip(r.items[v.Item]), v), v
	if r.stored.Add(v.Dot); !wants(r.filter, v) {
		r.pushOut.Add(v.Dot)
	}
	r.Stored(v)
}

// store takes in a version, unless one that is stored supersedes it.
func (r *Replica) store(v *Version) {
	if r.known.star.Add(v.Dot); r.versions[v.Dot] != nil {
		return
	}
	if slices.ContainsFunc(r.items[v.Item], func(other *Version) bool { return other.supersedes(v) }) {
		r.authority.Add(v.Dot)
		return
	}
	for _, old := range r.items[v.Item] {
		if v.supersedes(old) {
			if r.authority.Add(old.Dot); r.lone.Has(old.Dot) && v.Content().Size > 0 && v.SameBody(&old.State) {
				r.lone.Add(v.Dot)
			}
			r.drop(old, fateAfter(old, v.bodyMark()))
		}
	}
	if v.Content().Size > 0 {
		r.waiting.Add(v.Dot)
	}
	r.index(v)
	r.Journal.Put(versionKey(v.Dot), v.Encode())
}

func fateAfter(old *Version, body int64) Fate {
	if old.bodyMark() == body {
		return Left
	}
	return Superseded
}

func (r *Replica) drop(v *Version, fate Fate) {
	if r.items[v.Item] = slices.DeleteFunc(slices.Clone(r.items[v.Item]), func(other *Version) bool { return other == v }); len(r.items[v.Item]) == 0 {
		delete(r.items, v.Item)
	}
	delete(r.versions, v.Dot)
	for _, set := range []dots.Set{r.stored, r.pushOut, r.waiting, r.lone} {
		set.Remove(v.Dot)
	}
	const mostLeft = 1 << 12
	if r.left.Vectors() > mostLeft {
		clear(r.left)
	}
	if fate == Left && !r.filter.All() {
		r.left.Add(v.Dot)
	}
	if r.learnObsolete(v.Item, v.ancestry()); v.Form == Deleted {
		r.noteDeleted(v.Item, v.ancestry())
	}
	r.Journal.Put(versionKey(v.Dot), nil)
	r.Dropped(v, fate)
}

func (r *Replica) noteDeleted(item Item, lineage dots.Set) {
	const most = 1 << 14
	if len(r.deleted) == most {
		clear(r.deleted)
	}
	r.deleted[item] = lineage.Union(r.deleted[item])
}

func (r *Replica) learnObsolete(item Item, lineage dots.Set) {
	if r.known.learn(item, lineage) {
		r.saveKnown(item)
	}
}

func (r *Replica) saveKnown(item Item) {
	r.Journal.Put(knownPrefix+string(item[:]), r.known.items[item].Encode())
}

// Filter is the replica's own.
func (r *Replica) Filter() *rule.Filter { return r.filter }

// SetFilter makes push-outs of the versions that are no longer wanted. If more may be wanted than before, it retracts
// the knowledge of all that is neither stored nor obsolete.
func (r *Replica) SetFilter(filter *rule.Filter) {
	if strings.TrimSpace(filter.String()) == strings.TrimSpace(r.filter.String()) {
		return
	}
	if !r.filter.Contains(filter) {
		r.heard, r.known.star, r.left = r.heard.Union(r.known.star), r.authority.Union(r.stored), dots.Set{}
	}
	r.filter, r.header.Filter, r.header.FilterVersion, r.pushOut, r.offer = filter, filter.String(), r.header.FilterVersion+1, dots.Set{}, offer{}
	for d := range r.stored.All() {
		if !wants(filter, r.versions[d]) {
			r.pushOut.Add(d)
		}
	}
	for _, p := range r.header.Partners {
		p.Summary = 0
	}
	r.ChooseParent(nil)
}

// Versions returns those of an item that none supersedes, push-outs too. The slice never changes.
func (r *Replica) Versions(item Item) []*Version { return r.items[item] }

// Version returns nil for one that is not stored.
func (r *Replica) Version(d dots.Dot) *Version { return r.versions[d] }

// All gives the stored versions, in no order.
func (r *Replica) All() iter.Seq[*Version] { return maps.Values(r.versions) }

// Wanted reports whether a version is stored, and is no push-out.
func (r *Replica) Wanted(v *Version) bool { return r.versions[v.Dot] != nil && !r.pushOut.Has(v.Dot) }

// IsWantedBy reports whether a partner that is not retiring has last told of a filter that selects a version.
func (r *Replica) IsWantedBy(id roster.ID, v *Version) bool {
	p := r.header.Partners[id]
	if p == nil || p.Retiring {
		return false
	}
	filter, err := r.compile(p.Filter)
	return err == nil && wants(filter, v)
}

// Lone returns the replica's own versions that no other is known to have, content and all.
func (r *Replica) Lone() []*Version { return r.among(r.lone) }

// IsLone reports whether a version is among those.
func (r *Replica) IsLone(v *Version) bool { return r.lone.Has(v.Dot) }

// PushOuts returns the versions that it stores only until its parent has them.
func (r *Replica) PushOuts() []*Version { return r.among(r.pushOut) }

// Waiting returns the versions whose content it has never had. Fetched takes one off that list.
func (r *Replica) Waiting() []*Version { return r.among(r.waiting) }

// Fetched says that the device itself has a version's content.
func (r *Replica) Fetched(v *Version) { r.waiting.Remove(v.Dot) }

func (r *Replica) among(some dots.Set) (all []*Version) {
	for d := range r.stored.Within(some).All() {
		all = append(all, r.versions[d])
	}
	return all
}

// Fragments counts those of its knowledge. A star with holes counts once for each vector that it takes.
func (r *Replica) Fragments() int { return max(1, r.known.star.Vectors()) + len(r.known.fragments()) }
