-- What a schema must not have, because shards that each hold a part of the rows could not honour it. These checks
-- read the catalog after a change has run, so they hold however it was spelled.
-- Each looks at the relations in `scope`.

-- The unique and exclusion constraints of a table under which rows with different values of a column can conflict.
create or replace function kintsugi.indexes_without(relation oid, key_column int2) returns setof name language plpgsql stable as $$
begin
    return query select c.relname from pg_index i join pg_class c on c.oid = i.indexrelid
    left join pg_constraint x on (x.conrelid, x.conindid) = (relation, i.indexrelid) and x.contype in ('x', 'p', 'u')
    where i.indrelid = relation and (i.indisunique or i.indisexclusion) and not exists (
        select from generate_series(0, i.indnkeyatts - 1) n
        join pg_opclass class on class.oid = i.indclass[n]
        left join pg_collation on pg_collation.oid = i.indcollation[n]
        left join pg_operator on pg_operator.oid = x.conexclop[n + 1]
        where i.indkey[n] = key_column and collisdeterministic is not false and case when i.indisexclusion
            then oprname = '=' and oprnamespace = 'pg_catalog'::regnamespace
            else class.opcnamespace = 'pg_catalog'::regnamespace and class.opcintype <> 'bpchar'::regtype end)
    order by 1;
end $$;

create or replace function kintsugi.check_tables(scope oid[]) returns void language plpgsql as $$
declare
    t record;
    index_name name;
begin
    for t in select relation::regclass from kintsugi.user_tables where relation = any (scope) and kind <> 'p' and is_unlogged loop
        perform kintsugi.refuse(format('the sharded or reference table %s cannot be unlogged', t.relation),
            'Make the table logged, or leave it plain.');
    end loop;
    for t in select relation::regclass, key_column, a.attname, a.attisdropped, a.attgenerated, a.atttypid,
            l.collisdeterministic
        from kintsugi.placements join pg_attribute a on (attrelid, attnum) = (relation, key_column)
        left join pg_collation l on l.oid = a.attcollation where relation = any (scope)
    loop
        if t.attisdropped then
            perform kintsugi.refuse(format('cannot drop the shard key of %s', t.relation),
                'Make a new table with another key, and fill it with INSERT ... SELECT.');
        elsif t.attgenerated <> '' or t.collisdeterministic is false
            or t.atttypid <> all ('{int2, int4, int8, text, varchar, uuid}'::regtype[])
        then
            perform kintsugi.refuse(format('the column %I cannot be the shard key of %s', t.attname, t.relation),
                'Choose a column of type smallint, integer, bigint, uuid, text or varchar that is not generated '
                'and has a deterministic collation.');
        end if;
        for index_name in select kintsugi.indexes_without(t.relation, t.key_column) loop
            perform kintsugi.refuse(format('one shard cannot enforce %I on %s', index_name, t.relation),
                format('Add the column %I to it, or make the table a reference table or leave it plain. To keep one other '
                    'column unique, leave this out and call kintsugi.add_lookup(%L, column) once the table is sharded.',
                    t.attname, t.relation),
                'A unique or exclusion constraint of a sharded table must compare the shard key for equality.');
        end loop;
    end loop;
end $$;

create or replace function kintsugi.check_inheritance(scope oid[]) returns void language plpgsql as $$
declare
    t record;
begin
    for t in select inhrelid::regclass as child, inhparent::regclass as parent from pg_inherits
        left join kintsugi.placements c on c.relation = inhrelid
        left join kintsugi.placements p on p.relation = inhparent
        left join pg_attribute ck on (ck.attrelid, ck.attnum) = (c.relation, c.key_column)
        left join pg_attribute pk on (pk.attrelid, pk.attnum) = (p.relation, p.key_column)
        where inhrelid = any (scope) and (c.kind, ck.attname) is distinct from (p.kind, pk.attname)
    loop
        perform kintsugi.refuse(format('%s must be placed like its parent %s', t.child, t.parent),
            'Place the topmost parent, and its children follow. They cannot be temporary or foreign tables.');
    end loop;
end $$;

-- A plain table may refer to a sharded one while it waits to be sharded itself, as that is the natural order of
-- calls. Hidden triggers refuse the writes that the foreign key would have to check meanwhile.
create or replace function kintsugi.check_foreign_keys(scope oid[], is_placing boolean) returns void language plpgsql as $$
declare
    k record;
    hint text;
begin
    for k in select f.*, a.attname from kintsugi.foreign_keys f
        left join pg_attribute a on (attrelid, attnum) = (child, child_key)
        where child = any (scope::regclass[]) and parent_kind <> 'r' and (child_kind, parent_kind) <> ('p', 'p')
    loop
        hint := case
            when k.parent_kind = 'p' then format(
                'Place %s first: make it a reference table, or shard it by a column that the key refers to.', k.parent)
            when k.child_kind = 'r' or k.child_key is null or k.child_key <> k.child_shard_key then format(
                'Make %s a reference table, or shard both tables by columns that the key matches.', k.parent)
            when k.child_kind = 's' then null
            when exists (select from kintsugi.indexes_without(k.child, k.child_key)) then format(
                'Add %I to the unique constraints of %s so that it can be sharded by that column, '
                'or make %s a reference table.', k.attname, k.child, k.parent)
            when not is_placing and exists (select from kintsugi.family(k.child) f where kintsugi.has_rows(f))
                and exists (select from pg_constraint where oid = k.id and kintsugi.is_mine(xmin))
            then format('Call kintsugi.shard_table(%L, %L) first.', k.child, k.attname) end;
        if hint is not null then
            perform kintsugi.refuse(format('one shard cannot enforce the foreign key %I of %s', k.name, k.child), hint);
        end if;
    end loop;
