package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// cloud is an S3 server, and a proxy in front of it.
type cloud struct {
	server *rig.Server
	proxy  *rig.Proxy
	dir    string
}

// withCloud gives the programs that use starts the server's credentials.
func withCloud(scratch string, use func(*cloud) error) (err error) {
	c := &cloud{}
	if c.dir, err = os.MkdirTemp(scratch, "cloud"); err != nil {
		return err
	}
	defer os.RemoveAll(c.dir)
	if c.server, err = rig.StartS3(c.dir); err != nil {
		return err
	}
	defer c.server.Close()
	if c.proxy, err = rig.NewProxy(c.server.Address, 0); err != nil {
		return err
	}
	defer c.proxy.Close()
	// This rclone refuses to start with a bundle of certificates, which loopback does not need.
	if err := errors.Join(os.Setenv("AWS_ACCESS_KEY_ID", rig.AccessKey), os.Setenv("AWS_SECRET_ACCESS_KEY", rig.SecretKey), os.Unsetenv("AWS_CA_BUNDLE")); err != nil {
		return err
	}
	return use(c)
}

// addRemote gives a mounted volume the bucket at an address, or points it there anew.
func (t *target) addRemote(address string) error {
	return t.run("harmonium", "remote", "add", "mnt", "cloud", "s3://"+rig.Bucket+"/volumes?endpoint=http://"+address)
}

// rcloneRemote names the plain copies in the bucket.
func rcloneRemote(address string) string {
	return fmt.Sprintf(":s3,provider=Other,access_key_id=%s,secret_access_key=%s,endpoint='http://%s':%s/plain", rig.AccessKey, rig.SecretKey, address, rig.Bucket)
}

// bareGet downloads a plain copy in one request, keeps nothing, and returns MiB a second.
func bareGet(address, name string) (float64, error) {
	client, err := minio.New(address, &minio.Options{Creds: credentials.NewStaticV4(rig.AccessKey, rig.SecretKey, ""), Region: "us-east-1"})
	if err != nil {
		return 0, err
	}
	link, err := client.PresignedGetObject(context.Background(), rig.Bucket, "plain/"+name, time.Hour, nil)
	if err != nil {
		return 0, err
	}
	start := time.Now()
	response, err := http.Get(link.String())
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return 0, fmt.Errorf("bare GET: %s", response.Status)
	}
	// The wrapper hides Discard's own small buffer.
	bytes, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, response.Body, make([]byte, blockBytes))
	return float64(bytes) / blockBytes / time.Since(start).Seconds(), err
}

// writeNoise writes a file that neither shrinks nor repeats.
func writeNoise(path string, seed byte, mebibytes int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = io.CopyBuffer(struct{ io.Writer }{f}, io.LimitReader(rand.NewChaCha8([32]byte{seed}), mebibytes*blockBytes), make([]byte, blockBytes))
	return errors.Join(err, f.Close())
}
