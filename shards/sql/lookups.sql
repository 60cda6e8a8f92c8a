-- Lookups: from a column's value to the partition of its row.
--
-- A lookup's entries are a hidden table, sharded by the value, whose primary key keeps the column unique. They are
-- logged and moved like any sharded rows, and as an entry names a partition, moving its row does not change it.
-- This file defines lookups; lookup_entries.sql keeps and reads their entries.

-- `generator` is a generated column's expression at that time.
create table if not exists kintsugi.lookup_columns (
    id bigint primary key,
    relation oid not null,
    column_number int2 not null,
    generator oid,
    unique (relation, column_number)
);
-- False for one that version 2 made. Its images left out the entries, so some may be missing.
alter table kintsugi.lookup_columns add if not exists is_whole boolean not null default false;
grant select on kintsugi.lookup_columns to public;

create sequence if not exists kintsugi.change_numbers;

-- The ids of lookups come from the home shard, which may be another now.
create or replace function kintsugi.continue_change_numbers() returns void language sql as $$
    select setval('kintsugi.change_numbers', max(id)) from kintsugi.lookup_columns
    having max(id) >= (select last_value from kintsugi.change_numbers)
$$;

create or replace view kintsugi.lookup_details as
select l.id, l.relation, l.column_number, l.generator, l.relation::regclass as target, c.relname as table_name,
    v.attname as column_name, k.attname as key_name, 'lookup_entries_' || l.id as entries,
    case v.atttypid when 'uuid'::regtype then 'uuid' when 'text'::regtype then 'text' when 'varchar'::regtype then 'text'
        else 'int8' end as value_type,
    l.is_whole
from kintsugi.lookup_columns l
join pg_class c on c.oid = l.relation
join kintsugi.placements p on p.relation = l.relation
join pg_attribute v on (v.attrelid, v.attnum) = (l.relation, l.column_number) and not v.attisdropped
join pg_attribute k on (k.attrelid, k.attnum) = (l.relation, p.key_column);

create or replace view kintsugi.lookups as
select n.nspname::text as schema, l.table_name::text as name, l.column_name::text as lookup_column
from kintsugi.lookup_details l join pg_class c on c.oid = l.relation join pg_namespace n on n.oid = c.relnamespace;
grant select on kintsugi.lookups to public;

-- The trigger function that notes a table's changes. It names the columns, so that its plans are kept.
create or replace function kintsugi.lookup_trigger_source(l kintsugi.lookup_details) returns text language sql stable
return format($source$
declare
    callers text;
begin
    if tg_op = 'TRUNCATE' then
        get diagnostics callers = pg_context;
        if strpos(callers, chr(10)) > 0 then
            perform kintsugi.refuse('a function cannot truncate a table that has a lookup', 'Send TRUNCATE from the client.');
        end if;
        truncate kintsugi.%4$I;
    elsif tg_op = 'INSERT' then
        perform kintsugi.note_lookup_change(%1$s, 1, array_agg(r.v), array_agg(r.h), array_agg(r.p))
        from (select i.%2$I::text, kintsugi.partition_of(i.%2$I), kintsugi.partition_of(i.%3$I), row_number() over ()
            from inserted i where i.%2$I is not null) r (v, h, p, n)
        group by r.n / 5000;
    else
        if old.%2$I is not null then
            perform kintsugi.note_lookup_change(%1$s, -1, array[old.%2$I::text],
                array[kintsugi.partition_of(old.%2$I)], array[kintsugi.partition_of(old.%3$I)]);
        end if;
        if new.%2$I is not null then
            perform kintsugi.note_lookup_change(%1$s, 1, array[new.%2$I::text],
                array[kintsugi.partition_of(new.%2$I)], array[kintsugi.partition_of(new.%3$I)]);
        end if;
    end if;
    return null;
end$source$, l.id, l.column_name, l.key_name, l.entries);

-- They fire even for a client that has set session_replication_role, but not for replay or a move, which bring the
-- entries themselves.
create or replace function kintsugi.lookup_triggers(l kintsugi.lookup_details) returns table (name text, definition text)
language sql stable as $$
    select format('kintsugi_lookup_%s_%s', l.id, event), format('after %s on %s %s when (%s (%s)) execute function '
        'kintsugi.%I()', event, l.target, level, condition, 'current_setting(''session_replication_role'') <> ''replica'' '
        'or current_setting(''kintsugi.is_client'', true) = ''on''', 'lookup_changed_' || l.id)
    from (values ('insert', 'referencing new table as inserted for each statement', ''),
        ('update', 'for each row', format('(old.%1$I is distinct from new.%1$I or old.%2$I is distinct from new.%2$I) and',
            l.column_name, l.key_name)),
        ('delete', 'for each row', ''), ('truncate', 'for each statement', '')) t (event, level, condition)
$$;

-- Makes each lookup's objects follow the schema, and drops those of one whose table or column is gone.
create or replace function kintsugi.adapt_lookups(scope oid[]) returns void language plpgsql set client_min_messages = warning as $$
declare
    l kintsugi.lookup_details;
    t record;
    routine text;
    made oid;
