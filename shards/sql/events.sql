-- Event triggers: they follow each command of DDL, wherever it runs, and refuse one that no node will carry to all shards.

-- The node has said that the transaction's present statement is a schema change. Unlike a setting, a client cannot
-- forge a row of these tables.
create unlogged table if not exists kintsugi.announcements (
    transaction xid8 primary key,
    -- The home shard has run it already.
    is_following boolean not null,
    shared_writes bigint not null
);
alter table kintsugi.announcements enable row level security;

create unlogged table if not exists kintsugi.running_commands (
    transaction xid8,
    depth int,
    tag text not null,
    settings jsonb not null,
    catalog_writes bigint not null,
    since bigint not null,
    -- While the log passes over its rows: how many the users' tables had been written.
    muted_at numeric,
    rewritten oid[] not null default '{}',
    -- Of what it dropped: the kinds, the names, and the relations and routines that are gone or have lost a part.
    drops_temporary boolean not null default false,
    drops_lasting boolean not null default false,
    dropped_types text[] not null default '{}',
    dropped_names text[] not null default '{}',
    dropped_sequences text[] not null default '{}',
    relations oid[] not null default '{}',
    functions oid[] not null default '{}',
    primary key (transaction, depth)
);
alter table kintsugi.running_commands enable row level security;

create or replace function kintsugi.is_internal() returns boolean language sql
return current_setting('kintsugi.internal', true) is not distinct from 'on'
    and (current_setting('session_replication_role') = 'replica' or current_setting('log_min_duration_sample') = '2147483647ms');

-- For a command that runs a query on this shard alone: what that query must leave as it is. NULL for any other.
create or replace function kintsugi.query_fingerprint(tag text) returns text language plpgsql as $$
begin
    if tag = 'REFRESH MATERIALIZED VIEW' then
        return kintsugi.uses(case when kintsugi.is_redirecting() then '{}' else '{s}' end::"char"[], '{p,r,s}');
    elsif tag in ('CREATE MATERIALIZED VIEW', 'CREATE TABLE AS', 'SELECT INTO') then
        return kintsugi.uses('{s}', '{r,s}');
    end if;
    return null;
end $$;

select kintsugi.retire('{"fingerprint(\"char\"[], \"char\"[])"}');

create or replace function kintsugi.rows_written(but oid) returns numeric language sql
as $$ select coalesce(sum(kintsugi.write_count(relation)), 0) from kintsugi.user_tables where relation <> but $$;

-- The code that called the command, from the context of an event trigger. NULL for the client's own statement.
create or replace function kintsugi.callers(context text) returns text language sql immutable
return substr(context, nullif(strpos(context, chr(10)), 0) + 1);

-- Fires just before the next, which cannot see its caller's role and search path.
create or replace function kintsugi.note_author() returns event_trigger language plpgsql as $$
declare
    noted pg_catalog.text;
begin
    -- Our own commands have another search path, under which PostgreSQL would plan this anew.
    if not kintsugi.is_internal() then
        noted := pg_catalog.set_config('kintsugi.author', kintsugi.session_settings()::pg_catalog.text, true);
    end if;
end $$;

create or replace function kintsugi.on_command_start() returns event_trigger language plpgsql security definer as $$
declare
    settings text := current_setting('kintsugi.author', true);
    level int;
    context text;
    muted_at numeric;
    fingerprint text;
begin
    -- REINDEX changes no definition, and may commit on its way.
    if kintsugi.is_internal() or tg_tag = 'REINDEX' then
        return;
    end if;
    select count(*) + 1 into level from kintsugi.running_commands where transaction = pg_current_xact_id();
    get diagnostics context = pg_context;
    context := kintsugi.callers(context);
    if tg_tag = 'CREATE INDEX' and context is null and kintsugi.follow_index_build(tg_event) then
        return;
    elsif tg_tag = 'DROP INDEX' then
        perform set_config('kintsugi.unadopted', kintsugi.unadopted()::text, true);
    end if;
    if level = 1 and kintsugi.is_watching('statement') then
        -- DDL may scan any table, and must come after the roles that it names.
        if kintsugi.end_statement_watch(true) then
            perform kintsugi.log_roles(false);
        end if;
        perform set_config('kintsugi.watch_is_paused', 'on', true);
    end if;
    -- These write rows to tables that replay does not have yet. The rows go in the journal afterwards.
    if level = 1 and (tg_tag in ('CREATE EXTENSION', 'ALTER EXTENSION')
        or tg_tag in ('CREATE TABLE AS', 'SELECT INTO') and context !~* '\m(create(\s+\w+)?|into)\s+temp(orary)?\s|pg_temp')
    then
        muted_at := kintsugi.rows_written(0);
        perform kintsugi.order_replay('mute');
    end if;
    insert into kintsugi.running_commands (transaction, depth, tag, settings, catalog_writes, since, muted_at)
    values (pg_current_xact_id(), level, tg_tag, settings::jsonb, kintsugi.catalog_writes(true), kintsugi.disturbances_so_far(), muted_at);
    fingerprint := case when context is not null or tg_tag like 'REFRESH %' then kintsugi.query_fingerprint(tg_tag) end;
    if fingerprint is not null then
        perform kintsugi.start_watch(replace(tg_tag, ' ', '_'), fingerprint);
    end if;
