-- What users see of the cluster. The node puts each view's rows into a setting before a statement reads it.

CREATE OR REPLACE FUNCTION kintsugi.view_rows(name text) RETURNS json LANGUAGE plpgsql STABLE SET search_path = pg_catalog AS $$
DECLARE
    filled text := current_setting('kintsugi.view_' || name, true);
BEGIN
    IF coalesce(filled, '') = '' THEN
        RAISE feature_not_supported USING
            MESSAGE = format('kintsugi.%s cannot be read from here', name), HINT = 'Name it in the statement itself.';
    END IF;
    RETURN filled::json;
END $$;

CREATE OR REPLACE VIEW kintsugi.partitions AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('partitions')) AS (id int, shard text);

CREATE OR REPLACE VIEW kintsugi.shards AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('shards')) AS (
    id int, name text, membership text, state text, is_home bool, partitions int, has_strays bool, node uuid,
    rebuilds int, last_error text, is_external bool, standby text, standby_error text,
    lag_bytes int8, lag_seconds float8);

CREATE OR REPLACE VIEW kintsugi.nodes AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('nodes')) AS (
    id uuid, pid int, started_at timestamptz, address text, is_leader bool, shards text[]);

CREATE OR REPLACE VIEW kintsugi.topology_history AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('topology_history')) AS (
    version int8, published_at timestamptz, reason text, home text, partitions jsonb);

CREATE OR REPLACE VIEW kintsugi.redo_history AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('redo_history')) AS (
    shard text, number int, segment uuid, parent uuid, node uuid, lease int8, redo_rows int8,
    opened_at timestamptz, sealed_at timestamptz, archived_rows int8);

CREATE OR REPLACE VIEW kintsugi.tasks AS
SELECT * FROM json_to_recordset(kintsugi.view_rows('tasks')) AS (
    id int8, kind text, shard text, partitions int[], state text, progress text, error text,
    submitted_at timestamptz, finished_at timestamptz, started_at timestamptz, scope text[], priority int,
    executor uuid, attempts int);

CREATE OR REPLACE VIEW kintsugi.transactions AS
SELECT session, role, to_timestamp(began) AS began_at, phase, shards, node, waiting_for
FROM json_to_recordset(kintsugi.view_rows('transactions')) AS (
    session int, role text, began float8, phase text, shards text[], node uuid, waiting_for text);

CREATE OR REPLACE VIEW kintsugi.tables AS
SELECT n.nspname::text AS schema, c.relname::text AS name,
    CASE p.kind WHEN 's' THEN 'sharded' WHEN 'r' THEN 'reference' ELSE 'plain' END AS placement,
    a.attname::text AS key_column
FROM pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN kintsugi.placements p ON p.relation = c.oid
LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (c.oid, p.key_column)
WHERE c.relkind IN ('r', 'p') AND c.relpersistence <> 't'
    AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'kintsugi', 'kintsugi_ingest')
    AND NOT starts_with(n.nspname, 'kintsugi_dataset_');

GRANT SELECT ON kintsugi.partitions, kintsugi.shards, kintsugi.nodes, kintsugi.topology_history,
    kintsugi.redo_history, kintsugi.tasks, kintsugi.transactions, kintsugi.tables TO PUBLIC;

-- The node computes the key. This gives the call its types, and runs only where the node did not see it.
CREATE OR REPLACE FUNCTION kintsugi.continuation(key text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
    RAISE feature_not_supported USING
        MESSAGE = 'kintsugi.continuation cannot be called from here',
        HINT = 'Put it in the select list of a SELECT with a LIMIT.';
END $$;

GRANT EXECUTE ON FUNCTION kintsugi.view_rows, kintsugi.continuation TO PUBLIC;
