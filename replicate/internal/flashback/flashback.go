// Package flashback decides which members a device keeps in touch with, which get its copies, and when.
// It follows Loo, LaMarca and Borriello, "Peer-To-Peer Backup for Personal Area Networks" (2003).
package flashback

import (
	"cmp"
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/group"
	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
	"github.com/harmonium-fs/harmonium/replicate/internal/pool"
)

// A daemon sends keep-alives so often.
const KeepAliveOnMains, KeepAliveOnBudget = 30 * time.Second, 5 * time.Minute

const (
	// A device looks for better neighbours after soonest if it has none, and after latest if it has them all.
	soonest = 3 * time.Minute
	latest  = time.Hour
	// window is how long a keep-alive counts toward locality.
	window = 24 * time.Hour
	// saturated keep-alives leave the locality factor within a millionth of its limit.
	saturated = 14
	// laziest is how many times longer the last copy waits than the first.
	laziest = 4
	// mainsPower stands for the power of a device that has no budget.
	mainsPower = 1 << 50
	// mostAdverts bounds one recommendation.
	mostAdverts = 32
)

// Settings may change at any time.
type Settings struct {
	// Utility is balanced, power or random.
	Utility string
	// Neighbours is how many to have: the most copies that anything is to have.
	Neighbours int
	// Delay is how long the first copy waits.
	Delay, KeepAlive time.Duration
	// Sociable sends keep-alives to every member, which a device on mains power can afford.
	Sociable bool
}

// Planner is safe for concurrent use, except that steps must take turns.
type Planner struct {
	group    *group.Group
	pool     *pool.Pool
	settings func() Settings

	// greetedAt and searchedAt are the step's own.
	greetedAt, searchedAt time.Time

	mu         sync.Mutex
	random     *rand.Rand
	neighbours []group.ID
	// answers has when each member answered its last keep-alives.
	answers map[group.ID][]time.Time
}

// New returns a planner without neighbours.
func New(g *group.Group, p *pool.Pool, seed uint64, settings func() Settings) *Planner {
	return &Planner{group: g, pool: p, settings: settings, random: rand.New(rand.NewPCG(seed, 0)), answers: map[group.ID][]time.Time{}}
}

// Neighbours returns the present ones.
func (p *Planner) Neighbours() []group.ID {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.neighbours)
}

func (p *Planner) advert(id group.ID) *peerwire.Advert {
	state := p.group.Standing(id).State
	return &peerwire.Advert{Device: id, Room: state.Room, Power: state.Power}
}

// Recommend returns what the device knows of its neighbours.
func (p *Planner) Recommend() []*peerwire.Advert {
	adverts := []*peerwire.Advert{}
	for _, id := range p.Neighbours() {
		adverts = append(adverts, p.advert(id))
	}
	return adverts
}

// best sorts devices by their utility, the highest first. Equals come in a random order.
func (p *Planner) best(adverts []*peerwire.Advert) []group.ID {
	shares, total := p.pool.Shares()
	kind, own := p.settings().Utility, float64(max(total, 1))
	p.mu.Lock()
	defer p.mu.Unlock()
	utility, ids := map[group.ID]float64{}, []group.ID{}
	for _, a := range adverts {
		power := float64(min(uint64(a.Power), mainsPower))
		answers := p.answers[a.Device]
		for len(answers) > 0 && p.group.Now().Sub(answers[0]) > window {
			answers = answers[1:]
		}
		switch share := shares[a.Device]; {
		case a.Room <= 0 || power == 0:
			utility[a.Device] = 0
		case kind == "random":
			utility[a.Device] = 1
		case kind == "power":
			utility[a.Device] = power
		default:
			storage, replicas, locality := float64(a.Room)/own, 1+float64(share.Held+share.Leased)/own, 2-math.Exp(-float64(len(answers)))
			utility[a.Device] = power * storage * replicas * locality
		}
		ids = append(ids, a.Device)
	}
	p.random.Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	slices.SortStableFunc(ids, func(a, b group.ID) int { return cmp.Compare(utility[b], utility[a]) })
	return ids
}

