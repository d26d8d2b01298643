package s3

import (
	"context"

	"github.com/minio/minio-go/v7"
)

// HasBucket asks the server.
func (s *Store) HasBucket(ctx context.Context) (has bool, err error) {
	err = s.call(func() (err error) {
		has, err = s.core.BucketExists(ctx, s.bucket)
		return err
	})
	return has, err
}

// MakeBucket succeeds if it is there.
func (s *Store) MakeBucket(ctx context.Context) error {
	if has, err := s.HasBucket(ctx); has || err != nil {
		return err
	}
	return s.call(func() error { return s.core.MakeBucket(ctx, s.bucket, minio.MakeBucketOptions{}) }) // in the client's region
}

// RemoveBucket fails unless it is empty.
func (s *Store) RemoveBucket(ctx context.Context) error {
	return s.call(func() error { return s.core.RemoveBucket(ctx, s.bucket) })
}
