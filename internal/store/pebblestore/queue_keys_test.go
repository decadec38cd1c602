package pebblestore

import "testing"

func FuzzQueueKeys(f *testing.F) {
	f.Add(job{due: 1, claimKey: claimKey{"id", "example.com"}}.key()[len(queueJobs):])
	f.Fuzz(func(t *testing.T, rest []byte) {
		j, err := parseJobKey(append([]byte(queueJobs), rest...))
		if err != nil {
			return
		}
		again, err := parseJobKey(j.key())
		due, lane, timerErr := parseTimerKey(j.timerKey())
		if again != j || due != j.due || lane != j.lane || err != nil || timerErr != nil {
			t.Fatalf("%+v came back as %+v (%v), and its timer as %d %+v (%v)", j, again, err, due, lane, timerErr)
		}
	})
}
