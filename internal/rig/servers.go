package rig

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

// The S3 server's account and bucket.
const (
	AccessKey = "rig-access-key"
	SecretKey = "rig-secret-key-3f9a"
	Bucket    = "bucket"
)

// Server is a real server.
type Server struct {
	Address string
	// Data is the directory in which it keeps what it is sent.
	Data    string
	process *exec.Cmd
}

// Loopback is this process's own loopback address. No other test takes a port there while its server is down.
func Loopback() string {
	pid := os.Getpid()
	return fmt.Sprintf("127.%d.%d.%d", 128+pid>>16, pid>>8&255, pid&255)
}

// FreeAddress returns one on 127.0.0.1 that nothing listens on.
func FreeAddress() (string, error) { return freeAddressOn("127.0.0.1") }

func freeAddressOn(host string) (string, error) {
	listener, err := net.Listen("tcp", host+":0")
	if err != nil {
		return "", err
	}
	defer listener.Close()
	return listener.Addr().String(), nil
}

// start runs a server on loopback.
func start(data string, command func(address string) []string) (*Server, error) {
	address, err := freeAddressOn(Loopback())
	if err != nil {
		return nil, err
	}
	return launch(data, address, command(address), func() error {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

func launch(data, address string, words []string, knock func() error) (*Server, error) {
	if err := os.MkdirAll(data, 0o755); err != nil {
		return nil, err
	}
	var complaint strings.Builder
	s := &Server{Address: address, Data: data, process: exec.Command(words[0], words[1:]...)}
	s.process.Stderr, s.process.SysProcAttr, s.process.WaitDelay = &complaint, &syscall.SysProcAttr{Setpgid: true}, time.Second
	if err := s.process.Start(); err != nil {
		return nil, err
	}
	for deadline := time.Now().Add(30 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if knock() == nil {
			return s, nil
		}
	}
	s.Close()
	return nil, fmt.Errorf("%s did not start: %s", s.process.Path, &complaint)
}

// Running reports whether it has yet to be closed.
func (s *Server) Running() bool { return s.process.ProcessState == nil }

// Close ends the server, unless it has.
func (s *Server) Close() {
	if s.Running() {
		_ = syscall.Kill(-s.process.Process.Pid, syscall.SIGKILL)
		_ = s.process.Wait()
	}
}

func s3Command(address, dir string) []string {
	return []string{"versitygw", "--quiet", "--keep-alive", "--access", AccessKey, "--secret", SecretKey, "--port", address, "posix", dir}
}

// StartS3 starts versitygw, with Bucket, in dir.
func StartS3(dir string) (*Server, error) {
	return start(filepath.Join(dir, Bucket), func(address string) []string { return s3Command(address, dir) })
}

// StartS3In is StartS3 at an address in a network namespace.
func StartS3In(namespace, address, dir string) (*Server, error) {
	enter := "--net=" + namespace
	return launch(filepath.Join(dir, Bucket), address, append([]string{"nsenter", enter}, s3Command(address, dir)...), func() error {
		return exec.Command("nsenter", enter, "bash", "-c", `: <"/dev/tcp/${0/://}"`, address).Run()
	})
}

// SSH is an OpenSSH server that lets the present user in.
type SSH struct {
	*Server
	User string
	// Identity is the user's private key, and HostKey the server's public one.
	Identity, HostKey string
}

// StartSSH starts sshd, with its keys and its data in dir. It has a second host key, which clients would prefer.
func StartSSH(dir string) (*SSH, error) {
	me, err := user.Current()
	if err != nil {
		return nil, err
	}
	const script = `cd "$0"; for key in host user; do ssh-keygen -qt ed25519 -N '' -f $key; done; ssh-keygen -qt ecdsa -N '' -f second
		[ "$(id -u)" != 0 ] || mkdir -p /run/sshd; cut -d' ' -f1,2 host.pub`
	hostKey, err := exec.Command("sh", "-ec", script, dir).Output()
	if err != nil {
		return nil, fmt.Errorf("making SSH keys: %w", err)
	}
	server, err := start(filepath.Join(dir, "data"), func(address string) []string {
		args := []string{"/usr/sbin/sshd", "-D", "-e", "-f", "/dev/null"}
		for _, option := range []string{
			"ListenAddress=" + address, "HostKey=" + dir + "/second", "HostKey=" + dir + "/host", "AuthorizedKeysFile=" + dir + "/user.pub",
			"StrictModes=no", "PidFile=none", "PasswordAuthentication=no", "KbdInteractiveAuthentication=no", "LogLevel=error",
			"MaxStartups=100", "Subsystem=sftp internal-sftp",
		} {
			args = append(args, "-o", option)
		}
		return args
	})
	return &SSH{Server: server, User: me.Username, Identity: dir + "/user", HostKey: strings.TrimSpace(string(hostKey))}, err
}

// KnownHosts writes a file that knows the server at an address, and returns its path.
func (s *SSH) KnownHosts(address string) (string, error) {
	host, port, _ := net.SplitHostPort(address)
	path := filepath.Join(filepath.Dir(s.Data), "known_hosts-"+port)
	return path, os.WriteFile(path, fmt.Appendf(nil, "[%s]:%s %s\n", host, port, s.HostKey), 0o600)
}
