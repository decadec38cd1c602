package pebblestore

import (
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"relayd/internal/feedback"
	"relayd/internal/feedback/suppression"
	"relayd/internal/feedback/webhook"
	"relayd/internal/store/storetest"
	"relayd/message"
)

func webhooksOn(t *testing.T, db *DB) *Webhooks {
	t.Helper()
	outbox, err := db.Webhooks()
	mustSucceed(t, err)
	return outbox
}

func TestFeedback(t *testing.T)     { storetest.Feedback(t, openMemory(t).Feedback()) }
func TestSuppressions(t *testing.T) { storetest.Suppressions(t, openMemory(t).Suppressions()) }
func TestWebhooks(t *testing.T)     { storetest.Webhooks(t, webhooksOn(t, openMemory(t))) }

func TestOneSyncCarriesTokenEventAndSuppressionThroughAPowerLoss(t *testing.T) {
	ctx, fs, now := t.Context(), vfs.NewCrashableMem(), time.Now()
	db, zoe := openOn(t, fs), message.Address{Local: "zoe", Domain: "b.example"}
	mustSucceed(t, db.Feedback().Save(ctx, feedback.Copy{ID: []byte("id"), Recipient: zoe, Expires: now.Add(time.Hour)}))
	mustSucceed(t, webhooksOn(t, db).Append(ctx, webhook.Call{Tenant: "t", ID: "a", Due: now}, 1))
	mustSucceed(t, db.Suppressions().Put(ctx, suppression.Entry{Tenant: "t", Address: zoe}))

	db = openOn(t, fs.CrashClone(vfs.CrashCloneCfg{}))
	if _, found, err := db.Feedback().Find(ctx, []byte("id")); !found || err != nil {
		t.Errorf("the token: %v, %v", found, err)
	}
	if _, found, err := db.Suppressions().Find(ctx, "t", zoe.Key()); !found || err != nil {
		t.Errorf("the suppression: %v, %v", found, err)
	}
	if calls, err := webhooksOn(t, db).Claim(ctx, "t", now, now.Add(time.Minute), 10); len(calls) != 1 || err != nil {
		t.Errorf("the event: %v, %v", calls, err)
	}
}

func TestDamagedWebhookCallHoldsUpNoOther(t *testing.T) {
	ctx, db, now := t.Context(), openMemory(t), time.Now()
	mustSucceed(t, db.pebble.Set(webhookKey("t", 1, "damaged"), []byte("{"), pebble.NoSync))
	outbox := webhooksOn(t, db)
	mustSucceed(t, outbox.Append(ctx, webhook.Call{Tenant: "t", ID: "sound", Due: now}, 10))
	if calls, err := outbox.Claim(ctx, "t", now, now.Add(time.Minute), 10); len(calls) != 1 || err != nil {
		t.Errorf("claimed %v, %v", calls, err)
	}
	if waiting, _ := outbox.Len(ctx); waiting != 1 {
		t.Errorf("%d calls are counted", waiting)
	}
}
