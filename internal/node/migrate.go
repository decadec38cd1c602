package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"relayd/internal/datadir"
	"relayd/internal/store/pebblestore"
	"relayd/internal/tenant"
)

// migrationMark is a file that says that part of the local store is in a cluster.
// Nothing but a migration may use the store then, or mail would go out twice.
func migrationMark(dir datadir.Dir) string { return filepath.Join(dir.Store(), "MIGRATING") }

func checkNotMigrating(dir datadir.Dir) error {
	if _, err := os.Stat(migrationMark(dir)); err == nil {
		return fmt.Errorf("the move of %s into a cluster has not finished; run `relayd migrate` again", dir.Store())
	}
	return nil
}

// checkNothingStranded refuses a cluster to a node whose own store has mail or tenants.
func (n *Node) checkNothingStranded(ctx context.Context) (err error) {
	if exists, err := pebblestore.Exists(n.dir.Store()); !exists {
		return err
	}
	local, err := pebblestore.Open(n.dir.Store(), pebblestore.Options{Logger: n.Log})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, local.Close()) }()
	totals, totalsErr := local.Queue().Totals(ctx)
	records, _, tenantsErr := local.Tenants().Changes(ctx, 0)
	if err := errors.Join(checkNotMigrating(n.dir), totalsErr, tenantsErr); err != nil {
		return err
	}
	tenants := slices.DeleteFunc(records.Tenants, func(t tenant.Tenant) bool { return t.Removed })
	if totals.Messages() > 0 || len(tenants) > 0 {
		return fmt.Errorf("%s holds what the cluster would never see (messages: %d, tenants: %d); run `relayd migrate` to move it there",
			n.dir.Store(), totals.Messages(), len(tenants))
	}
	n.Log.Warn("the local store's tokens, reputation and traces are not in the cluster; stop this node and run `relayd migrate`, or remove the folder",
		"folder", n.dir.Store())
	return nil
}
