-- Keeping the superuser's rights away from code that other roles wrote.
--
-- PostgreSQL runs a table's index expressions, checks, generated columns and domains as whoever uses the table, and
-- some of them just to plan a read. SET ROLE is no defence, as the code can undo it. So such a statement is confined:
-- it runs inside the REFRESH of a throw-away materialized view that belongs to the table's owner. There PostgreSQL
-- allows no change of role, temporary table, prepared statement, held cursor or deferred trigger, and undoes every
-- setting afterwards. A statement that is confined, or runs under kintsugi.path_for, must qualify all its names.

-- A type whose values are read without running any SQL.
create or replace function kintsugi.is_plain_type(type_id oid) returns boolean language sql stable
return type_id < 16384 or exists (
    select from pg_type t left join pg_type element on element.typarray = t.oid
    where t.oid = type_id and coalesce(element.typtype, t.typtype) in ('b', 'e'));

-- Whether reading or writing a table's own rows can run anything but immutable functions in C.
create or replace function kintsugi.runs_owners_code(target oid) returns boolean language plpgsql stable
set search_path = pg_catalog, pg_temp as $$
begin
    return exists (
        with tables (id) as (select target union select relid from pg_partition_ancestors(target)),
        parts (class, id, tree) as (
            select 'pg_class'::regclass, id, null from tables
            union all select tableoid, null, partexprs::text from pg_partitioned_table
                where partrelid in (select id from tables)
            union all select 'pg_class'::regclass, indexrelid, concat(indexprs, indpred) from pg_index
                where indrelid = target
            union all select tableoid, oid, conbin::text from pg_constraint
                where conrelid = target and contype in ('c', 'x')
            union all select tableoid, oid, stxexprs::text from pg_statistic_ext where stxrelid = target
            union all select d.tableoid, d.oid, adbin::text from pg_attrdef d
                join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = target and attgenerated <> '')
        select from parts, regexp_matches(tree, 'funcid ([0-9]+)', 'g') called
        join pg_proc f on f.oid = called[1]::oid join pg_language l on l.oid = f.prolang
        where f.provolatile <> 'i' or f.oid >= 16384 and l.lanname not in ('c', 'internal')
        union all
        select from parts join pg_depend on (classid, objid) = (class, id)
        where case refclassid
            when 'pg_type'::regclass then not kintsugi.is_plain_type(refobjid)
            -- The planner may put its commutator or negator in an operator's place.
            when 'pg_operator'::regclass then exists (
                select from pg_operator o join pg_authid a on a.oid = oprowner where o.oid = refobjid and not rolsuper)
            end
        union all select from pg_trigger where tgrelid = target and tgenabled in ('A', 'R')
            and not (tgisinternal and strpos(tgname, 'kintsugi_') > 0)
        union all select from pg_rewrite where ev_class = target and ev_enabled in ('A', 'R'));
end $$;

-- A search path for a table's rows. A function in an index may name another without its schema, as its author's
-- path allowed. It leaves out an unrelated schema in which a third role could plant a function of that name.
create or replace function kintsugi.path_for(target oid) returns text language sql stable
set search_path = pg_catalog, pg_temp as $$
    with trusted (role) as (
        select oid from pg_authid where rolsuper union select relowner from pg_class where oid = target),
    related (namespace) as (
        select relnamespace from pg_class where oid = target
        union
        select pronamespace from pg_depend part
        join pg_depend d on (d.classid, d.objid, d.refclassid) = (part.classid, part.objid, 'pg_proc'::regclass)
        join pg_proc f on f.oid = d.refobjid
        where (part.refclassid, part.refobjid) = ('pg_class'::regclass, target) and part.deptype in ('a', 'i'))
    select concat_ws(', ', 'pg_catalog, public', string_agg(quote_ident(nspname), ', ' order by nspname), 'pg_temp')
    from pg_namespace
    where nspname !~ '^pg_' and nspname not in ('public', 'information_schema', 'kintsugi')
        and (oid in (select namespace from related) or nspowner in (select role from trusted) and not exists (
            select from aclexplode(nspacl) where privilege_type = 'CREATE' and grantee not in (select role from trusted)))
$$;

-- Changes with whatever could give a table more code.
create or replace function kintsugi.catalog_fingerprint() returns numeric language sql
return (select sum(kintsugi.write_count(catalog))
    from unnest('{pg_class, pg_attribute, pg_depend, pg_proc, pg_type, pg_trigger, pg_rewrite}'::regclass[]) catalog);

-- Runs a statement under a search path, with the caller's rights. By `kind` it gives the `count` of rows, the first
-- `value`, the name of a `cursor`, or nothing for a `change` of the schema, which alone may write to the catalog.
-- It names nothing without its schema, as the statement can change the path again.
create or replace function kintsugi.run_under(path text, kind text, statement text) returns text language plpgsql as $$
declare
    before pg_catalog.numeric := kintsugi.catalog_fingerprint();
    previous pg_catalog.text := pg_catalog.current_setting('search_path');
    source pg_catalog.refcursor;
    total pg_catalog.int8;
    answer pg_catalog.text;
