-- Definitions are printed under fixed settings, so that they mean the same in every session.
-- An array's elements are evaluated in order: set, read, put back.
SELECT (ARRAY[
  pg_catalog.set_config('search_path', 'pg_catalog', true) || pg_catalog.set_config('datestyle', 'ISO', true)
    || pg_catalog.set_config('intervalstyle', 'postgres', true) || pg_catalog.set_config('extra_float_digits', '3', true)
    || pg_catalog.set_config('standard_conforming_strings', 'on', true),
  (WITH RECURSIVE
  schemas AS (
    SELECT oid, nspname FROM pg_catalog.pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'
  ), relations AS (
    SELECT c.oid, n.nspname, c.relname, c.relkind, c.reltuples, c.relrowsecurity, c.reloptions
    FROM pg_catalog.pg_class c JOIN schemas n ON n.oid = c.relnamespace
    WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
  ), domains (oid, base, typmod) AS (
    SELECT oid, typbasetype, typtypmod FROM pg_catalog.pg_type WHERE typtype = 'd' AND oid >= 16384
    UNION ALL
    SELECT d.oid, t.typbasetype, t.typtypmod FROM domains d JOIN pg_catalog.pg_type t ON t.oid = d.base AND t.typtype = 'd'
  ), database AS (
    SELECT datcollate ~* '^(c|posix|c[.]utf-?8)$' AND datlocprovider = 'c' AS bytewise
    FROM pg_catalog.pg_database WHERE datname = pg_catalog.current_database()
  ), sequences AS (
    SELECT d.classid, d.objid, d.refclassid, d.refobjid, d.refobjsubid, d.deptype,
      pg_catalog.format('"%s"."%s"', replace(s.nspname, '"', '""'), replace(s.relname, '"', '""')) AS name
    FROM relations s JOIN pg_catalog.pg_depend d
      ON d.refclassid = 'pg_catalog.pg_class'::regclass AND d.refobjid = s.oid
      OR d.classid = 'pg_catalog.pg_class'::regclass AND d.objid = s.oid
    WHERE s.relkind = 'S'
  ), columns AS (
    SELECT a.attrelid, json_agg(json_build_object(
      'number', a.attnum, 'name', a.attname, 'type_oid', a.atttypid::int8,
      'type_name', format_type(a.atttypid, a.atttypmod), 'bare_type_name', format_type(b.oid, -1),
      'base_type_oid', b.oid::int8, 'is_enum', b.typtype = 'e', 'not_null', a.attnotnull,
      'generated', a.attgenerated <> '', 'identity', a.attidentity <> '',
      'max_chars', CASE WHEN b.oid IN (1042, 1043) THEN nullif(coalesce(m.typmod, a.atttypmod), -1) - 4 END,
      'bytewise', CASE a.attcollation WHEN 100 THEN (SELECT bytewise FROM database) ELSE a.attcollation IN (0, 950, 951) END,
      'deterministic', a.attcollation NOT IN (SELECT oid FROM pg_catalog.pg_collation WHERE NOT collisdeterministic),
      'default', CASE
        WHEN a.attidentity <> '' THEN pg_catalog.format('nextval(%L::regclass)', i.name)
        WHEN a.attgenerated = '' THEN pg_get_expr(coalesce(d.adbin, t.typdefaultbin), 0) END,
      'sequences', CASE WHEN i.name IS NULL THEN coalesce(s.names, '{}') ELSE ARRAY[i.name] END
    ) ORDER BY a.attnum) AS list
    FROM relations r
    JOIN pg_catalog.pg_attribute a ON a.attrelid = r.oid AND a.attnum > 0 AND NOT a.attisdropped
    JOIN pg_catalog.pg_type t ON t.oid = a.atttypid
    LEFT JOIN (SELECT * FROM domains WHERE base NOT IN (SELECT oid FROM domains)) m ON m.oid = t.oid
    JOIN pg_catalog.pg_type b ON b.oid = coalesce(m.base, t.oid)
    LEFT JOIN pg_catalog.pg_attrdef d ON d.adrelid = a.attrelid AND d.adnum = a.attnum
    LEFT JOIN (SELECT objid, array_agg(name) AS names FROM sequences
               WHERE classid = 'pg_catalog.pg_attrdef'::regclass GROUP BY 1) s ON s.objid = d.oid
    LEFT JOIN sequences i ON i.deptype = 'i' AND i.refobjid = a.attrelid AND i.refobjsubid = a.attnum
    WHERE r.nspname <> 'kintsugi'
    GROUP BY 1
  ), attached (relation, is_policy, classid, objid) AS (
    SELECT polrelid, true, tableoid, oid FROM pg_catalog.pg_policy
    UNION ALL SELECT conrelid, false, tableoid, oid FROM pg_catalog.pg_constraint WHERE contype = 'c' AND conrelid <> 0
  )
  SELECT json_build_object(
    'has_deferrable', EXISTS (SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable AND tgname <> 'kintsugi_lookups_kept'),
    'has_deferred_code', EXISTS (
      SELECT FROM pg_catalog.pg_trigger WHERE tgdeferrable AND NOT tgisinternal AND tgname <> 'kintsugi_lookups_kept'),
    'has_collations', EXISTS (SELECT FROM pg_catalog.pg_type WHERE oid >= 16384 AND typcollation NOT IN (0, 100))
      OR EXISTS (SELECT FROM pg_catalog.pg_attribute a JOIN relations r ON r.oid = a.attrelid
                 WHERE r.nspname <> 'kintsugi' AND a.attcollation NOT IN (0, 100)),
    'tables', ARRAY(
      SELECT json_build_object(
        'oid', r.oid::int8, 'schema', r.nspname, 'name', r.relname, 'kind', r.relkind, 'rows', r.reltuples,
        'row_security', r.relrowsecurity, 'placed', p.kind, 'key_number', p.key_column, 'columns', coalesce(c.list, '[]'),
        'invoker', coalesce(r.reloptions::text ~ 'security_invoker=(t|on|y|1)', false),
        'checked', coalesce(r.reloptions::text ~ 'check_option', false),
        'definition', CASE WHEN r.relkind IN ('v', 'm') AND r.nspname <> 'kintsugi' THEN pg_get_viewdef(r.oid) END)
      FROM relations r LEFT JOIN kintsugi.placements p ON p.relation = r.oid LEFT JOIN columns c ON c.attrelid = r.oid),
    'constraints', ARRAY(
      SELECT json_build_object('table', conrelid::int8, 'kind', contype, 'columns', conkey, 'parent', confrelid::int8,
        'parent_columns', confkey, 'on_delete', confdeltype, 'on_update', confupdtype)
      FROM pg_catalog.pg_constraint WHERE conrelid >= 16384 AND contype IN ('p', 'f')),
    'lookups', ARRAY(SELECT ARRAY[id, relation::int8, column_number] FROM kintsugi.lookup_columns),
    'inheritance', ARRAY(SELECT ARRAY[inhparent::int8, inhrelid::int8] FROM pg_catalog.pg_inherits),
    'rules', ARRAY(SELECT ev_class::int8 FROM pg_catalog.pg_rewrite WHERE oid >= 16384 AND rulename <> '_RETURN'),
    'triggers', ARRAY(
      SELECT json_build_object('table', tgrelid::int8, 'name', tgname, 'function', tgfoid::int8, 'bits', tgtype)
      FROM pg_catalog.pg_trigger WHERE NOT tgisinternal AND tgenabled IN ('O', 'A')),
    'uses', ARRAY(
      SELECT json_build_object('table', a.relation::int8, 'is_policy', a.is_policy, 'object', d.refobjid::int8,
        'is_function', d.refclassid = 'pg_catalog.pg_proc'::regclass)
      FROM attached a JOIN pg_catalog.pg_depend d ON d.classid = a.classid AND d.objid = a.objid
      WHERE d.refclassid IN ('pg_catalog.pg_proc'::regclass, 'pg_catalog.pg_class'::regclass) AND d.refobjid <> a.relation),
    'functions', ARRAY(
      SELECT json_build_object('oid', p.oid::int8, 'schema', n.nspname, 'name', p.proname, 'kind', p.prokind,
        'volatility', p.provolatile, 'returns_set', p.proretset, 'settings', coalesce(p.proconfig, '{}'),
        'language', l.lanname, 'first_type', p.proargtypes[0]::int8, 'returns_record', p.prorettype = 'record'::regtype,
        'body', CASE WHEN n.nspname = 'kintsugi' OR l.lanname IN ('c', 'internal') THEN ''
                     WHEN p.prosqlbody IS NULL THEN p.prosrc ELSE pg_get_function_sqlbody(p.oid) END,
        'parts', CASE WHEN p.prokind = 'a' THEN (SELECT ARRAY[aggtransfn::oid::int8, aggfinalfn::oid::int8]
                                                 FROM pg_catalog.pg_aggregate WHERE aggfnoid = p.oid) ELSE '{}' END)
      FROM pg_catalog.pg_proc p JOIN schemas n ON n.oid = p.pronamespace JOIN pg_catalog.pg_language l ON l.oid = p.prolang
      WHERE p.oid >= 16384),
    'operators', ARRAY(SELECT json_build_array(oprname, oprcode::oid::int8) FROM pg_catalog.pg_operator WHERE oid >= 16384),
    'builtins', ARRAY(
      SELECT json_build_array(proname, bool_or(prokind = 'a'), bool_or(proretset),
        -- PostgreSQL 18's min and max return a record only when they are given one.
        bool_or(prorettype = 'record'::regtype AND prokind <> 'a'), max(provolatile::text))
      FROM pg_catalog.pg_proc
      WHERE oid < 16384 AND (prokind = 'a' OR proretset OR provolatile = 'v' OR prorettype = 'record'::regtype)
        AND prorettype <> 'internal'::regtype
      GROUP BY proname)
  )::text),
  pg_catalog.set_config('search_path', old.path, true) || pg_catalog.set_config('datestyle', old.dates, true)
    || pg_catalog.set_config('intervalstyle', old.intervals, true) || pg_catalog.set_config('extra_float_digits', old.digits, true)
    || pg_catalog.set_config('standard_conforming_strings', old.strings, true)
])[2]
FROM (
  SELECT pg_catalog.current_setting('search_path'), pg_catalog.current_setting('datestyle'),
    pg_catalog.current_setting('intervalstyle'), pg_catalog.current_setting('extra_float_digits'),
    pg_catalog.current_setting('standard_conforming_strings')
  OFFSET 0
) old (path, dates, intervals, digits, strings)
