package main

import (
	"io/fs"
	"path/filepath"
	"time"

	"relayd/internal/testbed/loopback"
)

const megabyte = 1e6

func (r *run) peakResident(process *loopback.Process) float64 {
	_, peak, err := process.Resident()
	r.check(err)
	return float64(peak) / megabyte
}

// hugeMessages also watches the disk, until the queue has been empty for a while.
func hugeMessages(r *run) figures {
	const (
		messages = 20
		settling = 12 * time.Second
	)
	y := r.relayd(true)
	r.submit(y.addrs[0], messages, 1, hugeSize)
	store := filepath.Join(y.instance.Dir, "data")
	peak := folderSize(store)
	r.awaitCount(y.sink, messages)
	peak = max(peak, folderSize(store))
	r.pause(settling)
	return figures{resident: r.peakResident(y.process), diskPeak: peak, diskLeft: folderSize(store)}
}

// folderSize returns megabytes, and passes over files that vanish meanwhile.
func folderSize(dir string) (size float64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			size += float64(info.Size()) / megabyte
		}
		return nil
	})
	return size
}

// idleConnections checks at the end that every connection still answers.
func idleConnections(r *run) figures {
	y := r.relayd(true)
	connections := make([]loopback.Connection, 5000)
	for i := range connections {
		conn, err := loopback.Client{Name: "client.example"}.Dial(r.ctx, y.addrs[0])
		r.check(err)
		r.Cleanup(func() { conn.Close() })
		connections[i] = conn
	}
	for _, conn := range connections {
		reply, err := conn.Command(r.ctx, "NOOP")
		if r.check(err); reply.Code != 250 {
			r.Fatalf("an idle connection answered %q", reply)
		}
	}
	return figures{resident: r.peakResident(y.process)}
}
