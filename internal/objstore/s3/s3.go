// Package s3 keeps objects in a bucket of Amazon S3, or of a server that is compatible with it.
package s3

import (
	"bytes"
	"cmp"
	"context"
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// maxPrefix leaves room for our names in S3's keys of at most 1,024 bytes.
const maxPrefix = 800

// Config says where the objects are.
type Config struct {
	// Endpoint is like http://host:port. If it is empty, the bucket is Amazon's.
	Endpoint       string
	Region         string
	Bucket, Prefix string
	// Credentials are tried in turn, whenever one is refused.
	Credentials []Credentials
}

// Store implements objstore.Store.
type Store struct {
	core           *minio.Core
	transport      *http.Transport
	bucket, prefix string
	keys           *keyring
}

// New contacts nobody.
func New(c Config) (*Store, error) {
	if c.Endpoint == "" {
		c.Endpoint = "https://s3.amazonaws.com"
	}
	endpoint, err := url.Parse(c.Endpoint)
	if err != nil || endpoint.Host == "" || endpoint.User != nil || strings.Trim(endpoint.Path, "/") != "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return nil, errors.New("the endpoint must be like https://host or http://host:port, with no password and no path")
	}
	if err := s3utils.CheckValidBucketName(c.Bucket); err != nil {
		return nil, fmt.Errorf("%q is not a bucket's name (%w); write the URL like s3://bucket/prefix?endpoint=http://host:port", c.Bucket, err)
	}
	if len(c.Prefix) > maxPrefix {
		return nil, fmt.Errorf("the prefix has %d bytes, and may have at most %d", len(c.Prefix), maxPrefix)
	}
	s := &Store{bucket: c.Bucket, prefix: strings.Trim(path.Clean("/"+c.Prefix), "/"), keys: &keyring{candidates: c.Credentials}}
	if s.transport, err = minio.DefaultTransport(endpoint.Scheme == "https"); err != nil {
		return nil, err
	}
	s.transport.ResponseHeaderTimeout = 0 // the caller decides how long to wait
	s.keys.current = credentials.New(s.keys)
	s.core, err = minio.NewCore(endpoint.Host, &minio.Options{
		Creds: s.keys.current, Secure: endpoint.Scheme == "https", Region: c.Region, Transport: s.transport, MaxRetries: 1,
	})
	return s, err
}

func (s *Store) key(name string) string { return path.Join(s.prefix, name) }

// call makes a request, with each of the credentials if need be. It passes on a refusal's code and not its message,
// in which servers repeat the access key.
func (s *Store) call(request func() error) error {
	for tried := 1; ; tried++ {
		used := s.keys.position()
		err := request()
		response, answered := errors.AsType[minio.ErrorResponse](err)
		if transport, ok := errors.AsType[*url.Error](err); ok {
			return transport.Err // without the URL, which is long and means nothing to a user
		} else if !answered {
			return err
		}
		switch code := response.StatusCode; {
		case response.Code == minio.NoSuchBucket:
			return objstore.Refusal(fmt.Errorf("there is no bucket %q; create it, or correct the URL", s.bucket))
		case response.Code == minio.NoSuchKey: // some servers answer 404 to an unknown account too
			return objstore.ErrNotFound
		case response.Code == minio.AuthorizationHeaderMalformed, response.Code == minio.InvalidRegion, code == http.StatusMovedPermanently:
			return objstore.Refusal(fmt.Errorf("the bucket is in another region; name it in the URL, with region=%.30s", cmp.Or(response.Region, "NAME")))
		case code == http.StatusRequestedRangeNotSatisfiable:
			return objstore.ErrShort
		case code >= 500, code == http.StatusTooManyRequests, code == http.StatusRequestTimeout, code == http.StatusConflict,
			response.Code == "RequestTimeout", response.Code == "BadDigest", response.Code == "IncompleteBody":
			return fmt.Errorf("the server answered %d %.40s", code, response.Code)
		case code == http.StatusForbidden, code == http.StatusUnauthorized, code == http.StatusNotFound, strings.HasSuffix(response.Code, "Token"):
			if s.keys.next(used); tried >= len(s.keys.candidates) {
				return objstore.Refusal(fmt.Errorf("the server refuses the credentials from %s: %.40s; run harmonium remote add with ones that work",
					s.keys.candidates[0].origin(), response.Code))
			}
		default:
			return objstore.Refusal(fmt.Errorf("the server answered %d %.40s", code, response.Code))
		}
	}
}

// MakeDir implements objstore.Store. A bucket has no directories.
func (s *Store) MakeDir(context.Context, string) error { return nil }

// Put implements objstore.Store. The server checks the bytes against their MD5 before it accepts them.
func (s *Store) Put(ctx context.Context, name string, data []byte, pace objstore.Pace) error {
	sum := md5.Sum(data)
	return s.call(func() error {
		_, err := s.core.PutObject(ctx, s.bucket, s.key(name), pace.Reader(bytes.NewReader(data)), int64(len(data)),
			base64.StdEncoding.EncodeToString(sum[:]), "", minio.PutObjectOptions{DisableContentSha256: true})
		return err
	})
}

// Get implements objstore.Store.
func (s *Store) Get(ctx context.Context, name string, offset int64, dst []byte, pace objstore.Pace) error {
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+int64(len(dst))-1); err != nil {
		return err
	}
	return s.call(func() error {
		body, info, header, err := s.core.GetObject(ctx, s.bucket, s.key(name), options)
		if err != nil {
			return err
		}
		defer body.Close()
		if offset > 0 && !strings.HasPrefix(header.Get("Content-Range"), fmt.Sprintf("bytes %d-", offset)) {
			return objstore.Refusal(errors.New("the server does not serve ranges"))
		}
		// S3 answers a range that ends past the object with what there is.
		if info.Size >= 0 && info.Size < int64(len(dst)) {
			return objstore.ErrShort
		}
		return pace.InPieces(dst, func(piece []byte, _ int64) error {
			_, err := io.ReadFull(body, piece)
			return err
		})
	})
}

// Stat implements objstore.Store.
func (s *Store) Stat(ctx context.Context, name string) (info objstore.Info, err error) {
	err = s.call(func() error {
		object, err := s.core.StatObject(ctx, s.bucket, s.key(name), minio.StatObjectOptions{})
		info = objstore.Info{Name: path.Base(name), Size: object.Size, DiskBytes: object.Size}
		return err
	})
	return info, err
}

// List implements objstore.Store, through as many pages of 1,000 as there are.
func (s *Store) List(ctx context.Context, dir string) (infos []objstore.Info, err error) {
	prefix := s.key(dir) + "/"
	err = s.call(func() error {
		infos = nil
		for object := range s.core.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: prefix}) {
			if object.Err != nil {
				return object.Err
			}
			if name := strings.TrimPrefix(object.Key, prefix); name != "" && !strings.Contains(name, "/") {
				infos = append(infos, objstore.Info{Name: name, Size: object.Size, DiskBytes: object.Size})
			}
		}
		return ctx.Err() // a cancelled listing just ends
	})
	return infos, err
}

// Delete implements objstore.Store.
func (s *Store) Delete(ctx context.Context, name string) error {
	err := s.call(func() error { return s.core.RemoveObject(ctx, s.bucket, s.key(name), minio.RemoveObjectOptions{}) })
	if errors.Is(err, objstore.ErrNotFound) {
		return nil
	}
	return err
}

// Close implements objstore.Store.
func (s *Store) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}
