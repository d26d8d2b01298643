package remote

import (
	"context"
	"errors"
	"time"

	"github.com/harmonium-fs/harmonium/internal/object"
	"github.com/harmonium-fs/harmonium/internal/wake"
)

const (
	// leastPause and mostPause bound the time between tries to reach a remote that is failing.
	leastPause = 100 * time.Millisecond
	mostPause  = 5 * time.Second
	// syncEvery bounds how often doubts lead to a listing.
	syncEvery = 2 * time.Second
)

// stayConnected makes the first contact, and then sends nothing unless something has failed or someone asks.
func (k *keeper) stayConnected(ctx context.Context) {
	var syncedAt time.Time
	for pause := leastPause; ctx.Err() == nil; {
		before := k.line.health()
		round, doubted := k.line.beginRound(time.Since(syncedAt) > syncEvery)
		err := k.connect(ctx, doubted)
		if doubted {
			syncedAt = time.Now()
		}
		k.line.endRound(round, err, doubted)
		if err == nil && (doubted || before.Writing != nil) {
			k.options.Changed()
		}
		var again <-chan time.Time
		if pause = min(2*pause, mostPause); k.line.needsRound() {
			again = time.After(pause)
		} else {
			pause = leastPause
		}
		wake.Sleep(ctx, leastPause/2, nil)
		select {
		case <-ctx.Done():
		case <-k.line.asked:
		case <-again:
		}
	}
}

func (k *keeper) connect(ctx context.Context, doubted bool) error {
	err := k.line.reach(ctx)
	if errors.Is(err, errNoMarker) && k.refound(ctx) {
		err = k.line.reach(ctx)
	}
	if err != nil {
		return err
	}
	if !k.line.isSynced() {
		if err = k.introduce(ctx); err == nil {
			k.line.markSynced()
		}
	} else if doubted {
		searching := k.searching.Swap(false)
		if err = k.resync(ctx, object.SyncOptions{Foreign: searching}); err != nil && searching {
			k.searching.Store(true)
		}
	}
	if err != nil {
		return err
	}
	return k.register(ctx)
}
