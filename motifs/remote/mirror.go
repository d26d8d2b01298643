package remote

import (
	"context"
	"errors"
	"slices"

	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/object"
)

func (k *keeper) mirrored() bool { return k.Mirror != nil && k.Mirror.On() }

// readAgain gives a line that is down its moment to come up, for the reads that the mirror has not served.
func (k *keeper) readAgain(ctx context.Context, reads []*object.Read) {
	failed := slices.DeleteFunc(slices.Clone(reads), func(read *object.Read) bool {
		_, unreachable := errors.AsType[*keeping.Unreachable](read.Err)
		return !unreachable
	})
	if len(failed) == 0 {
		return
	}
	if k.line.awaitRecovery(ctx); k.line.health().Reading == nil {
		k.Repo.Read(ctx, failed)
	}
}

// refound makes a site anew that has vanished from its bucket, so that the mirror can fill it. Only a bucket can be told
// from a mount point whose disk is away.
func (k *keeper) refound(ctx context.Context) bool {
	if !k.mirrored() || !k.site.inBucket || k.state.URL != k.options.Remote.URL || k.site.create(ctx, k.backend) != nil {
		return false
	}
	k.claiming.Lock()
	defer k.claiming.Unlock()
	k.claimed = false
	k.line.doubt()
	return true
}
