package pebblestore

import (
	"encoding/binary"

	"relayd/queue"
)

// The queue's keys; docs/queue.md describes them. A lane is its tenant, class and
// destination, and a time is 8 bytes of microseconds, big-endian.
const (
	queuePrefix     = "q"
	queueChunks     = "qc" // id, 0, number -> a piece of the content
	queueDigests    = "qd" // id -> what totals, filters and summaries need
	queueJobs       = "qj" // lane, time, id, destination -> nothing
	queueLooseEnds  = "ql" // id -> nothing: partly written, or provisional
	queueMessages   = "qm" // id -> the record
	queuePauses     = "qp" // tenant -> nothing
	queueReindexing = "qr" // -> nothing: the indexes are half rebuilt
	queueTimers     = "qt" // time, lane, id, destination -> nothing: a job that was not due at once
	queueSetAside   = "qx" // id -> a record that could not be read
)

func idKey(prefix, id string) []byte {
	return append(append(make([]byte, 0, len(prefix)+len(id)+5), prefix...), id...)
}

func chunkPrefix(id string) []byte { return append(idKey(queueChunks, id), 0) }

func chunkKey(id string, number int) []byte {
	return binary.BigEndian.AppendUint32(chunkPrefix(id), uint32(number))
}

// job is a queue.Job of one message, as the keys have it.
type job struct {
	lane queue.Lane
	due  int64
	claimKey
}

// claimKey names what a claim covers.
type claimKey struct{ id, destination string }

func jobsOf(m *queue.Message) []job {
	source := m.Jobs()
	jobs := make([]job, len(source))
	for i, j := range source {
		jobs[i] = job{j.Lane, max(0, j.Due.UnixMicro()), claimKey{m.ID, j.Destination}}
	}
	return jobs
}

func newKey(prefix string) []byte { return append(make([]byte, 0, 96), prefix...) }

func tenantPrefix(tenant string) []byte { return appendText(newKey(queueJobs), tenant) }

func lanePrefix(lane queue.Lane) []byte { return appendLane(newKey(queueJobs), lane) }

func appendLane(key []byte, lane queue.Lane) []byte {
	// Notices sort first, so that a sweep finds them before a backlog.
	return appendText(append(appendText(key, lane.Tenant), ^byte(lane.Class)), lane.Destination)
}

func appendKeyTime(key []byte, micros int64) []byte {
	return binary.BigEndian.AppendUint64(key, uint64(micros))
}

func (j job) key() []byte { return j.appendClaimKey(appendKeyTime(lanePrefix(j.lane), j.due)) }

func (j job) timerKey() []byte {
	return j.appendClaimKey(appendLane(appendKeyTime(newKey(queueTimers), j.due), j.lane))
}

func (k claimKey) appendClaimKey(key []byte) []byte {
	return appendText(appendText(key, k.id), k.destination)
}

func parseJobKey(key []byte) (j job, err error) {
	r := fieldReader{rest: key[len(queueJobs):]}
	j.lane, j.due, j.id, j.destination = r.lane(), r.keyTime(), r.text(), r.text()
	return j, r.finish()
}

func parseTimerKey(key []byte) (due int64, lane queue.Lane, err error) {
	r := fieldReader{rest: key[len(queueTimers):]}
	due, lane = r.keyTime(), r.lane()
	return due, lane, r.err
}

func (r *fieldReader) lane() queue.Lane {
	return queue.Lane{Tenant: r.text(), Class: queue.Class(^r.fixed(1)[0]), Destination: r.text()}
}

func (r *fieldReader) keyTime() int64 { return int64(binary.BigEndian.Uint64(r.fixed(8))) }
