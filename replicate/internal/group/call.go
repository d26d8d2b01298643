package group

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/harmonium-fs/harmonium/replicate/internal/link"
	"github.com/harmonium-fs/harmonium/replicate/internal/peerwire"
)

const (
	mostIdle = 8
	// leastTimed is the smallest transfer that tells of the bandwidth.
	leastTimed = 256 << 10
)

// Standing is how a member is doing, as seen from here.
type Standing struct {
	// Up says that it answered last time. Otherwise Cause is why not, unless it has never been tried.
	Up                 bool
	Cause              error
	DownSince, TriedAt time.Time
	// State is what it last said of itself, at HeardAt.
	State   peerwire.State
	HeardAt time.Time
	Latency time.Duration
	// Bandwidth is in bytes a second, or 0.
	Bandwidth         float64
	Greeted, Answered int
	// Back says that it has called since it was last out of reach, and has not been greeted since.
	Back bool
}

// Hedge is how long a read from the member may go without progress while another that could serve it is up.
func (s Standing) Hedge() time.Duration { return 3*time.Second + 8*s.Latency }

type peer struct {
	Standing
	idle []idleClient
	// exchanged are the digests of the roster that it was last sent, and of its answer.
	exchanged [2]int64
	entrusted bool
}

type idleClient struct {
	*link.Client
	since time.Time
}

// Unanswered is the error of a call to which a device gave no proper answer. It may have been carried out.
type Unanswered struct {
	Name  string
	Cause error
}

func (u Unanswered) Error() string { return fmt.Sprintf("%s is unreachable (%v)", u.Name, u.Cause) }
func (u Unanswered) Unwrap() error { return u.Cause }

func (g *Group) with(id ID, use func(*peer)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.peers[id] == nil {
		g.peers[id] = &peer{}
	}
	use(g.peers[id])
}

// Standing returns that of a member. This device is always up.
func (g *Group) Standing(id ID) (s Standing) {
	g.with(id, func(p *peer) { s = p.Standing })
	s.Up = s.Up || id == g.Self
	return s
}

// Transferred takes note of how long some bytes took.
func (g *Group) Transferred(id ID, bytes int, took time.Duration) {
	if bytes >= leastTimed && took > 0 {
		g.with(id, func(p *peer) { p.Bandwidth = smooth(p.Bandwidth, float64(bytes)/took.Seconds()) })
	}
}

func smooth[T time.Duration | float64](mean, sample T) T {
	if mean == 0 {
		return sample
	}
	return mean + (sample-mean)/4
}

// Call makes calls to a member, this device included. They must bear repeating.
func (g *Group) Call(ctx context.Context, id ID, stall time.Duration, calls func(*link.Client) error) error {
	if id != g.Self && g.Roster().Member(id) == nil {
		return Unanswered{g.Name(id), errors.New("it is not in the group")}
	}
	err := g.call(ctx, id, stall, calls)
	if errors.Is(err, link.ErrStranger) || errors.Is(err, link.ErrRemoved) {
		if err = g.exchange(ctx, id); err == nil {
			err = g.call(ctx, id, stall, calls)
		}
	}
	if errors.Is(err, link.ErrStranger) || errors.Is(err, link.ErrRemoved) {
		return g.fail(id, err)
	}
	return err
}

func (g *Group) call(ctx context.Context, id ID, stall time.Duration, calls func(*link.Client) error) error {
	for {
		client, reused, err := g.client(ctx, id)
		began, answered := g.Now(), false
		if err == nil {
			answered, err = client.Do(ctx, stall, calls)
		}
		switch {
		case answered:
			g.with(id, func(p *peer) {
				if p.Back = p.Back || !p.Up; len(p.idle) < mostIdle {
					p.idle = append(p.idle, idleClient{client, g.Now()})
				} else {
					client.Close()
				}
				p.Up, p.Cause = true, nil
			})
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		case reused && g.Now().Sub(began) < stall/2: // the device may have started anew since
			g.closeIdle(id)
		default:
			return g.fail(id, err)
		}
	}
}

func (g *Group) client(ctx context.Context, id ID) (client *link.Client, reused bool, err error) {
	if id == g.Self {
		return link.NewClient(link.Direct(func(request []byte) ([]byte, error) {
			return link.Answer(request, func(stream link.Stream) { g.Own(context.WithoutCancel(ctx), stream) })
		}), func(int) {}), false, nil
	}
	g.with(id, func(p *peer) {
		for len(p.idle) > 0 && client == nil {
			last := p.idle[len(p.idle)-1]
			if p.idle = p.idle[:len(p.idle)-1]; g.Now().Sub(last.since) < link.Idle/2 {
				client = last.Client
			} else {
				last.Close()
			}
		}
	})
	if client != nil {
		return client, true, nil
	}
	stream, err := g.Network.Dial(ctx, id)
	if err != nil {
		return nil, false, err
	}
	return link.NewClient(stream, g.Count), false, nil
}

func (g *Group) fail(id ID, cause error) error {
	g.with(id, func(p *peer) {
		if p.Up || p.Cause == nil {
			p.DownSince = g.Now()
		}
		p.Up, p.Back, p.Cause, p.TriedAt = false, false, cause, g.Now()
	})
	g.hangUp(id)
	return Unanswered{g.Name(id), cause}
}

func (g *Group) closeIdle(id ID) {
	g.with(id, func(p *peer) {
		for _, client := range p.idle {
			client.Close()
		}
		p.idle = nil
	})
}

func (g *Group) hangUp(id ID) {
	if g.closeIdle(id); id != g.Self {
		g.Network.Drop(id)
	}
}