end $$;

-- Code that PostgreSQL runs unasked, where the node cannot route it or replay would run it a second time.
create or replace function kintsugi.check_code(scope oid[]) returns void language plpgsql as $$
declare
    t record;
begin
    for t in select tgname as name, tgrelid::regclass as relation from pg_trigger where tgrelid = any (scope) and tgenabled in ('A', 'R')
            and not (tgisinternal and strpos(tgname, 'kintsugi_') > 0)
        union all select rulename, ev_class from pg_rewrite where ev_class = any (scope) and ev_enabled in ('A', 'R')
    loop
        perform kintsugi.refuse(format('%I on %s cannot be enabled ALWAYS or REPLICA', t.name, t.relation),
            'Use plain ENABLE.', 'It would fire again when a shard is rebuilt or a partition moves.');
    end loop;
    -- PostgreSQL 18 cannot publish the updates of such a table.
    for t in select attrelid::regclass as relation, attname from pg_attribute
        where current_setting('server_version_num')::int >= 180000 and attrelid = any (scope) and attgenerated = 'v'
    loop
        continue when (kintsugi.usable_keys(t.relation)).has_key
            or not exists (select from kintsugi.user_tables where relation = t.relation and has_storage and not is_unlogged);
        perform kintsugi.refuse(format('%s needs a primary key, as its column %I is virtual', t.relation, t.attname),
            'Give the table a primary key in the same statement, or make the column STORED.');
    end loop;
end $$;

create or replace function kintsugi.check_placed_code(scope oid[]) returns void language plpgsql as $$
declare
    t record;
begin
    for t in select name, relation::regclass from kintsugi.user_triggers
        where relation = any (scope) and case when is_deferrable then reaches_out end
    loop
        perform kintsugi.refuse(format('the deferrable trigger %I on %s cannot use other tables', t.name, t.relation),
            'Make the trigger NOT DEFERRABLE, or leave the table plain.');
    end loop;
    for t in select r.rulename, r.ev_class::regclass from pg_rewrite r
        join pg_depend d on (d.classid, d.objid, d.refclassid) = ('pg_rewrite'::regclass, r.oid, 'pg_class'::regclass)
        join kintsugi.placements p on p.relation = d.refobjid
        where r.ev_class = any (scope) and r.ev_type <> '1'
    loop
        perform kintsugi.refuse(
            format('the rule %I on %s cannot involve a sharded or reference table', t.rulename, t.ev_class),
            'Drop the rule, and send its statements from the client.');
    end loop;
    for t in select y.polname, y.polrelid::regclass from pg_policy y
        join pg_depend d on (d.classid, d.objid, d.refclassid) = ('pg_policy'::regclass, y.oid, 'pg_class'::regclass)
        join kintsugi.user_tables own on own.relation = y.polrelid
        join kintsugi.user_tables other on other.relation = d.refobjid and other.relation <> y.polrelid
        where y.polrelid = any (scope) and (other.kind = 's' or other.kind = 'p' and own.kind <> 'p')
    loop
        perform kintsugi.refuse(format('the policy %I on %s reads rows that other shards hold', t.polname, t.polrelid),
            'Make the table that it reads a reference table.');
    end loop;
end $$;

-- What the node itself relies on.
create or replace function kintsugi.check_machinery() returns void language plpgsql as $$
begin
    if (select array_agg(evtname::text || evtenabled::text order by evtname) from pg_event_trigger)
        is distinct from '{kintsugi_authorA, kintsugi_dropA, kintsugi_endA, kintsugi_rewriteA, kintsugi_startA}'
    then
        perform kintsugi.refuse('event triggers cannot be added or changed',
            'Do their work in the program that changes the schema.');
    end if;
    if not exists (select from pg_publication
        where pubname = 'kintsugi' and pubinsert and pubupdate and pubdelete and pubtruncate and not pubviaroot)
    then
        perform kintsugi.refuse('the publication kintsugi cannot be changed', 'Make a publication of your own.');
    end if;
    if exists (select from pg_subscription) then
        perform kintsugi.refuse('subscriptions are not supported', 'Load the rows with COPY.');
    end if;
end $$;

create or replace function kintsugi.check_definitions(scope oid[], is_placing boolean) returns void language plpgsql as $$
begin
    perform kintsugi.check_code(scope);
    if exists (select from kintsugi.placements) then
        perform kintsugi.check_tables(scope);
        perform kintsugi.check_inheritance(scope);
        perform kintsugi.check_lookups(scope);
        perform kintsugi.check_foreign_keys(scope, is_placing);
        perform kintsugi.check_placed_code(scope);
    end if;
end $$;
