package folder

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/harmonium-fs/harmonium/internal/compliance"
	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/replication"
	"github.com/harmonium-fs/harmonium/internal/wake"
	"github.com/harmonium-fs/harmonium/internal/wire"
	"github.com/harmonium-fs/harmonium/replicate/internal/cim"
	"github.com/harmonium-fs/harmonium/replicate/internal/consensus"
	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/roster"
)

const (
	// foundedNote has the last log that this device has helped to found.
	foundedNote = "founded"
	logPrefix   = "order-"
	// stragglers is how long a write waits for the replicas beyond a majority.
	stragglers = 500 * time.Millisecond
)

// ordering is a folder's part in the consistency of names. docs/consistency.md describes that.
type ordering struct {
	// following is held to change log and followed.
	following *semaphore.Weighted
	log       atomic.Pointer[consensus.Log]
	followed  *group.Policies
	refusal   atomic.Pointer[refusal]

	// The rest is under Folder.mu. unagreed has the names that the log is to be asked about, and from when.
	unagreed map[string]time.Time
	agreeing map[string]chan struct{}
	// conits are by the expression that they are for.
	conits map[string]*conit
}

func (f *Folder) policies() *group.Policies { return f.Device().Group.Policies() }

// Voters returns those that the log should have: the full members that sync every file, and are not weak.
func (f *Folder) Voters() []roster.ID {
	return slices.DeleteFunc(append(slices.Clone(f.Replicas()), f.self()), func(id roster.ID) bool {
		return !f.roster().Full(id) || f.Device().Group.IsWeak(id) || !f.SeesAll(id)
	})
}

// resign waits until the log does without a replica that is retiring, so that the others keep their quorum.
func (f *Folder) resign(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	for log := f.log.Load(); log != nil && slices.Contains(log.Voters(), f.self()) && len(f.Voters()) > 0; {
		if found, err := log.Get(ctx, ""); err == nil && !slices.Contains(found.Voters, f.self()) {
			break
		} else if !wake.Sleep(ctx, 200*time.Millisecond, nil) {
			return errors.New("it is a voter, and the others have not taken over; bring them up, or add --force")
		}
	}
	return nil
}

func (f *Folder) keepVoters(ctx context.Context) {
	for wake.Sleep(ctx, time.Second, nil) {
		if log := f.log.Load(); log != nil && f.hasBegun() {
			log.Tend(f.Voters())
		}
	}
}

func (f *Folder) keepOrder(ctx context.Context) {
	for pause := time.Duration(0); wake.Sleep(ctx, pause, nil); pause = time.Second {
		if err := f.FollowPolicies(ctx); err != nil && ctx.Err() == nil {
			f.refuse("", err)
		}
		if log := f.log.Load(); log != nil && f.hasBegun() {
			f.agreeWhatIsDue(ctx)
			f.commitOldConits(ctx)
		}
	}
}

// FollowPolicies opens or closes the log, and tells the shim which names are ordered.
func (f *Folder) FollowPolicies(ctx context.Context) error {
	if err := f.following.Acquire(ctx, 1); err != nil {
		return err
	}
	defer f.following.Release(1)
	p, g, log := f.policies(), f.Device().Group, f.log.Load()
	votes := f.roster().Full(g.Self) && (!g.IsWeak(g.Self) || slices.Contains(p.Founders, g.Self) || log != nil && log.Dir != "")
	if f.Passive || f.retired.Load() || f.followed != nil && f.followed.Digest == p.Digest && (log == nil || votes == (log.Dir != "")) {
		return nil
	}
	var err error
	if log == nil || log.Epoch != p.Epoch || votes != (log.Dir != "") {
		err = f.openLog(p, votes)
	}
	if err == nil {
		err = f.tellShim(ctx, p)
	}
	if err != nil {
		return err
	}
	if f.followed != nil {
		f.locked(func() {
			f.spots["."].each(func(s *spot) { f.dirty[s], f.contested[s] = struct{}{}, struct{}{} })
			delete(f.dirty, f.spots["."])
			delete(f.contested, f.spots["."])
		})
		wake.Signal(f.wake)
	}
	f.followed = p
	f.refusal.Store(nil)
	return nil
}

func (f *Folder) openLog(p *group.Policies, votes bool) error {
	if log := f.log.Swap(nil); log != nil {
		log.Close()
	}
	o := consensus.Options{Group: func() *group.Group { return f.Device().Group }, Epoch: p.Epoch}
	dir := filepath.Join(f.Store.Sync(), fmt.Sprint(logPrefix, p.Epoch))
	former, _ := filepath.Glob(filepath.Join(f.Store.Sync(), logPrefix+"*"))
	for _, path := range slices.DeleteFunc(former, func(path string) bool { return path == dir }) {
		_ = os.RemoveAll(path) // it only takes room
	}
	if p.Epoch == 0 {
		return nil
	}
	var founded int64
	notes := f.Device().Group.Notes
	if err := notes.Load(foundedNote, &founded); err != nil {
		return err
	}
	if votes {
		o.Dir = dir
	}
	if votes && founded != p.Epoch && slices.Contains(p.Founders, f.self()) {
		o.Founders = p.Founders
	}
	log, err := consensus.Open(o)
	if err == nil && o.Founders != nil {
		if err = notes.Save(foundedNote, p.Epoch); err != nil {
			log.Close()
		}
	}
	if err == nil {
		f.log.Store(log)
	}
	return err
}

