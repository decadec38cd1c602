package pgstore

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"time"
)

// reportLifetime is how long a node that has fallen silent keeps its shares.
const reportLifetime = 4 * time.Second

// Shaping lets nodes divide each destination's rate and connections, and respect
// each other's pauses, for one statement a second whatever the traffic.
type Shaping struct {
	db   *DB
	node string
}

// Activity is what one node is doing about a destination.
type Activity struct {
	// Busy says that it is delivering there, or has mail that waits for a turn.
	Busy bool
	// Pause is what is left of a pause that this node began itself, and Reason why.
	Pause  time.Duration
	Reason string
}

// Share is what the other nodes are doing about a destination. The zero Share is
// that of a node which has the destination to itself.
type Share struct {
	// Others are busy with it, and Ahead of them come before this node in a fixed order.
	Others, Ahead int
	// Pause is what is left of their longest pause, and Reason why.
	Pause  time.Duration
	Reason string
}

// Connections returns this node's part of a limit. The parts of the busy nodes add up
// to the limit, so with more nodes than connections some get none.
func (s Share) Connections(limit int) int { return (limit + s.Others - s.Ahead) / (s.Others + 1) }

// Interval returns the time between this node's messages, given that between the
// cluster's. Only nodes that get a connection share the rate.
func (s Share) Interval(interval time.Duration, connections int) time.Duration {
	return interval * time.Duration(max(1, min(s.Others+1, connections)))
}

// reportedActivity is an element of a row of shaping.
type reportedActivity struct {
	Destination []byte        `json:"destination"`
	Busy        bool          `json:"busy,omitempty"`
	Pause       time.Duration `json:"pause_ns,omitempty"`
	Reason      string        `json:"reason,omitempty"`
}

// Shaping returns this node's view of the cluster's shaping.
func (db *DB) Shaping() *Shaping { return db.shaping }

func openShaping(db *DB) *Shaping {
	db.every(time.Minute, "forgetting silent nodes", func(ctx context.Context) error {
		return db.removeRows(ctx, "shaping", `reported < now() - $1::interval`, reportLifetime)
	})
	return &Shaping{db, rand.Text()}
}

// Exchange replaces this node's report, and returns a Share for each destination that
// another node has reported. It is to be called about once a second.
func (s *Shaping) Exchange(ctx context.Context, own map[string]Activity) (map[string]Share, error) {
	activities := make([]reportedActivity, 0, len(own))
	for destination, a := range own {
		activities = append(activities, reportedActivity{[]byte(destination), a.Busy, a.Pause, a.Reason})
	}
	report, err := json.Marshal(activities)
	if err != nil {
		return nil, err
	}
	shares := map[string]Share{}
	var ahead bool
	var age time.Duration
	var theirs record
	err = s.db.query(ctx, quickly, `
		WITH own AS (INSERT INTO shaping VALUES ($1, now(), $2) ON CONFLICT (node) DO UPDATE SET reported = now(), report = $2)
		SELECT node < $1, now() - reported, report FROM shaping WHERE node <> $1 AND reported > now() - $3::interval`,
		[]any{s.node, report, reportLifetime}, []any{&ahead, &age, &theirs.value}, func() error {
			var activities []reportedActivity
			err := theirs.decode(&activities)
			for _, a := range activities {
				shares[string(a.Destination)] = shares[string(a.Destination)].with(a, ahead, max(age, 0))
			}
			return err
		})
	if err != nil {
		return nil, err
	}
	return shares, nil
}

func (s Share) with(a reportedActivity, ahead bool, age time.Duration) Share {
	if a.Busy {
		if s.Others++; ahead {
			s.Ahead++
		}
	}
	if left := a.Pause - age; left > s.Pause {
		s.Pause, s.Reason = left, a.Reason
	}
	return s
}
