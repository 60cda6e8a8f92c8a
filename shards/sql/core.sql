-- The schema kintsugi: its tables, the partition hash, and what lets the node act through a client's backend.
--
-- The installer runs these files in one transaction and puts in the number of partitions. It upgrades a shard by
-- running them again, so each statement must allow that, and a view can gain columns only at its end.
--
-- A function that takes a token runs as the superuser for whoever knows it. Functions without a search_path of their
-- own expect that of their caller to be pg_catalog alone, under which a regclass prints quoted and qualified.

create schema if not exists kintsugi;
grant usage on schema kintsugi to public;

do $$
begin
    if not exists (select from pg_publication where pubname = 'kintsugi') then
        create publication kintsugi for all tables;
    end if;
    -- PostgreSQL 18 otherwise refuses to update a table that has a generated column and no key.
    if current_setting('server_version_num')::int >= 180000 then
        execute 'alter publication kintsugi set (publish_generated_columns = stored)';
    end if;
end $$;

-- Replay makes the next three again from the log. Row changes in this schema's other tables are not shipped.

create table if not exists kintsugi.decisions (gid text primary key, committed boolean not null);

create table if not exists kintsugi.sequence_marks (sequence text primary key, ceiling bigint not null);

-- The key keeps the statement out of the WAL record that deletes it.
create table if not exists kintsugi.journal (action text not null, statement text, id uuid primary key default gen_random_uuid());

-- One row. The shard's id and role are NULL until the node says what they are.
create table if not exists kintsugi.installation (
    version int primary key, partitions int not null, shard int, is_home boolean);
alter table kintsugi.installation add if not exists scripts_checksum bigint;

-- On a server that replay fills: which shard it is for, and how much of that shard's log it has.
create table if not exists kintsugi.replica (
    is_only boolean primary key default true check (is_only),
    shard int not null,
    bookmark bigint[] not null
);

create table if not exists kintsugi.placements (
    relation oid primary key,
    kind "char" not null check (kind in ('s', 'r')),
    key_column int2 check ((key_column is not null) = (kind = 's'))
);
grant select on kintsugi.placements to public;

-- Every table of the users that is not temporary. A plain table has the kind p.
create or replace view kintsugi.user_tables as
select c.oid as relation, c.relnamespace as namespace, c.relname as name, coalesce(p.kind, 'p') as kind, p.key_column,
    c.relkind = 'r' as has_storage, c.relpersistence = 'u' as is_unlogged
from pg_class c left join kintsugi.placements p on p.relation = c.oid
where c.oid >= 16384 and c.relkind in ('r', 'p') and c.relpersistence <> 't'
    and c.relnamespace <> 'kintsugi'::regnamespace;
grant select on kintsugi.user_tables to public;

create or replace function kintsugi.partition_of(key bigint) returns int language sql immutable parallel safe
return coalesce(((hashint8extended(key, 0) & 9223372036854775807) % :partitions)::int, 0);

create or replace function kintsugi.partition_of(key text) returns int language sql immutable parallel safe
return coalesce(((hashtextextended(key collate "C", 0) & 9223372036854775807) % :partitions)::int, 0);

create or replace function kintsugi.partition_of(key uuid) returns int language sql immutable parallel safe
return coalesce(((uuid_hash_extended(key, 0) & 9223372036854775807) % :partitions)::int, 0);

create or replace function kintsugi.refuse(message text, hint text, detail text default null) returns void language plpgsql as $$
begin
    if detail is null then
        raise feature_not_supported using message = message, hint = hint;
    end if;
    raise feature_not_supported using message = message, hint = hint, detail = detail;
end $$;

-- For what the node can do again after a crash, and may have to do before anything ships the shard's commits.
create or replace function kintsugi.commit_locally() returns void language sql
as $$ select set_config('synchronous_commit', 'local', true) $$;

