package trace

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"github.com/harmonium-fs/harmonium/optimizer"
)

func records(fields ...[2]uint64) string {
	var data []byte
	for i, f := range fields {
		data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(data, uint32(i)), f[0])
		data = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(data, uint32(f[1])), 1<<64-1)
	}
	return string(data)
}

func packed(text string) string {
	encoder, _ := zstd.NewWriter(nil)
	return string(encoder.EncodeAll([]byte(text), nil))
}

func TestEveryFormOfATraceReadsAlike(t *testing.T) {
	const clean = "time,id,size\n1,7,512\n2,8,4096\n3,9,0\n4,7,512\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(clean, ",", "\t"))
	binary := records([2]uint64{7, 512}, [2]uint64{8, 4096}, [2]uint64{9, 0}, [2]uint64{7, 512})
	want := []optimizer.Request{{Bytes: 512, Uses: 1, Cost: 1}, {Item: 1, Bytes: 4096, Uses: 1, Cost: 1}, {Bytes: 512, Uses: 1, Cost: 1}}
	for text, o := range map[string]Options{
		clean: {}, wide: {}, wide[2:]: {}, packed(clean): {}, binary: {}, packed(binary): {},
		"\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"):                                  {},
		strings.ReplaceAll(clean, "\n", "\r"):                                               {},
		strings.ReplaceAll(clean, ",", "  "):                                                {},
		"sep=;\nMy trace;;\n;;\nSize (bytes);Obj ID;\n512;a,b;\n4 096;c;\n\n512,0;a,b;\n;;": {},
		"# time, object, size\n1, 7, 512\n# a remark\n2, 8, 4096\n3, 7, 512":                {},
		"\"KEY\",\"Bytes\"\n\"caf\xe9, 1\",512\n#b,\"4,096\"\n\"caf\xe9, 1\",512.0\n":       {},
		"id,size\n7,512\n8,4 KiB\nid,size\n7,5.12E+02\n":                                    {},
		"id,what,size,much\n1,7,1,512\n2,8,1,4096\n3,7,1,512\n":                             {ID: "What", Size: "4"},
		"time,id,size\n#N/A,7,512\n#remark\n2,8,4096\n3,7,512":                              {},
		"1|7|512\n2|8|4096\n3|7|512\n":                                                      {ID: "2", Size: "3"},
		"a,b,c\n1,7,512\n2,8,4096\n3,7,512\n":                                               {ID: "2", Size: "3"},
		clean + "5,7,wrong":                                                                 {Requests: 3},
	} {
		if got, err := Read(strings.NewReader(text), "t", o); err != nil || !slices.Equal(got.Requests, want) || got.Bytes != 4608 || got.Items != 2 {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
}

func TestBadTracesAreRefusedWithTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"":                                             "no requests",
		"id,size\n":                                    "no requests",
		"1,7,512\n":                                    "--id-column",
		"id,size\n1,2\n3\n":                            "line 3: it has 1 columns",
		"id,size\n1,4,096\n":                           "line 2: it has 3 columns",
		"id,size\n1,-2\n":                              `line 2: the size "-2"`,
		"id;size\n1;1.024\n":                           `the size "1.024"`,
		"id;size\n1;1.000\n":                           `the size "1.000"`,
		"id,size\n1,99999999999999999999\n":            "1 PiB",
		"id,size\n\"a\nb\",5\n":                        "line 2: a quoted value does not end",
		"size,id\n5,\"a\n6,b\"\n":                      "line 2: a quoted value does not end",
		"id,size,\"a\nb\"\n1,5,c\n":                    "line 1: a quoted value does not end",
		"id,size\n3\" disk,x\n":                        `line 2: the size "x"`,
		"id,size\n,5\n":                                "names no item",
		"id,size\n4.29E+17,5\n":                        "spreadsheet",
		"id,size,cost\n1,5,NaN\n":                      `the cost "NaN"`,
		"id,size\n" + strings.Repeat("x", 1<<17):       "line 2: it is longer",
		records([2]uint64{1, 1}) + "abc":               "cut off in record 2",
		"PK\x03\x04\x00\x00\x00" + "abcdefghijklmnopq": "not of oracleGeneral",
		packed("id,size\n1,2\n")[:18]:                  "cannot be read",
	} {
		if _, err := Read(strings.NewReader(text), "t", Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: %v", text, err)
		}
	}
}

func TestARecordedTraceReadsBackAndSparesOtherFiles(t *testing.T) {
	path, other := filepath.Join(t.TempDir(), "trace"), filepath.Join(t.TempDir(), "other")
	for uses := range int32(2) {
		if err := Append(path, AppendLine(nil, time.Now(), 5, 100, 0.25, 3*uses)); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := ReadFile(path, Options{}); err != nil || !slices.Equal(got.Requests, []optimizer.Request{{Bytes: 100, Cost: 0.25}, {Bytes: 100, Cost: 0.25, Uses: 3}}) {
		t.Error(got, err)
	}
	if err := os.WriteFile(other, []byte("mine"), 0o600); err != nil || Append(other, []byte("line")) == nil || Append("/dev/null", nil) == nil {
		t.Error("it took a file that is not a trace", err)
	}
}