end $$;

create or replace function kintsugi.on_command_end() returns event_trigger language plpgsql security definer as $$
declare
    command kintsugi.running_commands;
    made record;
    context text;
    statement text;
    is_announced boolean;
    is_following boolean;
    is_lasting boolean;
    is_paused boolean := current_setting('kintsugi.watch_is_paused', true) is not distinct from 'on';
begin
    if kintsugi.is_internal() or tg_tag = 'REINDEX' then
        return;
    end if;
    delete from kintsugi.running_commands where transaction = pg_current_xact_id()
        and depth = (select max(depth) from kintsugi.running_commands where transaction = pg_current_xact_id())
    returning * into command;
    if command.depth is null and tg_tag = 'CREATE INDEX' and kintsugi.follow_index_build(tg_event) then
        return;
    elsif command.depth is null then
        perform kintsugi.refuse('cannot change the schema while event triggers are turned on or off', 'Leave them on.');
    elsif kintsugi.is_watching(replace(tg_tag, ' ', '_'))
        and not kintsugi.end_watch(replace(tg_tag, ' ', '_'), kintsugi.query_fingerprint(tg_tag))
    then
        perform kintsugi.refuse(format('%s cannot write rows, or read a sharded table from inside other code', tg_tag),
            'Send the statement from the client, and name the tables in the query itself.');
    end if;
    select coalesce(array_agg(classid) filter (where objid is not null), '{}') as classes,
        coalesce(array_agg(objid) filter (where objid is not null), '{}') as ids,
        coalesce(bool_or(temporary), false) or command.drops_temporary as is_temporary,
        coalesce(bool_or(not temporary), false) or command.drops_lasting as is_lasting
    into made from pg_event_trigger_ddl_commands(), lateral (select coalesce(schema_name = 'pg_temp',
        object_identity ~ ' on pg_temp(_[0-9]+)?[.]', false)) t (temporary);
    -- DROP OWNED may only take privileges away, which lists no object.
    is_lasting := made.is_lasting or tg_tag = 'DROP OWNED'
        or not made.is_temporary and command.catalog_writes <> kintsugi.catalog_writes(true);
    get diagnostics context = pg_context;
    context := kintsugi.callers(context);
    if command.depth > 1 then
        -- Nothing is listed inside a REFRESH. CONCURRENTLY works through temporary tables, with no function in between.
        if is_lasting and (made.is_lasting or context ~ '\n(PL/\w+|SQL) function |^SQL function ') and not exists (select from kintsugi.running_commands
            where transaction = pg_current_xact_id() and tag in ('CREATE EXTENSION', 'ALTER EXTENSION'))
        then
            perform kintsugi.refuse('cannot change the schema from inside another schema change',
                'Call the function in a statement of its own.');
        end if;
        return;
    end if;

    if command.rewritten <> '{}' and kintsugi.is_watching('rewrite') then
        perform kintsugi.check_rewrite(command.rewritten || made.ids);
    end if;
    if context is null then
        statement := current_query();
    elsif is_lasting or strpos(context, ';') > 0 then
        statement := kintsugi.statement_in(context, tg_tag, command.settings @> '[["standard_conforming_strings", "off"]]');
    end if;
    select a.is_following into is_following from kintsugi.announcements a where transaction = pg_current_xact_id();
    is_announced := found;
    if command.muted_at is not null then
        perform kintsugi.order_replay('unmute');
        if tg_tag not like '% EXTENSION' and command.muted_at <> kintsugi.rows_written(coalesce(made.ids[1], 0)) then
            perform kintsugi.refuse(format('%s cannot also write to other tables from inside other code', tg_tag),
                'Make the table first, and fill it with INSERT.');
        end if;
    end if;
    if is_lasting and made.is_temporary then
        perform kintsugi.refuse('one statement cannot change both temporary and lasting objects',
            'Use one statement for each kind.');
    elsif is_lasting and not (is_announced or is_paused and kintsugi.is_home()) then
        perform kintsugi.refuse_unannounced();
    elsif is_lasting then
        perform kintsugi.finish_command(command, made.classes, made.ids, statement, context is not null, is_announced,
            is_following is true);
    elsif made.is_temporary then
        perform kintsugi.check_inheritance(made.ids);
        perform set_config('kintsugi.changed_temporary', 'on', true);
    end if;
    if is_paused then
        perform set_config('kintsugi.watch_is_paused', '', true);
        perform kintsugi.watch();
    end if;