begin
    perform kintsugi.remove_lookup(id) from kintsugi.lookup_columns c
    where relation = any (scope) and not exists (select from kintsugi.lookup_details d where d.id = c.id);
    for l in select * from kintsugi.lookup_details where relation = any (scope) order by id loop
        routine := format('kintsugi.%I()', 'lookup_changed_' || l.id);
        if (select prosrc from pg_proc where oid = to_regprocedure(routine))
            is distinct from kintsugi.lookup_trigger_source(l)
        then
            perform kintsugi.run_internal(format('create or replace function %s returns trigger language plpgsql '
                'security definer set search_path = pg_catalog, pg_temp as %L', routine, kintsugi.lookup_trigger_source(l)));
        end if;
        for t in select name, definition from kintsugi.lookup_triggers(l)
            where not exists (select from pg_trigger where (tgrelid, tgname, tgenabled) = (l.relation, name, 'A'))
        loop
            perform kintsugi.run_internal(format('drop trigger if exists %1$I on %2$s; create trigger %1$I %3$s; '
                'alter table %2$s enable always trigger %1$I', t.name, l.target, t.definition));
            made := kintsugi.hide_trigger(l.relation, t.name);
            -- The trigger goes with its column, and stops a change of the column's type.
            update pg_depend set deptype = 'a'
            where (classid, objid) = ('pg_trigger'::regclass, made) and refobjsubid > 0;
        end loop;
    end loop;
end $$;

create or replace function kintsugi.remove_lookup(lookup bigint) returns void language plpgsql
set search_path = pg_catalog, pg_temp set client_min_messages = warning as $$
begin
    delete from kintsugi.lookup_columns where id = lookup;
    perform kintsugi.run_internal(format('alter extension plpgsql drop %1$s; drop %1$s cascade', object))
    from unnest(array[format('function kintsugi.lookup_changed_%s()', lookup), 'table kintsugi.lookup_entries_' || lookup]) object;
end $$;

-- The three statements that the log holds. Row security keeps out even pg_read_all_data.

create or replace function kintsugi.set_lookup(lookup bigint, target regclass, column_name name) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    entries text := 'lookup_entries_' || lookup;
    routine text := format('kintsugi.lookup_changed_%s()', lookup);
begin
    insert into kintsugi.lookup_columns
    select lookup, target, attnum, d.oid from pg_attribute
    left join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum) and attgenerated <> ''
    where (attrelid, attname) = (target, column_name);
    perform kintsugi.run_internal(format('create table kintsugi.%1$I (value %2$s primary key, partition int2 not null); '
        'alter table kintsugi.%1$I enable row level security', l.entries, replace(value_type, 'text', 'text collate "C"')))
    from kintsugi.lookup_details l where id = lookup;
    perform kintsugi.adapt_lookups(array[target::oid]);
    -- Whatever the default privileges say. A role could otherwise put the function on a table of its own.
    perform kintsugi.run_internal(format('revoke all on %1$s from %2$s; alter extension plpgsql add %1$s', object,
        concat_ws(', ', 'public', (select string_agg(distinct grantee::regrole::text, ', ') from aclexplode(privileges)
            where grantee not in (0, owner)))))
    from (select 'function ' || routine, proacl, proowner from pg_proc where oid = routine::regprocedure
        union all select 'table kintsugi.' || entries, relacl, relowner from pg_class
        where oid = ('kintsugi.' || entries)::regclass) made (object, privileges, owner);
end $$;

create or replace function kintsugi.unset_lookup(target regclass, column_name name) returns void language sql
set search_path = pg_catalog, pg_temp as $$
    select kintsugi.remove_lookup(id) from kintsugi.lookup_details l where (l.relation, l.column_name) = ($1, $2)
$$;

create or replace function kintsugi.make_lookup(lookup bigint, target regclass, column_name name) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.unset_lookup(target, column_name);
    perform kintsugi.set_lookup(lookup, target, column_name);
    update kintsugi.lookup_columns set is_whole = true where id = lookup;
end $$;

-- Rows join and leave a family of tables with no trigger firing, and so they do when an expression is replaced.
create or replace function kintsugi.check_lookups(scope oid[]) returns void language plpgsql as $$
declare
    l record;
begin
    if not exists (select from kintsugi.lookup_columns where relation = any (scope)) then
        return;
    end if;
    for l in select d.*, c.relkind, a.attgenerated, a.atttypid, collisdeterministic, e.oid as expression
        from kintsugi.lookup_details d join pg_class c on c.oid = d.relation
        join pg_attribute a on (a.attrelid, a.attnum) = (d.relation, d.column_number)
        left join pg_attrdef e on (e.adrelid, e.adnum) = (d.relation, d.column_number) and a.attgenerated <> ''
        left join pg_collation on pg_collation.oid = a.attcollation where d.relation = any (scope)
    loop
        if l.relkind <> 'r' or exists (select from pg_inherits where l.relation in (inhrelid, inhparent)) then
            perform kintsugi.refuse(format('%s cannot have both a lookup and partitions, children or a parent', l.target),
                'Keep the table by itself, or do without the lookup.');
        elsif l.expression <> l.generator then
            perform kintsugi.refuse(format('cannot change the expression of %I, which has a lookup', l.column_name),
                'Call kintsugi.drop_lookup, make the change, and call kintsugi.add_lookup.');
        end if;
    end loop;
