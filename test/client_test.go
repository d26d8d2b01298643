package test

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/harmonium-fs/harmonium/client"
	"github.com/harmonium-fs/harmonium/internal/rig"
)

func TestTheGoClient(t *testing.T) {
	v, ctx := mounted(t), t.Context()
	v.write("in", []byte("b\na\n"))
	t.Chdir(v.dir)
	_, derived := client.Derive(ctx, "sorted", client.Command([]string{"in"}, "sort", "in"))
	_, created := client.Create(ctx, "in.gz", client.Motif{Template: "gzip", Arguments: map[string]string{"source": "in"}})
	_, attached := client.Attach(ctx, "in", client.Motif{Template: "gunzip", Arguments: map[string]string{"source": v.path("in.gz")}})
	must(t, derived, created, attached, client.Detach(ctx, "in.gz", "gzip"))
	listed, err := client.List(ctx, ".")
	if must(t, err); len(listed) != 2 || listed[0].Template != "gunzip" || listed[1].Path != v.path("sorted") || listed[1].Inputs[0] != v.path("in") {
		t.Errorf("%+v", listed)
	}
	v.write("in", []byte("d\nc\n"))
	must(t, client.Refresh(ctx, ".", false))
	if listed, err = client.List(ctx, "sorted"); err != nil || listed[0].Stale {
		t.Errorf("%+v, %v", listed, err)
	}
	v.expect("sorted", []byte("c\nd\n"))
	if _, err := client.Create(ctx, "sorted", client.Command(nil, "true")); err == nil || !strings.Contains(err.Error(), "already exists") {
		t.Error(err)
	}
}

func TestAPythonClientGeneratedFromTheIDL(t *testing.T) {
	const python = "/usr/bin/python3"
	if rig.NeedTools(t, "thrift", python); exec.Command(python, "-c", "import thrift").Run() != nil {
		rig.Lacking(t, "python3-thrift")
	}
	v, generated := mounted(t), tempDir(t)
	v.write("raw.csv", text(1, 100*kib))
	succeed(t, "thrift", "--gen", "py", "-out", generated, "../runtime/harmonium.thrift")
	directorySite(t).add(v, "usb")
	const emptyLists = `for answer in (runtime.listMotifs("raw.csv", b""), runtime.contract([]), runtime.check([], False),
    runtime.removeRemote("usb", False), runtime.repair()): assert isinstance(answer, list)`
	output := succeed(t, "env", "PYTHONPATH="+generated, python, "-c", manualBlock(t, "templates.md", "TSocket")+emptyLists, v.store)
	if quota := v.status().Quota; quota == nil || *quota != 500*mib || !v.leans("raw.csv.gz") || output != "gzip\n" {
		t.Errorf("the quota is %v, or the file is not contracted\n%s", quota, output)
	}
	v.sh(`zcat raw.csv.gz | cmp - raw.csv`)
}