-- Runs the node's own DDL, which our event triggers let pass. Only a superuser can call it, or set the second setting,
-- which is there only as a mark. A change of session_replication_role would drop all of the backend's plans.
create or replace function kintsugi.run_internal(statement text) returns void language plpgsql
set kintsugi.internal = on set log_min_duration_sample = '2147483647ms' as $$
begin
    execute statement;
end $$;

-- Keeps a trigger of ours from users' tools, and returns its OID.
create or replace function kintsugi.hide_trigger(target regclass, name name) returns oid language plpgsql as $$
declare
    hidden oid;
begin
    update pg_trigger set tgisinternal = true where (tgrelid, tgname) = (target, name) returning oid into hidden;
    return hidden;
end $$;

-- Drops functions that an earlier version had. No order in a log may name them.
create or replace function kintsugi.retire(routines text[]) returns void language plpgsql as $$
declare
    routine regprocedure;
begin
    for routine in select id from unnest(routines) name, to_regprocedure('kintsugi.' || name) id
        where id is not null
    loop
        execute format('alter extension plpgsql drop function %1$s; drop function %1$s', routine);
    end loop;
end $$;

-- What version 3 had for schema changes, and no order in a log names.
do $$
begin
    if to_regclass('kintsugi.open_changes') is not null then
        perform kintsugi.retire('{"begin_change(text, jsonb, boolean, jsonb)", "lead_change(text, text)", pause_change(text),
            "follow_change(text, jsonb)", close_change(), first_values(kintsugi.open_changes),
            new_columns(kintsugi.open_changes), reloaded_tables(kintsugi.open_changes), journal_views(kintsugi.open_changes),
            "old_name(kintsugi.open_changes, oid)", "check_rows(kintsugi.open_changes, oid[])",
            "log_change(kintsugi.open_changes, jsonb)", "portable_statement(kintsugi.open_changes, text)",
            "check_confinable(kintsugi.open_changes, text)", "default_functions(oid, int2)", start_code_watch(),
            end_code_watch(boolean), "note_objects(boolean, boolean, boolean, oid[])", check_watch(), unshipped_fingerprint(),
            run_schema_change(text), "new_change(text, jsonb)", adopt_schema_change(jsonb), "journal_change(jsonb, text[])",
            swap_settings(jsonb), adopt(text), dump_roles(), mark_sequences(text), adapt(), adapt_guards(), wanted_guards(),
            adapt_children(), adapt_identities(), adapt_lookups(), check_schema(boolean), check_tables(), check_inheritance(),
            check_foreign_keys(boolean), check_code(), check_lookups()}');
        alter extension plpgsql drop table kintsugi.open_changes;
        drop table kintsugi.open_changes;
    end if;
end $$;

-- The next two keep their facts in a function's body: reading one costs nothing, and no snapshot sees an old one.

do $$
begin
    if not exists (select from kintsugi.installation) then
        create function kintsugi.token_digest() returns bytea language sql stable return null::bytea;
        create function kintsugi.owns(partition_id int) returns boolean language sql stable parallel safe return false;
    end if;
end $$;

create or replace function kintsugi.set_token(token text) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.commit_locally();
    if kintsugi.token_digest() is distinct from sha256(textsend(token)) then
        perform kintsugi.run_internal(format(
            'create or replace function kintsugi.token_digest() returns bytea language sql stable return %L::bytea',
            sha256(textsend(token))));
    end if;
end $$;

create or replace function kintsugi.set_ownership(owned int[]) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.commit_locally();
    lock kintsugi.installation in share update exclusive mode;
    perform kintsugi.run_internal(format(
        'create or replace function kintsugi.owns(partition_id int) returns boolean language sql stable parallel safe '
        'return get_bit(B%L, partition_id) = 1', string_agg((id = any (owned))::int::text, '' order by id)))
    from generate_series(0, :partitions - 1) id;
end $$;

create or replace function kintsugi.is_token(token text) returns boolean language sql stable
return coalesce(sha256(textsend(token)) = kintsugi.token_digest(), false);