end $$;

create or replace function kintsugi.check_lookup_column(target regclass, column_name text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    a record;
begin
    select attnum, atttypid, attgenerated, collisdeterministic, key_column into a from pg_attribute
    left join pg_collation l on l.oid = attcollation left join kintsugi.placements on relation = attrelid
    where (attrelid, attname) = (target, column_name);
    if a.key_column is null then
        perform kintsugi.refuse(format('%s is not sharded, so it needs no lookup', target),
            'Use a unique index, or call kintsugi.shard_table first.');
    elsif a.key_column = a.attnum then
        perform kintsugi.refuse(format('%I is the shard key, so it needs no lookup', column_name), 'Use a unique index.');
    elsif a.atttypid <> all ('{int2, int4, int8, text, varchar, uuid}'::regtype[]) or a.collisdeterministic is false
        or a.attgenerated = 'v'
    then
        perform kintsugi.refuse(format('the column %I cannot have a lookup', column_name),
            'Choose a stored column of type smallint, integer, bigint, uuid, text or varchar with a deterministic '
            'collation. It may be generated from this one.');
    end if;
end $$;

create or replace function kintsugi.request_lookup(call text, target regclass, column_name text) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require('the table', target is not null), kintsugi.require('the column', column_name is not null);
    perform kintsugi.check_placeable(target, column_name, current_user);
    perform kintsugi.request(jsonb_build_object('call', call, 'table', target::oid::bigint, 'column', column_name));
end $$;

create or replace function kintsugi.add_lookup("table" regclass, "column" text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.request_lookup('add_lookup', "table", "column");
end $$;
comment on function kintsugi.add_lookup is 'Keeps a column of a sharded table unique, and routes by it.';

create or replace function kintsugi.drop_lookup("table" regclass, "column" text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.request_lookup('drop_lookup', "table", "column");
end $$;
comment on function kintsugi.drop_lookup is 'Undoes kintsugi.add_lookup.';

-- On each shard. A new lookup's rows are noted as if they had just been inserted, and the node does the rest.
create or replace function kintsugi.follow_lookup(token text, change jsonb) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    target regclass := (change ->> 'root')::regclass;
    l kintsugi.lookup_details;
    source refcursor;
    batch record;
begin
    perform kintsugi.authorize(token);
    execute format('lock table %s in access exclusive mode', target);
    perform kintsugi.record_placement(target, change ->> 'sql');
    select * into l from kintsugi.lookup_details where id = (change ->> 'number')::bigint;
    if not found or pg_relation_size(target) = 0 then
        return;
    end if;
    if kintsugi.may_miss_rows(target) then
        perform kintsugi.refuse('cannot add a lookup to a table that has rows at this isolation level',
            'Use a READ COMMITTED transaction.');
    end if;
    source := kintsugi.use_table(target, 'cursor', format(
        'select pg_catalog.array_agg(v) as v, pg_catalog.array_agg(h) as h, pg_catalog.array_agg(p) as p from (select '
        '%1$I::pg_catalog.text, kintsugi.partition_of(%1$I), kintsugi.partition_of(%2$I), pg_catalog.row_number() over () '
        'from only %3$s where %1$I is not null) r (v, h, p, n) '
        'group by n operator(pg_catalog./) 5000', l.column_name, l.key_name, target));
    loop
        fetch source into batch;
        exit when not found;
        perform kintsugi.note_lookup_change(l.id, 1, batch.v, batch.h, batch.p);
    end loop;
    close source;
end $$;

-- On the home shard, before that. Returns the change, or NULL if the column has a whole lookup already.
create or replace function kintsugi.lead_lookup(token text, target oid, column_name text, is_added boolean, caller name)
returns jsonb language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    number bigint;
    present kintsugi.lookup_details;
begin
    perform kintsugi.authorize(token);
    perform kintsugi.check_placeable(target, column_name, caller);
    execute format('lock table %s in access exclusive mode', target::regclass);
    select * into present from kintsugi.lookup_details l where (l.relation, l.column_name) = ($2, $3);
    if is_added and present.is_whole then
        return null;
    elsif is_added then
        perform kintsugi.check_lookup_column(target, column_name);
    elsif present.id is null then
        raise undefined_object using message = format('the column %I of %s has no lookup', column_name, target::regclass);
    end if;
    number := nextval('kintsugi.change_numbers');
    return jsonb_build_object('number', number, 'root', target::regclass, 'sql', case
            when is_added then format('select kintsugi.make_lookup(%s, %L, %L)', number, target::regclass, column_name)
            else format('select kintsugi.unset_lookup(%L, %L)', target::regclass, column_name) end,
        'is_indexed', exists (select from pg_index join pg_attribute on (attrelid, attnum) = (indrelid, indkey[0])
            where (indrelid, attname) = (target, column_name)));
end $$;
