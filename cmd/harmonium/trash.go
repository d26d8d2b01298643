package main

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/harmonium-fs/harmonium/internal/size"
	"github.com/harmonium-fs/harmonium/internal/summary"
	"github.com/harmonium-fs/harmonium/internal/volume"
	"github.com/harmonium-fs/harmonium/internal/wire"
)

type trashedJSON struct {
	summary.Named
	ID          int64     `json:"id,string"`
	Size        int64     `json:"size"`
	ModifiedAt  time.Time `json:"modified_at"`
	TrashedAt   time.Time `json:"trashed_at"`
	ExpiresAt   time.Time `json:"expires_at"`
	Overwritten bool      `json:"overwritten"`
}

func trashCommand() *cobra.Command {
	return group("trash", "See and restore what other devices have deleted or overwritten in the last 30 days",
		trashListCommand(), trashRestoreCommand(),
		namesCommand("empty PATH...", "Give up the entries at or below a path", func(command *cobra.Command, t target) error {
			n, err := volume.AskDevices(command.Context(), t.Conn, func(d wire.Devices) (int64, error) { return d.EmptyTrash(command.Context(), []byte(t.name)) })
			if err == nil && !wantsJSON(command) {
				fmt.Printf("%s: gave up %s\n", shown(t.typed), count(n, "version"))
			}
			return err
		}))
}

// namesCommand works on paths in a mounted volume that need not exist. A symbolic link in the volume stands for itself.
func namesCommand(use, short string, run func(*cobra.Command, target) error) *cobra.Command {
	return newCommand(use, short, cobra.MinimumNArgs(1), func(command *cobra.Command, args []string) (failure error) {
		for _, typed := range args {
			v, name, err := volume.Find(typed)
			if _, notLink := os.Readlink(typed); notLink == nil {
				if inside, dir, outside := volume.Find(filepath.Dir(typed)); outside == nil {
					v, name, err = inside, path.Join(dir, filepath.Base(typed)), nil
				}
			}
			if err == nil {
				t := target{Conn: v.Connect(), typed: typed, name: name}
				err = errors.Join(run(command, t), t.Close())
			}
			failure = errors.Join(failure, err)
		}
		return failure
	})
}

func trashListCommand() *cobra.Command {
	return namesCommand("list PATH...", "List the entries at or below a path, the oldest first", func(command *cobra.Command, t target) error {
		ctx, table := command.Context(), tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
		for after := int64(0); ; {
			page, err := volume.AskDevices(ctx, t.Conn, func(d wire.Devices) ([]*wire.Trashed, error) { return d.Trash(ctx, []byte(t.name), after) })
			if err != nil || len(page) == 0 {
				return errors.Join(err, table.Flush())
			} else if after == 0 && !wantsJSON(command) {
				fmt.Fprintln(table, "id\twhat happened\twhen\tsize\tpath")
			}
			for _, e := range page {
				one := trashedJSON{summary.Name(t.path(string(e.Name))), e.ID, e.Size, time.Unix(0, e.ModifiedAt), time.Unix(0, e.TrashedAt), time.Unix(0, e.ExpiresAt), e.Overwritten}
				if after = e.ID; !wantsJSON(command) {
					what := map[bool]string{false: "deleted", true: "overwritten"}[e.Overwritten]
					fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", e.ID, what, one.TrashedAt.Format(time.DateTime), size.Format(e.Size), shown(one.Path))
				} else if err := printJSON(os.Stdout, one); err != nil {
					return err
				}
			}
		}
	})
}

func trashRestoreCommand() *cobra.Command {
	var id int64
	command := namesCommand("restore PATH...", "Bring back a file's last entry, or all that is missing below a directory", func(command *cobra.Command, t target) error {
		n, err := volume.AskDevices(command.Context(), t.Conn, func(d wire.Devices) (int64, error) { return d.Untrash(command.Context(), []byte(t.name), id) })
		if err == nil && !wantsJSON(command) {
			fmt.Printf("%s: restored %s\n", shown(t.typed), count(n, "file"))
		}
		return err
	})
	command.Flags().Int64Var(&id, "id", 0, "the `ID` of an earlier entry, from harmonium trash list")
	return command
}
