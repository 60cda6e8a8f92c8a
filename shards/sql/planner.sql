-- What the planner's steps call.

-- Adds up the shards' partial sums and keeps their type, which sum(bigint) would widen.
CREATE OR REPLACE AGGREGATE kintsugi.total(bigint) (sfunc = pg_catalog.int8pl, stype = bigint);
CREATE OR REPLACE AGGREGATE kintsugi.total(numeric) (sfunc = pg_catalog.numeric_add, stype = numeric);
CREATE OR REPLACE AGGREGATE kintsugi.total(real) (sfunc = pg_catalog.float4pl, stype = real);
CREATE OR REPLACE AGGREGATE kintsugi.total(double precision) (sfunc = pg_catalog.float8pl, stype = double precision);
CREATE OR REPLACE AGGREGATE kintsugi.total(interval) (sfunc = pg_catalog.interval_pl, stype = interval);
CREATE OR REPLACE AGGREGATE kintsugi.total(money) (sfunc = pg_catalog.cash_pl, stype = money);

-- The next value of an identity column, which takes a privilege on the table and none on the sequence.
CREATE OR REPLACE FUNCTION kintsugi.next_identity(sequence regclass) RETURNS bigint
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
  IF NOT EXISTS (
    SELECT FROM pg_depend
    WHERE classid = 'pg_class'::regclass AND objid = sequence AND deptype = 'i'
      AND has_any_column_privilege(coalesce(nullif(current_setting('role'), 'none'), session_user), refobjid, 'INSERT, UPDATE')
  ) THEN
    RAISE insufficient_privilege USING MESSAGE = format('permission denied for sequence %s', sequence);
  END IF;
  RETURN nextval(sequence);
END $$;

-- A value as SQL that means the same under any settings.
CREATE OR REPLACE FUNCTION kintsugi.constant(value anyelement) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp SET datestyle = 'ISO' SET intervalstyle = 'iso_8601'
SET extra_float_digits = 3
AS $$ SELECT format('(%L::%s)', value, format_type(pg_typeof(value), -1)) $$;

-- Opens a cursor on the query in the setting kintsugi.step. Being stable, it does so under its caller's snapshot.
-- It runs as the client, and the query's names follow the client's search path.
CREATE OR REPLACE FUNCTION kintsugi.open_step(rows refcursor) RETURNS void
LANGUAGE plpgsql STABLE SET cursor_tuple_fraction = 1 AS $$
BEGIN
  OPEN rows NO SCROLL FOR EXECUTE pg_catalog.current_setting('kintsugi.step');
  PERFORM pg_catalog.set_config('kintsugi.step', '', true);
END $$;

-- What clients see as the ctid of a sharded table's row. Shards have the same ctids, so this one holds the partition
-- too. A page has fewer than 512 rows, and the cast fails past 8,192 partitions or 512 GB of one table on a shard.
CREATE OR REPLACE FUNCTION kintsugi.row_id(place tid, partition integer) RETURNS tid
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ('(' || (place::text::point)[0]::bigint * 64 + partition % 64 || ','
  || (place::text::point)[1]::integer + 512 * (partition / 64) || ')')::tid;

-- set_config for a name that is computed. PostgreSQL lists no custom settings, so this does, until the transaction ends.
CREATE OR REPLACE FUNCTION kintsugi.set_config(name text, value text, is_local boolean) RETURNS text
LANGUAGE sql
BEGIN ATOMIC
  SELECT pg_catalog.set_config('kintsugi.set_names',
    pg_catalog.concat(pg_catalog.current_setting('kintsugi.set_names', true), ' ', pg_catalog.lower(name)), true);
  SELECT pg_catalog.set_config(name, value, is_local);
END;
