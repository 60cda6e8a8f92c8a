-- What the planner knows of the schema, as the JSON that planner/src/catalog/rows.rs reads.
--
-- A schema change reads only what it touched, so every query here goes by an index from the OIDs that it is given.

-- The built-in functions that an expression calls, of which pg_depend has no record.
create or replace function kintsugi.builtins_in(expression text) returns setof name language sql stable
set search_path = pg_catalog, pg_temp as $$
    select p.proname from regexp_matches(expression, ':funcid ([0-9]+)', 'g') m join pg_proc p on p.oid = m[1]::oid
    where p.oid < 16384
$$;

create or replace function kintsugi.settings_of_policies(relation oid) returns text[] language plpgsql stable as $$
begin
    return array(select lower(m[1]) from pg_policy, regexp_matches(
            concat(pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)), 'current_setting[(]''([^'']+)', 'g') m
        where polrelid = relation);
end $$;

-- The domain that lies directly on the base type of this one.
create or replace function kintsugi.innermost_domain(domain oid) returns oid language plpgsql stable as $$
begin
    return coalesce((select kintsugi.innermost_domain(b.oid) from pg_type d join pg_type b on b.oid = d.typbasetype
        where d.oid = domain and b.typtype = 'd' and b.oid >= 16384), domain);
end $$;

create or replace function kintsugi.column_names(relation oid, numbers int2[]) returns name[] language plpgsql stable as $$
begin
    return array(select (select attname from pg_attribute where (attrelid, attnum) = (relation, number))
        from unnest(numbers) number);
end $$;

create or replace function kintsugi.is_in_catalog(object oid, schema name) returns boolean language sql immutable
return object >= 16384 and not starts_with(schema, 'pg_') and schema <> 'information_schema';

