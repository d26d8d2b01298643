package s3

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Credentials are a pair of keys, or where to read one. The instance-metadata service is never asked.
type Credentials struct {
	AccessKey, SecretKey, SessionToken string
	File, Profile                      string
}

// CredentialsFrom returns what the usual AWS variables give or point to.
func CredentialsFrom(environment map[string]string) Credentials {
	if id, secret := environment["AWS_ACCESS_KEY_ID"], environment["AWS_SECRET_ACCESS_KEY"]; id != "" && secret != "" {
		return Credentials{AccessKey: id, SecretKey: secret, SessionToken: environment["AWS_SESSION_TOKEN"]}
	}
	return Credentials{
		File:    cmp.Or(environment["AWS_SHARED_CREDENTIALS_FILE"], filepath.Join("/", environment["HOME"], ".aws/credentials")),
		Profile: cmp.Or(environment["AWS_PROFILE"], "default"),
	}
}

func (c Credentials) origin() string {
	if c.File == "" {
		return "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
	}
	return fmt.Sprintf("profile %q in %s", c.Profile, c.File)
}

// keyring is a credentials.Provider that moves on to its next candidate when one is refused.
// A file is read again each time that its turn comes, so keys that are rotated there are picked up.
type keyring struct {
	candidates []Credentials
	current    *credentials.Credentials

	mu   sync.Mutex
	turn int
}

func (k *keyring) position() int {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.turn
}

// next moves on, unless another request already has.
func (k *keyring) next(refused int) {
	k.mu.Lock()
	if k.turn == refused {
		k.turn++
	}
	k.mu.Unlock()
	k.current.Expire()
}

func (k *keyring) IsExpired() bool { return false }

func (k *keyring) Retrieve() (credentials.Value, error) { return k.RetrieveWithCredContext(nil) }

func (k *keyring) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	failure := errors.New("there are no credentials")
	for i := range k.candidates {
		c := k.candidates[(k.position()+i)%len(k.candidates)]
		if c.File == "" {
			return credentials.Value{AccessKeyID: c.AccessKey, SecretAccessKey: c.SecretKey, SessionToken: c.SessionToken, SignerType: credentials.SignatureV4}, nil
		}
		// The parser's errors quote lines of the file, so they are not passed on.
		value, err := (&credentials.FileAWSCredentials{Filename: c.File, Profile: c.Profile}).RetrieveWithCredContext(cc)
		if err == nil && value.AccessKeyID != "" {
			return value, nil
		}
		failure = fmt.Errorf("there are no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or profile %q in %s", c.Profile, c.File)
	}
	return credentials.Value{}, objstore.Refusal(failure)
}
