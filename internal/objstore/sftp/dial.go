package sftp

import (
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/pkg/sftp"
	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"
	"golang.org/x/crypto/ssh/knownhosts"

	"github.com/harmonium-fs/harmonium/internal/objstore"
)

// Config says where the objects are, and how to log in.
type Config struct {
	// Address is host:port.
	Address, User, Dir string
	// KnownHosts, Identities and Agents are files, private keys and sockets. Those that do not exist are passed over.
	KnownHosts, Identities, Agents []string
	// NamedKnownHosts and NamedIdentities say that the user chose those files, so that a fault in one is worth telling.
	NamedKnownHosts, NamedIdentities bool
}

type session struct {
	*sftp.Client
	socket net.Conn
}

func (c Config) dial(ctx context.Context) (*session, error) {
	check, algorithms, err := c.hostKeys()
	if err != nil {
		return nil, objstore.Refusal(err)
	}
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", c.Address)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	signers, done, unusable := c.signers()
	defer done()
	conn, channels, requests, err := ssh.NewClientConn(socket, c.Address, &ssh.ClientConfig{
		User: c.User, Auth: []ssh.AuthMethod{ssh.PublicKeys(signers...)}, HostKeyCallback: check, HostKeyAlgorithms: algorithms,
	})
	if err != nil {
		socket.Close()
		return nil, c.explain(err, unusable)
	}
	client, err := sftp.NewClient(ssh.NewClient(conn, channels, requests), sftp.UseConcurrentWrites(true))
	if err != nil {
		socket.Close()
		return nil, err
	}
	return &session{Client: client, socket: socket}, nil
}

func (c Config) explain(err, unusable error) error {
	_, mismatch := errors.AsType[*knownhosts.KeyError](err)
	_, revoked := errors.AsType[*knownhosts.RevokedError](err)
	switch text := err.Error(); {
	case mismatch, revoked, strings.Contains(text, "no common algorithm for host key"):
		return objstore.Refusal(fmt.Errorf("the host key of %s is not the one in known_hosts; if it was changed on purpose, update that file", c.Address))
	case strings.Contains(text, "unable to authenticate") && unusable != nil:
		return objstore.Refusal(unusable)
	case strings.Contains(text, "unable to authenticate"):
		return objstore.Refusal(fmt.Errorf("%s accepts none of the keys for user %q; load one into ssh-agent, or name one without a passphrase by ?identity=FILE", c.Address, c.User))
	}
	return err
}

// hostKeys returns the check of the server's key, and the algorithms of the keys that are known for it.
// Without those the server might present a kind of key that known_hosts does not have.
func (c Config) hostKeys() (ssh.HostKeyCallback, []string, error) {
	files := slices.DeleteFunc(slices.Clone(c.KnownHosts), func(path string) bool {
		_, err := os.Stat(path)
		return err != nil
	})
	if len(files) == 0 && c.NamedKnownHosts {
		return nil, nil, fmt.Errorf("there is no file %s; correct known_hosts= in the URL", c.KnownHosts[0])
	}
	check, err := knownhosts.New(files...)
	if err != nil {
		return nil, nil, err
	}
	stranger, err := ssh.NewPublicKey(make(ed25519.PublicKey, ed25519.PublicKeySize))
	if err != nil {
		return nil, nil, err
	}
	known, _ := errors.AsType[*knownhosts.KeyError](check(c.Address, &net.TCPAddr{}, stranger))
	if known == nil || len(known.Want) == 0 {
		return nil, nil, fmt.Errorf("the host key of %s is not in %s; log in once with ssh, and check its fingerprint", c.Address, c.KnownHosts[0])
	}
	var algorithms []string
	for _, key := range known.Want {
		if key.Key.Type() == ssh.KeyAlgoRSA {
			algorithms = append(algorithms, ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256)
		} else {
			algorithms = append(algorithms, key.Key.Type())
		}
	}
	return check, algorithms, nil
}

// signers returns the user's keys, which can be used until done, and why a key that was meant is not among them.
func (c Config) signers() (signers []ssh.Signer, done func(), unusable error) {
	for _, path := range c.Identities {
		var signer ssh.Signer
		pem, err := os.ReadFile(path)
		if err == nil {
			signer, err = ssh.ParsePrivateKey(pem)
		}
		switch _, locked := errors.AsType[*ssh.PassphraseMissingError](err); {
		case err == nil:
			signers = append(signers, signer)
		case locked:
			unusable = fmt.Errorf("the key %s has a passphrase; load it with ssh-add", path)
		case c.NamedIdentities && pem == nil:
			unusable = fmt.Errorf("%w; correct identity= in the URL", err)
		case c.NamedIdentities:
			unusable = fmt.Errorf("%s is not a private key; correct identity= in the URL", path)
		}
	}
	for _, path := range c.Agents {
		if socket, err := net.Dial("unix", path); err == nil {
			held, _ := agent.NewClient(socket).Signers()
			return append(signers, held...), func() { socket.Close() }, unusable
		}
	}
	return signers, func() {}, unusable
}
