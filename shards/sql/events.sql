-- Event triggers: they refuse DDL that does not come from the node, and note what the node's DDL does.

-- A row for the change that a transaction is making now. Unlike a setting, a client cannot forge it.
create unlogged table if not exists kintsugi.open_changes (
    transaction xid8 primary key,
    settings jsonb,
    is_code boolean not null,
    -- By OID, the number of columns that each table had; and for a DO block, which can rename, every name.
    old_widths jsonb,
    old_names jsonb,
    shared_fingerprint bigint not null,
    depth int not null default 0,
    tags text[] not null default '{}',
    is_temporary boolean not null default false,
    lasting_commands int not null default 0,
    -- The tables that it made or altered, and those that it rewrote.
    tables oid[] not null default '{}',
    rewritten oid[] not null default '{}'
);

create or replace function kintsugi.is_internal() returns boolean language sql
return current_setting('session_replication_role') = 'replica'
    and current_setting('kintsugi.internal', true) is not distinct from 'on';

-- A DO block that changes the schema runs on every shard and on replay, so only its DDL may touch rows.

create or replace function kintsugi.start_code_watch() returns void language sql
as $$ select kintsugi.start_watch('code', kintsugi.fingerprint('{p,r,s}', '{p,r,s}')::text) $$;

create or replace function kintsugi.end_code_watch(touched_rows boolean default false) returns void language plpgsql as $$
begin
    if touched_rows or not kintsugi.end_watch('code', kintsugi.fingerprint('{p,r,s}', '{p,r,s}')::text) then
        perform kintsugi.refuse('a DO block that changes the schema cannot also read or write rows',
            'Use the DO block for the schema, and other statements for the rows.');
    end if;
end $$;

-- For a command that runs a query on this shard alone: what that query must leave as it is. NULL for any other.
-- The log has none of the rows that a refresh's functions might write.
create or replace function kintsugi.query_fingerprint(tag text) returns text language sql
return case
    when tag = 'REFRESH MATERIALIZED VIEW' then
        kintsugi.fingerprint(case when kintsugi.is_redirecting() then '{}' else '{s}' end::"char"[], '{p,r,s}')
    when tag in ('CREATE MATERIALIZED VIEW', 'CREATE TABLE AS', 'SELECT INTO') then kintsugi.fingerprint('{s}', '{}')
end::text;

create or replace function kintsugi.note_objects(temporary boolean, permanent boolean, ours boolean, touched oid[]) returns void
language plpgsql as $$
begin
    if ours then
        perform kintsugi.refuse('the schema kintsugi cannot be changed', 'Keep your objects in another schema.');
    end if;
    update kintsugi.open_changes set is_temporary = is_temporary or coalesce(temporary, false),
        lasting_commands = lasting_commands + (permanent is true)::int, tables = tables || touched
    where transaction = pg_current_xact_id_if_assigned();
    if permanent and not found then
        perform kintsugi.refuse('cannot change the schema from inside a function',
            'Send the statement from the client, or put it in a DO block that touches no rows.',
            'The change would reach only one shard.');
    end if;
end $$;

create or replace function kintsugi.on_command_start() returns event_trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    change kintsugi.open_changes;
    fingerprint text;
begin
    if kintsugi.is_internal() then
        return;
    end if;
    update kintsugi.open_changes set depth = depth + 1, tags = tags || tg_tag
    where transaction = pg_current_xact_id_if_assigned() returning * into change;
    if change.is_code and change.depth = 1 then
        perform kintsugi.end_code_watch();
    end if;
    fingerprint := kintsugi.query_fingerprint(tg_tag);
    if fingerprint is not null then
        perform kintsugi.start_watch(replace(tg_tag, ' ', '_'), fingerprint);
    end if;
end $$;

create or replace function kintsugi.on_command_end() returns event_trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    change kintsugi.open_changes;
begin
    if kintsugi.is_internal() then
        return;
    end if;
    if not kintsugi.end_watch(replace(tg_tag, ' ', '_'), kintsugi.query_fingerprint(tg_tag)) then
        perform kintsugi.refuse(format('%s cannot write rows, or read a sharded table from inside other code', tg_tag),
            'Send the statement from the client, and name the tables in the query itself.');
    end if;
    -- DROP OWNED may only take privileges away, which lists no object.
    perform kintsugi.note_objects(bool_or(temporary), bool_or(not temporary) or tg_tag = 'DROP OWNED',
        bool_or(schema_name = 'kintsugi' or object_type = 'schema' and object_identity = 'kintsugi'),
        array_agg(objid) filter (where classid = 'pg_class'::regclass))
    from pg_event_trigger_ddl_commands(), lateral (select coalesce(schema_name = 'pg_temp',
        object_identity ~ ' on pg_temp(_[0-9]+)?[.]', false)) t (temporary);
    update kintsugi.open_changes set depth = depth - 1
    where transaction = pg_current_xact_id_if_assigned() returning * into change;
    if change.is_code and change.depth = 0 then
        if tg_tag in ('CREATE TABLE AS', 'SELECT INTO') then
            perform kintsugi.end_code_watch(kintsugi.has_rows(objid))
            from pg_event_trigger_ddl_commands() where schema_name <> 'pg_temp';
        end if;
        perform kintsugi.start_code_watch();
    end if;
end $$;

create or replace function kintsugi.on_drop() returns event_trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    -- What other commands drop is a part of an object that they list themselves.
    if not kintsugi.is_internal() and tg_tag like 'DROP %' then
        perform kintsugi.note_objects(bool_or(original and temporary), bool_or(original and not temporary),
            bool_or(schema_name = 'kintsugi'), null)
        from pg_event_trigger_dropped_objects(),
            lateral (select is_temporary or object_identity ~ ' on pg_temp(_[0-9]+)?[.]') t (temporary);
    end if;
end $$;

create or replace function kintsugi.on_rewrite() returns event_trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    update kintsugi.open_changes set rewritten = rewritten || pg_event_trigger_table_rewrite_oid()
    where transaction = pg_current_xact_id_if_assigned();
end $$;

do $$
declare
    t record;
begin
    for t in select * from (values
        ('kintsugi_start', 'ddl_command_start', 'on_command_start'), ('kintsugi_end', 'ddl_command_end', 'on_command_end'),
        ('kintsugi_drop', 'sql_drop', 'on_drop'), ('kintsugi_rewrite', 'table_rewrite', 'on_rewrite')
    ) wanted (name, event, handler) where name not in (select evtname from pg_event_trigger)
    loop
        execute format('create event trigger %I on %I execute function kintsugi.%I()', t.name, t.event, t.handler);
        execute format('alter event trigger %I enable always', t.name);
    end loop;
end $$;
