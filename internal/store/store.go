// Package store is the directory that holds a volume: its layout, its format version and its locks.
package store

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"golang.org/x/sys/unix"

	"github.com/harmonium-fs/harmonium/internal/config"
	"github.com/harmonium-fs/harmonium/internal/disk"
	"github.com/harmonium-fs/harmonium/internal/newer"
)

const (
	formatVersion = 1
	formatLine    = "harmonium store format %d\n"
	// canary is an attribute of the format file. A copy that lost it has lost the placeholders' records too.
	canary = "user.harmonium.canary"
)

// RecordAttribute is the extended attribute in which a file in a store keeps its record.
const RecordAttribute = "user.harm"

// ErrAbsent says that there is no store at a path, and that one could be made there.
var ErrAbsent = errors.New("no volume is stored there")

// Store is the absolute path of a store.
type Store string

// Files is the volume's tree: resident files and placeholders.
func (s Store) Files() string { return s.join("files") }

// Objects holds the packs.
func (s Store) Objects() string { return s.join("objects") }

// Motifs holds a dossier for each item that has motifs of its own.
func (s Store) Motifs() string { return s.join("motifs") }

// Retained holds the deleted and overwritten inputs that other items still need.
func (s Store) Retained() string { return s.join("retained") }

// Staging holds the outputs of motifs for as long as they are being read.
func (s Store) Staging() string { return s.join("staging") }

// Staged is the output of one job.
func (s Store) Staged(job int64) string {
	return filepath.Join(s.Staging(), strconv.FormatInt(job, 10))
}

// Parity holds that of packs and of resident files.
func (s Store) Parity() string { return s.join("parity") }

// Replaced holds the bytes that repairs have overwritten in resident files.
func (s Store) Replaced() string { return s.join("replaced") }

// MetricsToken lets a scraper read the metrics.
func (s Store) MetricsToken() string { return s.join("metrics-token") }

// Catalog is the runtime's database.
func (s Store) Catalog() string { return s.join("catalog") }

// Config is the settings file.
func (s Store) Config() string { return s.join("harmonium.toml") }

// Log is the daemons' log.
func (s Store) Log() string { return s.join("harmonium.log") }

// Reserve is disk that is set aside for contraction.
func (s Store) Reserve() string { return s.join("reserve") }

// Modes holds a note for each file whose mode the shim has widened for a moment.
func (s Store) Modes() string { return s.join("modes") }

// Remotes holds what the store remembers of each remote, credentials included.
func (s Store) Remotes() string { return s.join("remotes") }

// Devices holds what the store remembers of its group and its backups.
func (s Store) Devices() string { return s.join("devices") }

// Sync is the replica's database.
func (s Store) Sync() string { return s.join("sync") }

// Ordering has the group's policies while they give any file a consistency, for the shim.
func (s Store) Ordering() string { return filepath.Join(s.Sync(), "ordering.toml") }

// Cellar holds the content that sync needs, of files that have been changed or deleted.
func (s Store) Cellar() string { return s.join("cellar") }

// FolderSocket is where HarmFS serves wire.Folder.
func (s Store) FolderSocket() string { return s.join("folder.sock") }

// Lent holds the objects that the store keeps for other devices.
func (s Store) Lent() string { return s.join("lent") }

// DevicesSocket is where the group and the backups take commands.
func (s Store) DevicesSocket() string { return s.join("devices.sock") }

// RuntimeSocket is where the runtime listens.
func (s Store) RuntimeSocket() string { return s.join("runtime.sock") }

// SharedSocket is where a runtime listens for other users, who cannot enter the store. It is in the abstract namespace.
func (s Store) SharedSocket() string { return fmt.Sprintf("@harmonium/%x", sha256.Sum256([]byte(s))) }

// ShimSocket is where the shim listens.
func (s Store) ShimSocket() string { return s.join("shim.sock") }

// Shrunk exists from when the store is found to have lost items until its backups have taken note.
func (s Store) Shrunk() string { return s.join("shrunk") }

// Ejecting exists while an eject is moving the files out.
func (s Store) Ejecting() string { return s.join("ejecting") }

// Ejected exists while an eject is removing the store.
func (s Store) Ejected() string { return s.join("ejected") }

// EjectBegun reports whether either mark exists.
func (s Store) EjectBegun() bool {
	_, ejecting := os.Lstat(s.Ejecting())
	_, ejected := os.Lstat(s.Ejected())
	return ejecting == nil || ejected == nil
}

// CheckVolume is Check for the store of a volume, which errors call name.
func (s Store) CheckVolume(name string) error {
	if s.EjectBegun() {
		return fmt.Errorf("an eject of %s was interrupted; run harmonium eject on it again to finish", name)
	}
	if s.IsDatabase() {
		return fmt.Errorf("%s is the store of a HarmKV database, and not of a volume", s)
	}
	return s.Check()
}

// Moving notes the mode of a read-only directory while an adopt or an eject renames it.
func (s Store) Moving() string { return s.join("moving") }

