package anzere

import (
	"context"
	"errors"
	"path/filepath"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/notes"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

// A replica's last survey stands for it while it is away. So that this outlasts a restart and a change of coordinator,
// each is stored, and passed to the replicas that might take over.

func (r *replica) surveyNotes() notes.Notes {
	return notes.In(filepath.Join(r.Store.Sync(), "surveys"))
}

// lastSurvey is empty if there has been none. It never changes.
func (r *replica) lastSurvey(id group.ID) *peerwire.Survey {
	r.remembering.Lock()
	defer r.remembering.Unlock()
	if r.surveys[id] == nil {
		r.surveys[id] = loadSurvey(r.surveyNotes(), id)
	}
	return r.surveys[id]
}

// loadSurvey takes a damaged one for none. At worst its copies are made again.
func loadSurvey(from notes.Notes, id group.ID) *peerwire.Survey {
	if s := new(peerwire.Survey); from.Load(id, s) == nil && !slices.Contains(s.Places, nil) {
		return s
	}
	return new(peerwire.Survey)
}

func (r *replica) remember(id group.ID, s *peerwire.Survey) {
	before := r.lastSurvey(id)
	r.remembering.Lock()
	defer r.remembering.Unlock()
	if r.surveys[id] = s; s.Digest != before.Digest && id != r.g.Self {
		_ = r.surveyNotes().Save(id, s) // as in lastSurvey
	}
}

// passOn gives the other replicas that could coordinate the surveys that they have not had from this one. It needs surveying.
func (r *replica) passOn(ctx context.Context, v *view) {
	heirs := slices.DeleteFunc(slices.Clone(r.f.Replicas()), func(id group.ID) bool {
		return !v.fresh[id] || !r.g.Roster().Full(id) || r.g.IsWeak(id) || !r.f.SeesAll(id)
	})
	for _, heir := range heirs {
		for id, s := range v.surveys {
			if pair := [2]group.ID{heir, id}; heir != id && s.Digest != 0 && r.passed[pair] != s.Digest {
				request := wire.Encode("", &peerwire.Hearsay{Device: id, Survey: s, Fresh: v.fresh[id]})
				if _, err := r.g.Errand(ctx, heir, link.Stall, peerwire.Errand_REMEMBER, request); err == nil {
					r.passed[pair] = s.Digest
				}
			}
		}
	}
}

// hear answers that errand.
func (r *replica) hear(request []byte) error {
	h := new(peerwire.Hearsay)
	if wire.Decode(request, h) != nil || h.Survey == nil || r.g.Roster().Device(h.Device) == nil {
		return errors.New("the survey is malformed, or of a stranger")
	}
	if h.Fresh || r.lastSurvey(h.Device).Digest == 0 {
		r.remember(h.Device, h.Survey)
	}
	return nil
}
