package login

import (
	"context"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/keeping"
	"github.com/harmonium-fs/harmonium/internal/objstore/s3"
)

// A Bucket is one of S3 that is made for a remote, and removed with it.
type Bucket struct {
	URL         string
	Environment map[string]string
}

func (b Bucket) use(use func(*s3.Store) error) error {
	u, err := config.ParseURL(b.URL)
	if err != nil {
		return err
	}
	store, err := s3.New(s3Config(u, []map[string]string{b.Environment, Environment(u)}))
	if err != nil {
		return err
	}
	defer store.Close()
	return use(store)
}

// Exists asks the server.
func (b Bucket) Exists(ctx context.Context) (exists bool, err error) {
	err = b.use(func(store *s3.Store) (err error) {
		exists, err = store.HasBucket(ctx)
		return err
	})
	return exists, err
}

// Make succeeds if it is there.
func (b Bucket) Make(ctx context.Context) error {
	return b.use(func(store *s3.Store) error { return store.MakeBucket(ctx) })
}

// Remove fails unless it is gone, or has nothing outside one volume's directory. That may be "" for none.
func (b Bucket) Remove(ctx context.Context, dir string) error {
	return b.use(func(store *s3.Store) error {
		if has, err := store.HasBucket(ctx); !has {
			return err
		}
		for i := 0; dir != "" && i < 2; i++ {
			below := []string{dir, dir + "/" + keeping.Claims}[i]
			infos, err := store.List(ctx, below)
			for n := 0; err == nil && n < len(infos); n++ {
				err = store.Delete(ctx, below+"/"+infos[n].Name)
			}
			if err != nil {
				return err
			}
		}
		return store.RemoveBucket(ctx)
	})
}