// Rank returns the neighbours and then the other members that are up, each by utility.
func (p *Planner) Rank() []group.ID {
	var adverts []*peerwire.Advert
	for _, id := range p.group.Others() {
		if p.group.Standing(id).Up {
			adverts = append(adverts, p.advert(id))
		}
	}
	neighbours, ranked := p.Neighbours(), p.best(adverts)
	stranger := func(id group.ID) bool { return !slices.Contains(neighbours, id) }
	return append(slices.DeleteFunc(slices.Clone(ranked), stranger), slices.DeleteFunc(ranked, func(id group.ID) bool { return !stranger(id) })...)
}

// Step does what is due, and returns why some copy could not be made.
func (p *Planner) Step(ctx context.Context) error {
	s, now := p.settings(), p.group.Now()
	p.pool.Prune()
	p.keepAlive(ctx, s, now.Sub(p.greetedAt).Abs() >= s.KeepAlive)
	full := float64(len(p.Neighbours())) / float64(max(1, s.Neighbours))
	if now.Sub(p.searchedAt).Abs() >= soonest+time.Duration(min(full, 1)*float64(latest-soonest)) {
		p.searchedAt = now
		p.rediscover(ctx, s)
	}
	return p.pool.Tend(ctx, func(have, want int, since time.Time) bool {
		return now.Sub(since).Abs() >= Wait(s.Delay, have, want)
	})
}

// Wait is how long an object that has so many copies waits for its next.
func Wait(delay time.Duration, have, want int) time.Duration {
	return delay + (laziest-1)*delay*time.Duration(have)/time.Duration(max(1, want-1))
}

// keepAlive meets the members that are back or lack news and, if it is due, the neighbours and the holders.
func (p *Planner) keepAlive(ctx context.Context, s Settings, due bool) {
	var regulars []group.ID
	if due {
		p.greetedAt, regulars = p.group.Now(), append(p.Neighbours(), p.pool.Holders()...)
	}
	ids := slices.DeleteFunc(p.group.Others(), func(id group.ID) bool {
		return !slices.Contains(regulars, id) && (!due || !s.Sociable) && !p.group.Behind(id) && (!s.Sociable || !p.group.Standing(id).Back)
	})
	p.group.Each(len(ids), func(i int) { p.meet(ctx, ids[i]) })
	var adverts []*peerwire.Advert
	for _, id := range p.group.Others() {
		if p.group.Standing(id).Up && (s.Sociable || slices.Contains(p.Neighbours(), id)) {
			adverts = append(adverts, p.advert(id))
		}
	}
	if len(ids) > 0 || len(adverts) < len(p.Neighbours()) {
		p.choose(adverts, s)
	}
}

func (p *Planner) meet(ctx context.Context, id group.ID) bool {
	if p.pool.Meet(ctx, id, false) != nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.answers[id] = append(p.answers[id][max(0, len(p.answers[id])+1-saturated):], p.group.Now())
	return true
}

func (p *Planner) choose(adverts []*peerwire.Advert, s Settings) {
	chosen := p.best(adverts)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.neighbours = chosen[:min(len(chosen), s.Neighbours)]
}

// rediscover asks one neighbour for its own, and takes on those that are better. While it has too few it asks any member.
func (p *Planner) rediscover(ctx context.Context, s Settings) {
	old, others := p.Neighbours(), p.group.Others()
	asked := old
	if len(old) < s.Neighbours {
		asked = others
	}
	if len(asked) == 0 {
		return
	}
	p.mu.Lock()
	id := asked[p.random.IntN(len(asked))]
	p.mu.Unlock()
	var heard []*peerwire.Advert
	if !slices.Contains(old, id) && !p.meet(ctx, id) || p.group.Call(ctx, id, link.Stall, func(c *link.Client) (err error) {
		heard, err = c.Recommend(ctx)
		return err
	}) != nil {
		return
	}
	adverts := p.Recommend()
	for _, a := range append([]*peerwire.Advert{p.advert(id)}, heard[:min(len(heard), mostAdverts)]...) {
		if slices.Contains(others, a.Device) && !slices.ContainsFunc(adverts, func(known *peerwire.Advert) bool { return known.Device == a.Device }) {
			adverts = append(adverts, a)
		}
	}
	var chosen []*peerwire.Advert
	for _, candidate := range p.best(adverts) {
		if len(chosen) < s.Neighbours && (candidate == id || slices.Contains(old, candidate) || p.meet(ctx, candidate)) {
			chosen = append(chosen, p.advert(candidate))
		}
	}
	p.choose(chosen, s)
}
