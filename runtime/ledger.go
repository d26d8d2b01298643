package runtime

import (
	"bytes"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/harmonium-fs/harmonium/internal/demand"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

const (
	// A division stands for divideEvery, unless a volume comes or goes.
	divideEvery = 100 * time.Millisecond
	// A volume whose connection has ended counts for linger more, since its runtime may only be starting again.
	linger = 3 * time.Second
	// In the first gathering nobody's share grows, because volumes that have one may not be back yet.
	gathering = 3 * claimEvery
	// stalled is how long a volume waits for others that make no room.
	stalled = time.Minute
)

// ledger is a shared runtime's account of its budget. A share grows only by what other volumes have given up.
type ledger struct {
	mu        sync.Mutex
	budget    *int64
	members   map[<-chan struct{}]*member
	beganAt   time.Time
	dividedAt time.Time
}

type member struct {
	uid   int32
	claim *wire.Claim
	// target is its part of the last division, and assured what no other user can take of that.
	target, assured int64
	// granted is the last answer. obeyed is the one before, and so the last that is known to be in force.
	granted, obeyed int64
	// waitingSince is when it last grew, or had all of its target.
	waitingSince, leftAt time.Time
}

func newLedger() *ledger { return &ledger{members: map[<-chan struct{}]*member{}, beganAt: time.Now()} }

func (l *ledger) setBudget(budget *int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.budget, l.dividedAt = budget, time.Time{}
}

// claim answers the volume on a connection.
func (l *ledger) claim(connection <-chan struct{}, uid int32, claim *wire.Claim) *wire.Share {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.prune()
	m := l.members[connection]
	if m == nil {
		maps.DeleteFunc(l.members, func(_ <-chan struct{}, old *member) bool {
			return !old.leftAt.IsZero() && old.uid == uid && bytes.Equal(old.claim.Store, claim.Store)
		})
		m = &member{uid: uid, claim: &wire.Claim{}, waitingSince: time.Now()}
		l.members[connection] = m
	}
	changed := claim.Floor > m.target || claim.Held > m.claim.Held && claim.Held > m.target
	if m.claim, m.obeyed = claim, m.granted; l.budget == nil {
		m.granted = 0
		return &wire.Share{}
	}
	if changed || time.Since(l.dividedAt) > divideEvery {
		l.divide()
	}
	// It is never made to give up what it has and is going to be granted.
	grant := min(m.target, claim.Maximum, max(m.granted, claim.Held, l.left(m, (*member).holding)))
	if grant == m.target || grant > m.granted {
		m.waitingSince = time.Now()
	}
	due := min(m.target, l.left(m, func(other *member) int64 { return max(other.target, min(other.claim.Floor, other.claim.Footprint)) }))
	growing := grant < due && time.Since(m.waitingSince) < stalled || grant < m.target && time.Since(l.beganAt) < gathering
	if !growing { // what it has been promised comes before the budget
		grant = max(grant, min(m.target, claim.Minimum), min(m.assured, l.left(m, func(other *member) int64 {
			if other.uid != uid {
				return other.target
			}
			return other.holding()
		})))
	}
	m.granted = grant
	return &wire.Share{Bytes: &grant, BudgetBytes: l.budget, Growing: growing}
}

// holding is the most that a volume takes, or may come to without another answer.
func (m *member) holding() int64 { return max(m.granted, m.obeyed, m.claim.Footprint) }

// left returns what remains of the budget for one volume, if each other takes so much.
func (l *ledger) left(of *member, takes func(*member) int64) int64 {
	if time.Since(l.beganAt) < gathering {
		return 0
	}
	left := *l.budget
	for _, m := range l.members {
		if m != of {
			left = max(0, left-takes(m))
		}
	}
	return left
}

func (l *ledger) prune() {
	for connection, m := range l.members {
		select {
		case <-connection:
			if m.leftAt.IsZero() {
				m.leftAt = time.Now()
			} else if time.Since(m.leftAt) > linger {
				delete(l.members, connection)
				l.dividedAt = time.Time{}
			}
		default:
		}
	}
}

// sorted keeps ties from going now to one volume and now to another.
func (l *ledger) sorted() []*member {
	return slices.SortedFunc(maps.Values(l.members), func(a, b *member) int { return bytes.Compare(a.claim.Store, b.claim.Store) })
}

func (l *ledger) divide() {
	members := l.sorted()
	claims := make([]demand.Claim, len(members))
	for i, m := range members {
		c := m.claim
		claims[i] = demand.Claim{Owner: int(m.uid), Floor: c.Floor, Held: c.Held, Minimum: c.Minimum, Maximum: c.Maximum, Weight: c.Weight}
		for _, g := range c.Gains {
			claims[i].Gains = append(claims[i].Gains, demand.Gain(*g))
		}
	}
	targets, assured := demand.Divide(*l.budget, claims)
	for i, m := range members {
		m.target, m.assured = targets[i], assured[i]
	}
	l.dividedAt = time.Now()
}

func (l *ledger) membersOf(uid int32) *wire.Members {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.prune()
	members := &wire.Members{BudgetBytes: l.budget}
	for _, m := range l.sorted() {
		if m.uid == uid && m.leftAt.IsZero() {
			own := &wire.Member{Claim: m.claim}
			if members.Own = append(members.Own, own); l.budget != nil {
				own.ShareBytes = new(m.granted)
			}
		}
	}
	return members
}