-- This and the next return a set of one row, so that PostgreSQL plans them as a part of their caller's query.
create or replace function kintsugi.catalog_columns(relation oid) returns setof json language sql stable as $$
    select json_agg(json_build_object(
        'number', a.attnum, 'name', a.attname, 'type_oid', a.atttypid::int8,
        'type_name', format_type(a.atttypid, a.atttypmod), 'bare_type_name', format_type(b.oid, -1),
        'base_type_oid', b.oid::int8, 'is_enum', b.typtype = 'e', 'not_null', a.attnotnull,
        'generated', a.attgenerated <> '', 'identity', a.attidentity <> '', 'always_identity', a.attidentity = 'a',
        'max_chars', case when b.oid in (1042, 1043) then nullif(coalesce(m.typtypmod, a.atttypmod), -1) - 4 end,
        'own_collation', a.attcollation not in (0, 100),
        'bytewise', case a.attcollation
            when 100 then (select datcollate ~* '^(c|posix|c[.]utf-?8)$' and datlocprovider = 'c'
                from pg_database where datname = current_database())
            else a.attcollation in (0, 950, 951) end,
        'deterministic', a.attcollation in (0, 100)
            or (select collisdeterministic from pg_collation where oid = a.attcollation),
        'default', case
            when a.attidentity <> '' then format('nextval(%L::regclass)', s.names[1])
            when a.attgenerated = '' then pg_get_expr(coalesce(d.adbin, t.typdefaultbin), 0) end,
        'sequences', coalesce(s.names, '{}')) order by a.attnum)
    from pg_attribute a
    join pg_type t on t.oid = a.atttypid
    left join pg_type m on m.oid = case when t.typtype = 'd' and t.oid >= 16384 then kintsugi.innermost_domain(t.oid) end
    join pg_type b on b.oid = coalesce(m.typbasetype, t.oid)
    left join pg_attrdef d on (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
    left join lateral (select case when d.oid is not null or a.attidentity <> '' then array(
        select format('"%s"."%s"', replace(n.nspname, '"', '""'), replace(c.relname, '"', '""'))
        from (select refobjid from pg_depend
                where (classid, objid, refclassid) = ('pg_attrdef'::regclass, d.oid, 'pg_class'::regclass)
            union all select objid from pg_depend where a.attidentity <> '' and classid = 'pg_class'::regclass
                and (refclassid, refobjid, refobjsubid, deptype) = ('pg_class'::regclass, a.attrelid, a.attnum, 'i')
        ) used (oid) join pg_class c on c.oid = used.oid join pg_namespace n on n.oid = c.relnamespace
        where c.relkind = 'S' order by 1) end offset 0) s (names) on true
    where a.attrelid = relation and a.attnum > 0 and not a.attisdropped
$$;

-- The routines, relations and types that a relation's parts depend on. A part is a policy, a check, or another that
-- PostgreSQL may evaluate for a read.
create or replace function kintsugi.catalog_uses(relation oid) returns setof json language sql stable as $$
    select json_agg(json_build_object('part', part, 'class', class::regclass, 'object', object::int8))
    from (select distinct p.part, d.refclassid, d.refobjid
        from (select 'policy', tableoid, oid from pg_policy where polrelid = relation
            union all select 'check', tableoid, oid from pg_constraint where conrelid = relation and contype = 'c'
            union all select 'other', tableoid, oid from pg_rewrite where ev_class = relation and ev_type = '1'
            union all select 'other', tableoid, oid from pg_statistic_ext where stxrelid = relation
            union all select 'other', 'pg_class'::regclass, indexrelid from pg_index where indrelid = relation
            -- From PostgreSQL 18 on, a generated column may be computed when it is read.
            union all select 'other', e.tableoid, e.oid from pg_attrdef e where adrelid = relation
                and (select attgenerated = 'v' from pg_attribute where (attrelid, attnum) = (adrelid, adnum))
            union all select 'other', 'pg_class'::regclass, relation
        ) p (part, class, oid), lateral (select * from pg_depend where (classid, objid) = (p.class, p.oid) offset 0) d
        where d.refclassid in ('pg_proc'::regclass, 'pg_class'::regclass, 'pg_type'::regclass)
            and (d.refclassid, d.refobjid) <> ('pg_class'::regclass, relation)
        order by 1, 2, 3) uses (part, class, object)
$$;

create or replace function kintsugi.catalog_relations(wanted oid[]) returns json language plpgsql stable as $$
begin
    return (select json_agg(json_build_object(
        'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'kind', c.relkind, 'rows', c.reltuples,
        'row_security', c.relrowsecurity, 'placed', p.kind, 'key_number', p.key_column,
        'columns', case when n.nspname <> 'kintsugi' then (select * from kintsugi.catalog_columns(c.oid)) end,
        'invoker', c.reloptions::text ~ 'security_invoker=(t|on|y|1)', 'checked', c.reloptions::text ~ 'check_option',
        'definition', case when c.relkind in ('v', 'm') and n.nspname <> 'kintsugi' then pg_get_viewdef(c.oid) end,
        'primary_key', (select conkey from pg_constraint where conrelid = c.oid and contype = 'p'),
        'foreign_keys', array(select array[oid::int8, confrelid::int8] from pg_constraint
            where conrelid = c.oid and contype = 'f' order by oid),
        'referrers', array(select json_build_object('constraint', k.oid::int8, 'table', k.conrelid::int8,
                'columns', kintsugi.column_names(k.conrelid, k.conkey), 'targets', kintsugi.column_names(c.oid, k.confkey),
                'on_delete', k.confdeltype, 'on_update', k.confupdtype)
            from pg_constraint k where k.confrelid = c.oid and k.oid = any (array(select objid from pg_depend
                where (refclassid, refobjid, classid, deptype) = (c.tableoid, c.oid, 'pg_constraint'::regclass, 'n')))
            order by k.oid),
        'parents', array(select inhparent::int8 from pg_inherits where inhrelid = c.oid order by 1),
        'children', array(select inhrelid::int8 from pg_inherits where inhparent = c.oid order by 1),
        'lookups', array(select array[id, column_number] from kintsugi.lookup_columns where relation = c.oid order by id),
        'has_rules', c.relhasrules and exists (select from pg_rewrite where ev_class = c.oid and ev_type <> '1' offset 0),
        'triggers', array(select json_build_object('name', tgname, 'function', tgfoid::int8, 'bits', tgtype)
            from pg_trigger where tgrelid = c.oid and not tgisinternal and tgenabled in ('O', 'A') order by tgname),
        'defers_code', (select bool_or(not tgisinternal) from pg_trigger
            where tgrelid = c.oid and tgdeferrable and tgname not in ('kintsugi_lookups_kept', 'kintsugi_commands_taken')),
        'uses', case when c.relkind <> 'S' then (select * from kintsugi.catalog_uses(c.oid)) end,
        'policy_settings', case when c.relrowsecurity then kintsugi.settings_of_policies(c.oid) else '{}' end,
        'policy_builtins', array(select kintsugi.builtins_in(polqual::text) from pg_policy where polrelid = c.oid)))
    from pg_class c
    join pg_namespace n on n.oid = c.relnamespace
    left join kintsugi.placements p on p.relation = c.oid
    where c.oid = any (wanted) and c.relkind in ('r', 'p', 'v', 'm', 'f', 'S') and kintsugi.is_in_catalog(c.oid, n.nspname));
end $$;

create or replace function kintsugi.catalog_functions(wanted oid[]) returns json language plpgsql stable as $$
begin
    return (select json_agg(json_build_object(
        'oid', p.oid::int8, 'schema', n.nspname, 'name', p.proname, 'kind', p.prokind,
        'volatility', p.provolatile, 'returns_set', p.proretset, 'settings', coalesce(p.proconfig, '{}'),
        'language', l.lanname, 'first_type', p.proargtypes[0]::int8, 'returns_record', p.prorettype = 'record'::regtype,
        'body', case when n.nspname = 'kintsugi' or l.lanname in ('c', 'internal') then ''
            when p.prosqlbody is null then p.prosrc else pg_get_function_sqlbody(p.oid) end,
        'parts', array(select refobjid::int8 from pg_depend
            where (classid, objid, refclassid) = (p.tableoid, p.oid, p.tableoid) and refobjid <> p.prosupport order by 1)))
    from pg_proc p join pg_namespace n on n.oid = p.pronamespace join pg_language l on l.oid = p.prolang
    where p.oid = any (wanted) and kintsugi.is_in_catalog(p.oid, n.nspname));
end $$;

-- The routines that objects of these classes run, for statements that do not name them. One that takes an argument of the
-- type internal is compiled, and is left out as its volatility is seldom declared.
create or replace function kintsugi.routines_of(classes regclass[]) returns int8[] language plpgsql stable
set enable_seqscan = off as $$
begin
    return array(select refobjid::int8 from pg_depend
        where refclassid = 'pg_proc'::regclass and classid = any (classes)
            and (classid <> 'pg_constraint'::regclass or (select contypid <> 0 from pg_constraint where oid = objid))
            and (select 'internal'::regtype <> all (proargtypes) from pg_proc where oid = refobjid)
        group by 1 order by 1);
end $$;

-- No index tells the users' own types from those of their tables, and a plain scan is the quickest.
create or replace function kintsugi.catalog_others() returns json language plpgsql stable set enable_seqscan = on as $$
begin
    return json_build_object(
        'extensions', array(select oid::int8 from pg_extension order by 1),
        'has_collations', exists (select from pg_type where typcollation not in (0, 100) and oid::int8 >= 16384),
        'operators', array(select json_build_array(oprname, oprcode::oid::int8)
            from pg_operator where oid >= 16384 order by oid),
        'routines_of_types', kintsugi.routines_of('{pg_type, pg_constraint}'),
        'routines_of_operators', kintsugi.routines_of('{pg_cast, pg_operator, pg_amproc}'),
        'implicit_builtins', array(
            select kintsugi.builtins_in(conbin::text) from pg_constraint where contypid >= 16384
            union select proname from pg_proc where oid < 16384 and oid = any (array(
                select oprcode::oid from pg_operator where oid >= 16384
                union all select castfunc from pg_cast where oid >= 16384))
            order by 1),
        'types', array(select typname from pg_type where typrelid = 0 and oid::int8 >= 16384 and (typelem = 0 or typarray <> 0)
            union all select relname from pg_class where relkind = 'c' and oid::int8 >= 16384));
end $$;

create or replace function kintsugi.catalog_builtins() returns json language sql stable as $$
    select json_agg(entry) from (
        select json_build_array(proname, bool_or(prokind = 'a'), bool_or(proretset),
            -- PostgreSQL 18's min and max return a record only when they are given one.
            bool_or(prorettype = 'record'::regtype and prokind <> 'a'), max(provolatile::text))
        from pg_proc
        where oid < 16384 and (prokind = 'a' or proretset or provolatile = 'v' or prorettype = 'record'::regtype)
            and prorettype <> 'internal'::regtype
        group by proname order by proname) b (entry)
$$;

-- The views whose text may be printed otherwise now that the columns of these relations have changed: it may have
-- column aliases, which go by position.
create or replace function kintsugi.views_over(relations oid[]) returns oid[] language plpgsql stable as $$
begin
    -- A function or a column of such a row type hides it from the views that expand it.
    if exists (select from pg_class c join pg_type t on t.oid = c.reltype
        join pg_depend d on d.refclassid = t.tableoid and d.refobjid = any (array[t.oid, t.typarray]) and d.deptype = 'n'
        where c.oid = any (relations))
    then
        return array(select ev_class from pg_rewrite where ev_type = '1' and oid >= 16384);
    end if;
    return array(select ev_class from pg_rewrite where ev_type = '1' and oid = any (array(
        select objid from pg_depend where refclassid = 'pg_class'::regclass and refobjid = any (relations)
            and (classid, deptype) = ('pg_rewrite'::regclass, 'n'))));
end $$;

-- Those of `relations` and `functions` that exist, and the views over `reshaped`. With no arguments, everything.
-- Definitions are printed under fixed settings, so that they mean the same in every session.
create or replace function kintsugi.read_catalog(relations oid[] default null, functions oid[] default null,
    others boolean default true, reshaped oid[] default '{}') returns text language plpgsql stable
set search_path = pg_catalog, pg_temp set datestyle = 'ISO' set intervalstyle = 'postgres' set timezone = 'UTC'
set extra_float_digits = 3 set standard_conforming_strings = on set quote_all_identifiers = off set bytea_output = 'hex'
set lc_monetary = 'C' set plan_cache_mode = force_generic_plan set jit = off set enable_seqscan = off
set enable_bitmapscan = off set enable_indexscan = on set enable_nestloop = on set enable_hashjoin = off
set enable_mergejoin = off as $$
declare
    builtins json;
begin
    if relations is null then
        relations := array(select oid from pg_class where oid >= 16384);
        functions := array(select oid from pg_proc where oid >= 16384);
        builtins := kintsugi.catalog_builtins();
    elsif others then
        -- A range type comes with functions.
        functions := functions || array(select d.objid from pg_range r join pg_depend d
            on d.refclassid = 'pg_type'::regclass and d.refobjid = any (array[r.rngtypid, r.rngmultitypid])
            where r.rngtypid >= 16384 and (d.classid, d.deptype) = ('pg_proc'::regclass, 'i'));
    end if;
    if reshaped <> '{}' then
        relations := relations || kintsugi.views_over(reshaped);
    end if;
    return json_build_object('builtins', builtins,
        'tables', case when relations <> '{}' then kintsugi.catalog_relations(relations) end,
        'functions', case when functions <> '{}' then kintsugi.catalog_functions(functions) end,
        'others', case when others then kintsugi.catalog_others() end);
end $$;
