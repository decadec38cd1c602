package pgstore

import (
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// Each file takes the schema to the version in its name. A released one never changes.
//
//go:embed schema/*.sql
var schemaSteps embed.FS

const schemaVersion = 1

// The lock's number is "relayd" in ASCII. The table has one row, and is the same in every version.
const lockSchema = `
	SELECT pg_advisory_xact_lock(x'72656c617964'::bigint);
	CREATE TABLE IF NOT EXISTS cluster (
		single   boolean PRIMARY KEY DEFAULT true CHECK (single),
		version  integer NOT NULL,
		salt     bytea NOT NULL,
		proof    bytea NOT NULL, -- nothing, encrypted: it tells whether a secret is the cluster's
		identity bytea,          -- encrypted
		probed   timestamptz
	)`

const proofRow = "cluster.proof"

func checkVersion(version int) error {
	if version > schemaVersion {
		return fmt.Errorf("%w: it has schema %d, and this release knows up to %d; upgrade relayd on this node",
			ErrNewerFormat, version, schemaVersion)
	}
	return nil
}

// prepareSchema brings the schema up to date, one node at a time, and opens the vault.
func (db *DB) prepareSchema(ctx context.Context, conn *pgx.Conn, secret []byte) error {
	err := pgx.BeginFunc(ctx, conn, func(pgx.Tx) error {
		version, err := db.join(ctx, conn, secret)
		for ; err == nil && version < schemaVersion; version++ {
			err = upgrade(ctx, conn, version+1)
		}
		return err
	})
	if err != nil {
		return err
	}
	var syncs bool
	if err := conn.QueryRow(ctx, `SELECT current_setting('fsync')::boolean`).Scan(&syncs); err != nil {
		return err
	}
	if !syncs {
		db.log.Warn("the database runs with fsync = off, so a power cut can lose acknowledged mail")
	}
	return replicated(conn)
}

// join founds the cluster, or checks that this node belongs to it.
func (db *DB) join(ctx context.Context, conn *pgx.Conn, secret []byte) (version int, err error) {
	if _, err := conn.Exec(ctx, lockSchema); err != nil {
		return 0, err
	}
	salt, proof := []byte(rand.Text()), []byte(nil)
	err = conn.QueryRow(ctx, `SELECT version, salt, proof FROM cluster`).Scan(&version, &salt, &proof)
	founding := errors.Is(err, pgx.ErrNoRows)
	if err != nil && !founding {
		return 0, err
	}
	if err := checkVersion(version); err != nil {
		return 0, err
	}
	if db.vault, err = newVault(secret, salt); err != nil {
		return 0, err
	}
	if founding {
		_, err := conn.Exec(ctx, `INSERT INTO cluster (version, salt, proof) VALUES (0, $1, $2)`, salt, db.vault.seal(proofRow, nil))
		return 0, err
	}
	if _, err := db.vault.open(proofRow, proof); err != nil {
		return 0, ErrWrongSecret
	}
	return version, nil
}

func upgrade(ctx context.Context, conn *pgx.Conn, version int) error {
	step, err := schemaSteps.ReadFile(fmt.Sprintf("schema/%03d.sql", version))
	if err != nil {
		return err
	}
	if _, err := conn.Exec(ctx, string(step)); err != nil {
		return fmt.Errorf("creating schema %d: %w", version, err)
	}
	_, err = conn.Exec(ctx, `UPDATE cluster SET version = $1`, version)
	return err
}
