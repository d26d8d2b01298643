package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/harmonium-fs/harmonium/internal/rig"
)

// syncthingConfig has its defaults, but for whatever would leave loopback, and for its lowering its own priority.
const syncthingConfig = `<configuration version="36">
<folder id="f" path="%[1]s/folder" type="sendreceive" rescanIntervalS="3600" fsWatcherEnabled="true" fsWatcherDelayS="10"><device id="%[2]s"/><device id="%[3]s"/></folder>
<device id="%[3]s"><address>tcp://%[4]s</address></device>
<gui enabled="true" tls="false"><address>%[6]s</address><apikey>bench</apikey></gui>
<options>
<listenAddress>tcp://%[5]s</listenAddress><globalAnnounceEnabled>false</globalAnnounceEnabled><localAnnounceEnabled>false</localAnnounceEnabled>
<relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled><stunKeepaliveStartS>0</stunKeepaliveStartS><urAccepted>-1</urAccepted>
<crashReportingEnabled>false</crashReportingEnabled><autoUpgradeIntervalH>0</autoUpgradeIntervalH><startBrowser>false</startBrowser><setLowPriority>false</setLowPriority>
</options>
</configuration>`

type syncthing struct {
	home, id, listen, gui string
	process               *exec.Cmd
}

func newSyncthing(scratch string) (s *syncthing, err error) {
	s = new(syncthing)
	if s.home, err = os.MkdirTemp(scratch, "syncthing-"); err != nil {
		return s, err
	}
	var id strings.Builder
	var failures [2]error
	s.listen, failures[0] = rig.FreeAddress()
	s.gui, failures[1] = rig.FreeAddress()
	err = execute(exec.Command("sh", "-ec", `export HOME="$0"; syncthing generate --home "$0" --no-default-folder >/dev/null; mkdir "$0/folder"; syncthing --home "$0" --device-id`, s.home), &id)
	s.id = strings.TrimSpace(id.String())
	return s, errors.Join(err, failures[0], failures[1])
}

func (s *syncthing) folder() string { return filepath.Join(s.home, "folder") }

func (s *syncthing) start(other *syncthing) error {
	if err := os.WriteFile(filepath.Join(s.home, "config.xml"), fmt.Appendf(nil, syncthingConfig, s.home, s.id, other.id, other.listen, s.listen, s.gui), 0o600); err != nil {
		return err
	}
	s.process = exec.Command("syncthing", "serve", "--home", s.home, "--no-browser", "--no-restart", "--no-upgrade")
	s.process.Env = append(os.Environ(), "HOME="+s.home, "STMONITORED=yes") // so it is one process
	return s.process.Start()
}

func (s *syncthing) close() error {
	if s.process != nil && s.process.Process != nil {
		_ = s.process.Process.Kill()
		_ = s.process.Wait()
	}
	return os.RemoveAll(s.home)
}

// ask reports false while it does not answer.
func (s *syncthing) ask(path string, answer any) bool {
	request, _ := http.NewRequest(http.MethodGet, "http://"+s.gui+"/rest/"+path, nil)
	request.Header.Set("X-API-Key", "bench")
	response, err := (&http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}).Do(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	return json.NewDecoder(response.Body).Decode(answer) == nil
}

func (s *syncthing) has(files int) bool {
	var status struct {
		State                      string
		LocalFiles, NeedTotalItems int
	}
	return s.ask("db/status?folder=f", &status) && status.State == "idle" && status.LocalFiles == files && status.NeedTotalItems == 0
}

func (s *syncthing) connected(other *syncthing) bool {
	var all struct {
		Connections map[string]struct{ Connected bool }
	}
	return s.ask("system/connections", &all) && all.Connections[other.id].Connected
}
