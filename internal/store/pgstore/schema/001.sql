-- Names and text are bytea: strangers choose them, so they may hold NUL or
-- invalid UTF-8, and they must sort by their bytes whatever the locale.

CREATE TABLE queue_messages (
    id       bytea PRIMARY KEY,
    version  bigint NOT NULL DEFAULT 0, -- rises with each change
    body     uuid NOT NULL,
    size     bigint NOT NULL,
    received timestamptz NOT NULL,
    state    text NOT NULL,
    tenant   bytea NOT NULL,
    record   bytea NOT NULL
) WITH (toast_tuple_target = 8160, vacuum_truncate = false);
CREATE INDEX queue_messages_moving ON queue_messages (id) WHERE state IN ('queued', 'deferred');

-- One row for each destination of a message, until the whole message is done.
-- No index names the lease, so taking and renewing one touches none.
CREATE TABLE queue_deliveries (
    id           bytea NOT NULL,
    destination  bytea NOT NULL,
    tenant       bytea NOT NULL,
    lane         bytea NOT NULL,   -- the class (one byte) and the lane's destination
    due          timestamptz,      -- of the job in that lane
    timer        timestamptz,      -- the same, if it lay ahead when it was written
    notice       timestamptz,      -- when a warning or the expiry is due
    waiting      timestamptz,      -- since when; null once its recipients are done
    last_attempt timestamptz,
    reply        bytea NOT NULL,
    fence        bigint NOT NULL DEFAULT date_part('epoch', now()) * 1e6,
    leased_until timestamptz,
    PRIMARY KEY (id, destination)
) WITH (fillfactor = 50, vacuum_truncate = false);
CREATE INDEX queue_deliveries_lanes ON queue_deliveries (tenant, lane, due) WHERE due IS NOT NULL;
CREATE INDEX queue_deliveries_notices ON queue_deliveries (tenant, notice) WHERE notice IS NOT NULL;
CREATE INDEX queue_deliveries_timers ON queue_deliveries (timer) WHERE timer IS NOT NULL;

-- A chunk fills a page, which costs a quarter of the rows that TOAST would make.
CREATE TABLE queue_chunks (
    body     uuid NOT NULL,
    number   integer NOT NULL,
    checksum integer NOT NULL, -- CRC-32
    data     bytea NOT NULL,
    PRIMARY KEY (body, number)
) WITH (vacuum_truncate = false);
ALTER TABLE queue_chunks ALTER data SET STORAGE PLAIN;

-- Long bodies that have no message yet.
CREATE TABLE queue_uploads (
    body    uuid PRIMARY KEY,
    chunks  integer NOT NULL,
    touched timestamptz NOT NULL DEFAULT now()
);

-- A total is the sum of its shards, so that transactions do not queue for one row.
CREATE TABLE queue_counts (
    tenant   bytea NOT NULL,
    state    text NOT NULL,
    shard    integer NOT NULL,
    messages bigint NOT NULL,
    bytes    bigint NOT NULL,
    PRIMARY KEY (tenant, state, shard)
) WITH (fillfactor = 20, vacuum_truncate = false);

CREATE TABLE queue_pauses (tenant bytea PRIMARY KEY);

-- Records that could not be read. Their chunks are kept.
CREATE TABLE queue_set_aside (id bytea NOT NULL, body uuid PRIMARY KEY, record bytea NOT NULL);

CREATE TABLE trace_blocks (
    hour   integer NOT NULL,
    block  bigint GENERATED ALWAYS AS IDENTITY,
    events bytea NOT NULL,
    PRIMARY KEY (hour, block)
);
ALTER TABLE trace_blocks ALTER events SET STORAGE EXTERNAL;

CREATE TABLE trace_index (
    hash  bigint NOT NULL,
    block bigint NOT NULL,
    hour  integer NOT NULL,
    PRIMARY KEY (hour, hash, block)
);

-- What each node said last. It is said again within a second, so it needs no log.
CREATE UNLOGGED TABLE shaping (node text PRIMARY KEY, reported timestamptz NOT NULL, report bytea NOT NULL);

-- What `relayd migrate` has brought. A receipt outlasts the message or the records that it is for.
CREATE TABLE migration_receipts (receipt bytea PRIMARY KEY);

CREATE TABLE api_tokens (
    name   bytea PRIMARY KEY,
    hash   bytea NOT NULL UNIQUE,
    tenant bytea NOT NULL,
    token  bytea NOT NULL
);

-- The rest are records by key, which Prune removes once they have expired.
CREATE TABLE cosignatures (key bytea PRIMARY KEY, value bytea NOT NULL, expires timestamptz);
CREATE INDEX ON cosignatures (expires);
CREATE TABLE replay_counts (LIKE cosignatures INCLUDING ALL);
CREATE TABLE mta_sts (LIKE cosignatures INCLUDING ALL);
CREATE TABLE reputation_tallies (LIKE cosignatures INCLUDING ALL);
CREATE TABLE reputation_reports (LIKE cosignatures INCLUDING ALL);
CREATE TABLE flow_rules (LIKE cosignatures INCLUDING ALL);
CREATE TABLE flow_allowances (LIKE cosignatures INCLUDING ALL);
CREATE TABLE trace_counts (LIKE cosignatures INCLUDING ALL);
CREATE TABLE quotas (LIKE cosignatures INCLUDING ALL);
CREATE TABLE suppressions (LIKE cosignatures INCLUDING ALL);
CREATE TABLE feedback_copies (LIKE cosignatures INCLUDING ALL, tenant bytea NOT NULL);

CREATE TABLE tenant_generation (generation bigint NOT NULL);
INSERT INTO tenant_generation VALUES (0);

-- Tenants, users and domains, each encrypted whole.
CREATE TABLE tenant_records (key bytea PRIMARY KEY, generation bigint NOT NULL, sealed bytea NOT NULL);
CREATE INDEX ON tenant_records (generation);

CREATE TABLE webhook_calls (
    tenant   bytea NOT NULL,
    id       bytea NOT NULL,
    body     bytea NOT NULL,
    due      timestamptz NOT NULL,
    expires  timestamptz NOT NULL,
    attempts integer NOT NULL,
    PRIMARY KEY (id, tenant)
);
-- The condition keeps look-ups by id from choosing this index.
CREATE INDEX ON webhook_calls (tenant, due) WHERE due IS NOT NULL;

-- Sharded as queue_counts is.
CREATE TABLE webhook_counts (
    tenant bytea NOT NULL,
    shard  integer NOT NULL,
    calls  bigint NOT NULL,
    PRIMARY KEY (tenant, shard)
) WITH (fillfactor = 20);
