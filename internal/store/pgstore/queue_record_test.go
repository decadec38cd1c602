package pgstore

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"
	"time"

	"relayd/queue"
)

func FuzzRecord(f *testing.F) {
	record := encodeRecord(&queue.Message{
		ID: "m", Received: time.UnixMicro(1), Meta: []byte{0}, Hold: &queue.Hold{Reason: "\xff"},
		Recipients: []queue.Recipient{{Destination: "a", State: queue.RecipientPending, Attempts: 2}},
	})
	for end := range len(record) - crc32.Size + 1 {
		f.Add(record[:end:end])
	}
	f.Fuzz(func(t *testing.T, fields []byte) {
		m, err := decodeRecord(binary.BigEndian.AppendUint32(fields[:len(fields):len(fields)], crc32.ChecksumIEEE(fields)))
		if err != nil {
			return
		}
		if again, err := decodeRecord(encodeRecord(m)); err != nil || !reflect.DeepEqual(again, m) {
			t.Errorf("%+v came back as %+v: %v", m, again, err)
		}
	})
}