create or replace function kintsugi.authorize(token text) returns void language plpgsql as $$
begin
    if not kintsugi.is_token(token) then
        raise insufficient_privilege using message = 'only the node may call this function';
    end if;
end $$;

-- Commits, with the caller's transaction, the transaction that other shards have prepared under this name.
create or replace function kintsugi.decide(token text, gid text) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    if not kintsugi.is_token(token) then
        perform kintsugi.authorize(token);
    end if;
    insert into kintsugi.decisions values (gid, true);
end $$;

-- Gives replay an order: run, mute or unmute. Only the insert matters, so the table stays empty.
create or replace function kintsugi.order_replay(action text, statement text default null) returns void language plpgsql as $$
declare
    entry tid;
begin
    insert into kintsugi.journal values (action, statement) returning ctid into entry;
    delete from kintsugi.journal where ctid = entry;
end $$;

create or replace function kintsugi.is_home() returns boolean language sql stable
as $$ select is_home is not false from kintsugi.installation $$;

-- Whether a catalog row that this transaction sees is its own work, also that of a subtransaction.
create or replace function kintsugi.is_mine(row_xmin xid) returns boolean language plpgsql stable as $$
declare
    own xid8 := pg_current_xact_id_if_assigned();
    ahead bigint := age(own::xid)::bigint - age(row_xmin);
begin
    if ahead between 1 and 10000000 then
        begin
            return pg_xact_status((own::text::bigint + ahead)::text::xid8) = 'in progress';
        exception when invalid_parameter_value then
            -- The id of a frozen row may lie in the future.
            return false;
        end;
    end if;
    return ahead is not distinct from 0;
end $$;

-- For functions that read a few rows of the catalog, whose statistics may say that it is still small. Whatever they call
-- can count on these settings.
create or replace function kintsugi.use_indexes(routines text[]) returns void language plpgsql as $$
declare
    routine text;
begin
    foreach routine in array routines loop
        execute format('alter function kintsugi.%s set search_path = pg_catalog, pg_temp set lc_messages = "C" '
            'set standard_conforming_strings = on set array_nulls = on set datestyle = iso set extra_float_digits = 3 '
            'set quote_all_identifiers = off set plan_cache_mode = force_generic_plan set jit = off set enable_seqscan = off '
            'set enable_hashjoin = off set enable_mergejoin = off set enable_material = off set enable_nestloop = on '
            'set enable_indexscan = on', routine);
    end loop;
end $$;

create or replace function kintsugi.reads_old_snapshot() returns boolean language sql stable
return current_setting('transaction_isolation') in ('repeatable read', 'serializable');

-- Whether rows may have committed to a table after the snapshot. None has if this transaction made the table.
create or replace function kintsugi.may_miss_rows(target regclass) returns boolean language sql
return kintsugi.reads_old_snapshot() and pg_relation_size(target) > 0 and not exists (select from pg_depend d
    where (d.classid, d.refclassid, d.refobjid) = ('pg_type'::regclass, 'pg_class'::regclass, target)
        and kintsugi.is_mine(d.xmin));

-- A table and all that inherit from it.
create or replace function kintsugi.family(root oid) returns setof oid language plpgsql stable rows 2 as $$
begin
    return query with recursive family (relation) as (
        select root union select inhrelid from pg_inherits join family on inhparent = relation)
    select relation from family;
end $$;

-- The words of some SQL, in lower case: every name that it could mention, unless the name needs quotes for more.
create or replace function kintsugi.words(source text) returns text[] language sql immutable
return regexp_split_to_array(lower(source), '[^[:alnum:]_]+');

-- Whether an expression may come out differently on two shards, judging by its words.
create or replace function kintsugi.may_vary(expression text) returns boolean language sql stable
return kintsugi.words(expression) && '{now, transaction_timestamp, statement_timestamp, current_timestamp, current_date,
        current_time, localtime, localtimestamp, pg_backend_pid}'
    or exists (select from pg_proc where provolatile = 'v' and proname = any (kintsugi.words(expression)::name[]));