// Remove deletes what a store consists of, the Ejected mark last, and the directory unless something else is in it.
func (s Store) Remove() error {
	entries, _ := os.ReadDir(string(s))
	for _, entry := range entries {
		if isProbe(entry.Name()) {
			_ = os.Remove(s.join(entry.Name())) // at worst the directory stays
		}
	}
	for _, path := range []string{
		s.Files(), s.Objects(), s.Remotes(), s.keyFile(), s.Catalog(), s.Modes(), s.Reserve(), s.Log(), s.RuntimeSocket(), s.ShimSocket(),
		s.Sync(), s.Cellar(), s.FolderSocket(), s.Parity(), s.Replaced(), s.MetricsToken(), s.Shrunk(), s.Shrunk() + ".tmp",
		s.Devices(), s.DevicesSocket(), s.Motifs(), s.Retained(), s.Staging(), s.Config(), s.Config() + ".tmp", s.Ejecting() + ".tmp", s.format(), s.Ejected(),
	} {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	_ = os.Remove(s.Lent()) // only if it is empty: what is in it may be the only copy of another device's files
	_ = os.Remove(string(s))
	return nil
}

func (s Store) format() string          { return s.join("format") }
func (s Store) join(name string) string { return filepath.Join(string(s), name) }

// Check returns nil if s is a store that this version can use, and ErrAbsent if one could be made there.
func (s Store) Check() error {
	f, err := os.Open(s.format())
	if errors.Is(err, fs.ErrNotExist) {
		return s.checkVacant()
	} else if err != nil {
		return fmt.Errorf("cannot read the store: %w; check its owner and permissions, or name another with --store", err)
	}
	defer f.Close()
	var kind string
	var version int
	if _, err := fmt.Fscanf(io.LimitReader(f, 256), "harmonium %s format %d", &kind, &version); err != nil || version < 1 || kind != "store" && kind != databaseKind {
		return fmt.Errorf("%s does not name a store format; restore it from a backup (format 1 has the one line %q)",
			s.format(), fmt.Sprintf(formatLine, 1))
	}
	if version > formatVersion {
		return newer.Format("store "+string(s), version, formatVersion)
	}
	if _, err := unix.Getxattr(s.format(), canary, nil); err != nil && kind != databaseKind {
		return fmt.Errorf("store %s has lost its extended attributes, so its contracted files would read as zeros; "+
			"copy it again from the original with cp -a or rsync -aHXS", s)
	}
	return nil
}

// checkVacant accepts what an interrupted Create leaves.
func (s Store) checkVacant() error {
	entries, err := os.ReadDir(string(s))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("cannot read the store: %w; name a directory with --store", err)
	}
	for _, entry := range entries {
		path := s.join(entry.Name())
		inside, err := os.ReadDir(path)
		emptyDir := err == nil && len(inside) == 0
		if !emptyDir && !isProbe(entry.Name()) && !slices.Contains([]string{s.format() + ".tmp", s.join("lost+found")}, path) {
			return fmt.Errorf("%s is not empty and has no format file, so it is not a store; name an empty or new directory with --store", s)
		}
	}
	return fmt.Errorf("%s: %w", s, ErrAbsent)
}

// Create makes a store in the existing, vacant directory s. The format file comes last.
func (s Store) Create() error {
	if err := os.Chmod(string(s), 0o700); err != nil {
		return err
	}
	for _, dir := range []string{s.Files(), s.Modes(), s.Objects()} {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
	}
	f, err := os.OpenFile(s.format()+".tmp", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if _, err = fmt.Fprintf(f, formatLine, formatVersion); err == nil {
		err = unix.Fsetxattr(int(f.Fd()), canary, []byte{1}, 0)
	}
	if err != nil {
		disk.Discard(f)
		return err
	}
	return errors.Join(disk.Publish(f, s.format()), disk.SyncDir(filepath.Dir(string(s))))
}

// Birthmark differs between a store and any copy of it, short of an image of the whole disk.
func (s Store) Birthmark() (string, error) {
	var file unix.Statx_t
	var system unix.Statfs_t
	if err := errors.Join(unix.Statx(unix.AT_FDCWD, s.format(), 0, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &file), unix.Statfs(s.format(), &system)); err != nil {
		return "", fmt.Errorf("%s: %w", s.format(), err)
	}
	born := file.Btime
	if file.Mask&unix.STATX_BTIME == 0 {
		born = file.Ctime
	}
	mark := fmt.Sprintf("%d-%d.%09d", file.Ino, born.Sec, born.Nsec)
	// A snapshot keeps the rest. Other file systems are left out because their identifier can change at a boot.
	const zfsMagic = 0x2fc12fc1
	if system.Type == unix.BTRFS_SUPER_MAGIC || system.Type == zfsMagic {
		mark += fmt.Sprintf("-%x", system.Fsid.Val)
	}
	return mark, nil
}

// CheckAlone fails for a member of a group, which may have the only copy of another device's files.
func (s Store) CheckAlone() error {
	kept, _ := os.ReadDir(s.Lent())
	if settings, _ := config.Load(s.Config()); settings.Peer != nil {
		return errors.New("it is in a group, whose other devices may depend on it; first run harmonium peer leave")
	} else if len(kept) > 0 {
		return fmt.Errorf("%s has what it kept for other devices; hand that on with harmonium peer start and peer leave, or delete it", s.Lent())
	} else if _, err := os.Lstat(s.Sync()); err == nil {
		return fmt.Errorf("it has synced, and may keep content for other devices; hand that on with harmonium peer start, sync stop and peer leave, or delete %s", s.Sync())
	}
	return nil
}