end $$;

create or replace function kintsugi.on_drop() returns event_trigger language plpgsql security definer as $$
declare
    gone record;
begin
    if kintsugi.is_internal() then
        return;
    end if;
    select bool_or(schema_name = 'kintsugi' and object_type <> 'trigger') as is_ours,
        -- What other commands drop is a part of an object that they list themselves.
        bool_or(original and temporary) and tg_tag like 'DROP %' as is_temporary,
        bool_or(original and not temporary) and tg_tag like 'DROP %' as is_lasting,
        array_agg(object_identity) filter (where object_type = 'sequence') as sequences,
        array_agg(distinct object_type) filter (where original or normal) as types,
        -- Whoever relies on an object of a dropped schema names that schema too, or has it in the search path.
        array_agg(address_names[cardinality(address_names)]) filter (where original or normal and (tg_tag <> 'DROP SCHEMA'
            or schema_name is null or exists (select from pg_namespace where nspname = schema_name))) as names,
        array_remove(array_agg(distinct case when classid = 'pg_class'::regclass then objid
            when object_type in ('table constraint', 'trigger', 'policy', 'rule', 'default value') and not temporary
            then to_regclass(format('%I.%I', address_names[1], address_names[2]))::oid end), null) as relations,
        array_agg(objid) filter (where classid = 'pg_proc'::regclass) as functions
    into gone from pg_event_trigger_dropped_objects(),
        lateral (select is_temporary or object_identity ~ ' on pg_temp(_[0-9]+)?[.]') t (temporary);
    if tg_tag = 'DROP INDEX' then
        perform kintsugi.require_adopted(gone.relations, current_setting('kintsugi.unadopted')::oid[]);
    end if;
    if gone.is_ours and tg_tag like 'DROP %' then
        perform kintsugi.refuse('the schema kintsugi cannot be changed', 'Keep your objects in another schema.');
    end if;
    update kintsugi.running_commands set drops_temporary = drops_temporary or gone.is_temporary is true,
        drops_lasting = drops_lasting or gone.is_lasting is true, dropped_types = dropped_types || gone.types,
        dropped_names = dropped_names || gone.names, relations = relations || gone.relations,
        functions = functions || gone.functions, dropped_sequences = dropped_sequences || gone.sequences
    where transaction = pg_current_xact_id()
        and depth = (select max(depth) from kintsugi.running_commands where transaction = pg_current_xact_id());
end $$;

create or replace function kintsugi.on_rewrite() returns event_trigger language plpgsql security definer as $$
begin
    update kintsugi.running_commands set rewritten = rewritten || pg_event_trigger_table_rewrite_oid()
    where transaction = pg_current_xact_id() and depth = 1
        and (select relpersistence <> 't' from pg_class where oid = pg_event_trigger_table_rewrite_oid());
    if found then
        perform kintsugi.watch_rewrite(pg_event_trigger_table_rewrite_oid());
    end if;
end $$;

select kintsugi.use_indexes('{on_command_start, on_command_end, on_drop, on_rewrite}');

do $$
declare
    t record;
begin
    for t in select * from (values
        ('kintsugi_author', 'ddl_command_start', 'note_author'), ('kintsugi_start', 'ddl_command_start', 'on_command_start'),
        ('kintsugi_end', 'ddl_command_end', 'on_command_end'), ('kintsugi_drop', 'sql_drop', 'on_drop'),
        ('kintsugi_rewrite', 'table_rewrite', 'on_rewrite')
    ) wanted (name, event, handler) where name not in (select evtname from pg_event_trigger)
    loop
        execute format('create event trigger %I on %I execute function kintsugi.%I()', t.name, t.event, t.handler);
        execute format('alter event trigger %I enable always', t.name);
    end loop;
end $$;
