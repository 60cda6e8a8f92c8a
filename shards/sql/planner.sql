-- What the planner's steps call.

-- Adds up the shards' partial sums and keeps their type, which sum(bigint) would widen.
CREATE AGGREGATE kintsugi.total(bigint) (sfunc = pg_catalog.int8pl, stype = bigint);
CREATE AGGREGATE kintsugi.total(numeric) (sfunc = pg_catalog.numeric_add, stype = numeric);
CREATE AGGREGATE kintsugi.total(real) (sfunc = pg_catalog.float4pl, stype = real);
CREATE AGGREGATE kintsugi.total(double precision) (sfunc = pg_catalog.float8pl, stype = double precision);
CREATE AGGREGATE kintsugi.total(interval) (sfunc = pg_catalog.interval_pl, stype = interval);
CREATE AGGREGATE kintsugi.total(money) (sfunc = pg_catalog.cash_pl, stype = money);

-- The next value of an identity column, which takes a privilege on the table and none on the sequence.
CREATE FUNCTION kintsugi.next_identity(sequence regclass) RETURNS bigint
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

GRANT EXECUTE ON FUNCTION kintsugi.next_identity(regclass), kintsugi.total(bigint), kintsugi.total(numeric), kintsugi.total(real),
  kintsugi.total(double precision), kintsugi.total(interval), kintsugi.total(money) TO PUBLIC;