begin
    perform pg_catalog.set_config('search_path', path, true);
    if kind operator(pg_catalog.=) 'cursor' then
        open source no scroll for execute statement;
        answer := source;
    elsif kind operator(pg_catalog.=) 'value' then
        execute statement into answer;
    else
        execute statement;
        get diagnostics total = row_count;
        answer := total;
    end if;
    perform pg_catalog.set_config('search_path', previous, true);
    if kind operator(pg_catalog.<>) 'change' and before operator(pg_catalog.<>) kintsugi.catalog_fingerprint() then
        raise feature_not_supported using message = 'a function of a table cannot change the schema';
    end if;
    return answer;
end $$;

-- Makes the view that confines one call of kintsugi.run_under. The caller refreshes it and calls close_cell.
create or replace function kintsugi.open_cell(role oid, path text, kind text, statement text) returns regclass
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    name text := format('kintsugi.%I', 'cell_' || gen_random_uuid());
begin
    -- In a setting, a long statement is not written to the catalog. A short result needs no TOAST table.
    perform set_config('kintsugi.confined', statement, true);
    perform kintsugi.run_internal(format('create materialized view %s as select '
        'kintsugi.run_under(%L, %L, current_setting(''kintsugi.confined''))::%s as answer with no data',
        name, path, kind, case kind when 'value' then 'text' else 'name' end));
    -- Unlike ALTER ... OWNER, this writes nothing to the catalogs that all databases share.
    update pg_class set relowner = role, relacl = null where oid = name::regclass;
    return name::regclass;
end $$;

create or replace function kintsugi.close_cell(cell regclass) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform set_config('kintsugi.confined', '', true);
    perform kintsugi.run_internal(format('drop materialized view %s cascade', cell));
end $$;

-- Gives an owner all of its table's rows, even if it has forced row security or lost a privilege, and returns the
-- statements that take them back. No other transaction sees the change.
create or replace function kintsugi.lend_access(target oid) returns text[] language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    class pg_class;
    namespace record;
    undo text[] := '{}';
begin
    select * into class from pg_class where oid = target;
    if class.relforcerowsecurity or exists (select from unnest('{select, insert, update, delete}'::text[]) privilege
        where not has_table_privilege(class.relowner, target, privilege))
    then
        update pg_class set relforcerowsecurity = false, relacl = null where oid = target;
        undo := undo || format('update pg_class set relforcerowsecurity = %L, relacl = %L where oid = %s',
            class.relforcerowsecurity, class.relacl, target);
    end if;
    for namespace in select oid, nspacl, nspowner from pg_namespace
        where (oid = class.relnamespace or oid in (
                select typnamespace from pg_attribute join pg_type t on t.oid = atttypid where attrelid = target))
            and not has_schema_privilege(class.relowner, oid, 'usage')
    loop
        update pg_namespace set nspacl = array_append(nspacl, makeaclitem(class.relowner, nspowner, 'usage', false))
        where oid = namespace.oid;
        undo := undo || format('update pg_namespace set nspacl = %L where oid = %s', namespace.nspacl, namespace.oid);
    end loop;
    return undo;
end $$;

-- Runs a statement with the rights of a table's owner and no more. `kind` is that of kintsugi.run_under.
create or replace function kintsugi.as_owner(target regclass, kind text, statement text) returns text language plpgsql
set search_path = pg_catalog, pg_temp set session_replication_role = replica set kintsugi.internal = on as $$
declare
    owner oid := (select relowner from pg_class where oid = target);
    cell regclass;
    undo text[];
    answer text;
begin
    if (select rolsuper from pg_authid where oid = owner) then
        return kintsugi.run_under(kintsugi.path_for(target), kind, statement);
    end if;
    undo := kintsugi.lend_access(target);
    cell := kintsugi.open_cell(owner, kintsugi.path_for(target), kind, statement);
    execute format('refresh materialized view %s', cell);
    -- After a change the view may have code of its own. The operator fetches a long answer before the view goes.
    if kind <> 'change' then
        execute format('select answer::text || '''' from %s', cell) into answer;
    end if;
    perform kintsugi.close_cell(cell);
    foreach statement in array undo loop
        execute statement;
    end loop;
    return answer;
end $$;

-- The same, but without that cost for a table that has no code. The statement must bring none itself.
create or replace function kintsugi.use_table(target regclass, kind text, statement text) returns text language sql
return case when kintsugi.runs_owners_code(target) then kintsugi.as_owner(target, kind, statement)
    else kintsugi.run_under('pg_catalog, pg_temp', kind, statement) end;

create or replace function kintsugi.run_on(target regclass, statement text) returns bigint language sql
return kintsugi.use_table(target, 'count', statement)::bigint;

create or replace function kintsugi.ask_on(target regclass, query text) returns text language sql
return kintsugi.use_table(target, 'value', query);

select kintsugi.retire('{has_rows(regclass), run_write(text), lenient_path()}');

-- Whether a table has rows of its own on this shard, which pass a condition on `t`.
create or replace function kintsugi.has_rows(relation regclass, condition text default 'true') returns boolean
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    return case when pg_relation_size(relation) = 0 then false else
        kintsugi.run_on(relation, format('select from only %s t where %s limit 1', relation, condition)) > 0 end;
end $$;
