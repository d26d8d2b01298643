package trace

import (
	"bytes"
	"encoding/binary"
	"slices"
	"testing"
	"time"
)

func FuzzTrace(f *testing.F) {
	record, _ := binary.Append(make([]byte, 4), binary.LittleEndian, []int32{7, 0, 4096, -1, -1})
	f.Add(record, "", "")
	f.Add(AppendLine([]byte(header), time.Unix(1, 0), 7, 4096, 0.5, 2), "", "")
	f.Add([]byte("a title\nKey;Bytes\n\"a;b\";1.024,0\nc;2 kB\n"), "key", "")
	f.Add([]byte("5 a 100\n6 b 0\n7 a 100\n"), "2", "3")
	f.Fuzz(func(t *testing.T, file []byte, id, size string) {
		trace, err := Read(bytes.NewReader(file), "f", Options{ID: id, Size: size})
		if err != nil {
			return
		}
		own, items := []byte(header), 0
		for i, r := range trace.Requests {
			if int(r.Item) > items || r.Bytes <= 0 || r.Bytes > mostSize || !(r.Cost >= 0) {
				t.Fatalf("after %d items: %+v", items, r)
			}
			own, items = AppendLine(own, time.Unix(1, 0), int64(r.Item), r.Bytes, 1, 1), max(items, int(r.Item)+1)
			trace.Requests[i].Cost, trace.Requests[i].Uses = 1, 1
		}
		again, err := Read(bytes.NewReader(own), "f", Options{})
		if err != nil || items != trace.Items || again.Bytes != trace.Bytes || !slices.Equal(again.Requests, trace.Requests) {
			t.Errorf("%+v comes back as %+v: %v", trace, again, err)
		}
	})
}
