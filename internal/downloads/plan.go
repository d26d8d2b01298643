package downloads

import (
	"cmp"
	"context"
	"errors"

	"github.com/harmonium-fs/harmonium/client"
)

// Plan returns the downloads at or below a path in a volume that have no url motif yet. It contacts nobody.
// unread are the histories that it had to go without.
func Plan(ctx context.Context, path string, profiles []string) (plan []Download, unread, err error) {
	motifs, err := client.List(ctx, path)
	if err != nil {
		return nil, nil, err
	}
	done := map[string]bool{}
	for _, m := range motifs {
		done[m.Path] = done[m.Path] || m.Template == "url"
	}
	histories, err := findHistories(profiles)
	if err != nil {
		return nil, nil, err
	}
	var records []Record
	for _, history := range histories {
		more, err := Read(ctx, history)
		records, unread = append(records, more...), errors.Join(unread, err)
	}
	plan, err = Match(path, records, func(absolute string) bool { return done[absolute] })
	return plan, unread, err
}

// Attach gives the file a motif for the first of its URLs that still gives its bytes, and returns that.
func (d Download) Attach(ctx context.Context) (address string, failure error) {
	for _, address := range d.URLs {
		_, err := client.Attach(ctx, d.Path, client.Motif{Template: "url", Arguments: map[string]string{"url": address}})
		if err == nil {
			return address, nil
		}
		failure = cmp.Or(failure, err)
	}
	return d.URLs[0], failure
}