// closeLog is for good.
func (f *Folder) closeLog() {
	_ = f.following.Acquire(context.Background(), 1)
	if log := f.log.Swap(nil); log != nil {
		log.Close()
	}
}

func (f *Folder) tellShim(ctx context.Context, p *group.Policies) (err error) {
	if p.Orders() {
		err = disk.WriteFile(f.Store.Ordering(), []byte(p.Text))
	} else if err = os.Remove(f.Store.Ordering()); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if err != nil {
		return err
	}
	return f.shim.Do(ctx, func(shim wire.Folder, _ []byte) error { return shim.FollowOrdering(ctx) })
}

// Errand answers those for the consistency of names.
func (f *Folder) Errand(ctx context.Context, caller roster.ID, errand peerwire.Errand, request []byte) ([]byte, error) {
	switch log := f.log.Load(); {
	case errand == peerwire.Errand_TAKE:
		return nil, f.take(ctx, caller, strings.Split(strings.TrimSuffix(string(request), "\x00"), "\x00"))
	case log == nil:
		return nil, errors.New("it orders no files")
	case errand == peerwire.Errand_CONSENT:
		return log.Consent(caller, request)
	default:
		return log.Propose(caller, request)
	}
}

// pullSoon does not let a session with a member that has been cut off keep it waiting: a greeting that fails ends that.
func (f *Folder) pullSoon(ctx context.Context, source roster.ID) error {
	defer time.AfterFunc(time.Second, func() { f.Probe(context.Background()) }).Stop()
	return f.pull(ctx, source)
}

func (f *Folder) take(ctx context.Context, source roster.ID, names []string) error {
	if err := f.pullSoon(ctx, source); err != nil {
		return err
	}
	var contents []object.Content
	var declined error
	f.locked(func() {
		for _, name := range names {
			for _, v := range f.replica.Live(cim.ItemOf(name)) {
				if v.Size > 0 && (!f.replica.Wanted(v) || f.isForbidden(v)) {
					declined = errors.New("it may not have that content")
				} else if v.Size > 0 {
					contents = append(contents, v.Content())
					f.ledger.Need(v.Content(), 1)
				}
			}
		}
	})
	for _, content := range contents {
		defer f.ledger.Need(content, -1)
	}
	if !f.SeesAll(f.self()) { // it is no voter, or is about to be none
		declined = errors.New("it does not sync every file")
	}
	return cmp.Or(f.inRound(ctx, func() error { return f.arrangeDirty(ctx, false) }), f.fetchFrom(ctx, source, contents), declined)
}

// fetchFrom does not wait out an outage of the source, as a read would.
func (f *Folder) fetchFrom(ctx context.Context, source roster.ID, contents []object.Content) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		for wake.Sleep(ctx, 100*time.Millisecond, nil) && f.up(source) {
		}
		cancel()
	}()
	return f.Fetch(ctx, replication.Here, contents)
}

// fetchSequential gets the content of some versions before they supersede any. Otherwise a writer that was cut off before
// its commit would leave the majority with a version that it can neither commit nor pass over.
func (f *Folder) fetchSequential(ctx context.Context, source roster.ID, versions []*cim.Version) error {
	p := f.policies()
	var contents []object.Content
	f.locked(func() {
		for i := 0; p.Orders() && !f.filling && i < len(versions); i++ {
			v := versions[i]
			if c := p.ConsistencyOf(v.Name); c != nil && c.Level == config.Sequential && v.Size > 0 && f.replica.Filter().Selects(v.Subject()) && !f.isForbidden(v) {
				contents = append(contents, v.Content())
			}
		}
	})
	if len(contents) == 0 {
		return nil
	} else if err := f.fetchFrom(ctx, source, contents); err != nil && !f.up(source) {
		return group.Unanswered{Name: f.roster().Name(source), Cause: err}
	}
	return ctx.Err() // if the source has no bytes either, the other names need not wait for them
}

func (f *Folder) isForbidden(v *cim.Version) bool {
	subject := v.Subject()
	subject.Now = time.Now()
	return slices.ContainsFunc(f.policies().Placements, func(p *config.Placement) bool {
		return p.Forbids() && p.Items.Selects(subject) && compliance.Selects(p.Devices, f.Device().Group.Attributes(f.self()))
	})
}

// spread has the replicas within reach take some names' versions and content. It fails unless most voters have.
func (f *Folder) spread(ctx context.Context, log *consensus.Log, names []string, voters []roster.ID) error {
	ids := slices.DeleteFunc(f.readers(), func(id roster.ID) bool {
		return !slices.Contains(voters, id) && (!f.up(id) || !slices.Contains(f.Replicas(), id))
	})
	took, request := make(chan roster.ID, len(ids)), []byte(strings.Join(names, "\x00")+"\x00")
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for _, id := range ids {
		go func() {
			if _, err := f.Device().Group.Errand(ctx, id, waitStall, peerwire.Errand_TAKE, request); err != nil {
				id = ""
			}
			took <- id
		}()
	}
	lacking := len(voters)/2 + 1
	if voters == nil || slices.Contains(voters, f.self()) {
		lacking--
	}
	var enough <-chan time.Time
	for range ids {
		if lacking <= 0 && enough == nil && voters != nil {
			enough = time.After(stragglers)
		}
		select {
		case id := <-took:
			if slices.Contains(voters, id) {
				lacking--
			}
		case <-enough:
			return nil
		}
	}
	if lacking > 0 {
		return log.NoQuorum(voters)
	}
	return nil
}
