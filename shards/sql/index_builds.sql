-- Indexes that are built concurrently, and so outside any transaction that spans the shards.
--
-- Each shard builds its own, and leaves it invalid: no plan, dump or image has it, nor does the log. One transaction on
-- all shards then adopts them, and logs a plain CREATE INDEX. What a build leaves behind if it gets no further, also a
-- REINDEX CONCURRENTLY, is dropped.

create table if not exists kintsugi.index_builds (
    id uuid primary key default gen_random_uuid(),
    pid int not null,
    backend_start timestamptz not null,
    is_reindex boolean not null,
    -- The transaction that made the index's entries in the catalog.
    began xid,
    is_abandoned boolean not null default false
);
alter table kintsugi.index_builds enable row level security;

create or replace function kintsugi.own_backend_start() returns timestamptz language sql stable
return (select backend_start from pg_stat_get_activity(pg_backend_pid()));

create or replace function kintsugi.begin_index_build(token text, is_reindex boolean) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    update kintsugi.index_builds set is_abandoned = true where pid = pg_backend_pid();
    insert into kintsugi.index_builds (pid, backend_start, is_reindex) values (pg_backend_pid(), kintsugi.own_backend_start(), is_reindex);
end $$;

-- With the build that each is of.
create or replace view kintsugi.unadopted_indexes as
select i.indexrelid as index, i.indrelid as relation, b.id as build, b.pid, b.backend_start, b.is_reindex, b.is_abandoned
from kintsugi.index_builds b join pg_index i on not i.indisvalid
where case when b.is_reindex then (select relname from pg_class where oid = i.indexrelid) ~ '_cc(new|old)[0-9]*$'
    else (select a.xmin from pg_attribute a where (attrelid, attnum) = (i.indexrelid, 1)) = b.began end;

-- For the event triggers of a client's own CREATE INDEX. Whether it is such a build, which they leave alone.
create or replace function kintsugi.follow_index_build(event text) returns boolean language plpgsql as $$
begin
    if not exists (select from kintsugi.index_builds where pid = pg_backend_pid())
        or exists (select from kintsugi.announcements where transaction = pg_current_xact_id())
    then
        return false;
    end if;
    update kintsugi.index_builds set began = coalesce(began, pg_current_xact_id()::xid)
    where (pid, backend_start) = (pg_backend_pid(), kintsugi.own_backend_start()) and not is_reindex and not is_abandoned;
    if not found then
        return false;
    elsif event = 'ddl_command_end' then
        update pg_index set indisvalid = false where indexrelid in (select objid from pg_event_trigger_ddl_commands());
    end if;
    return true;
end $$;

create or replace function kintsugi.unadopted() returns oid[] language plpgsql stable as $$
begin
    if exists (select from kintsugi.index_builds) then
        return array(select index from kintsugi.unadopted_indexes);
    end if;
    return '{}';
end $$;

-- The log could not follow a change to such an index.
create or replace function kintsugi.require_adopted(ids oid[], unadopted oid[]) returns void language plpgsql as $$
begin
    if ids && unadopted then
        raise object_in_use using message = 'the index is still being built on the shards',
            hint = 'Wait for the build, or cancel it. One that has failed is dropped within seconds.';
    end if;
end $$;

-- Between begin_change and end_change. `path` is the session's search path, which the index's functions may rely on.
create or replace function kintsugi.adopt_index(token text, path text, is_following boolean) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp set standard_conforming_strings = on as $$
declare
    built kintsugi.unadopted_indexes;
    command kintsugi.running_commands;
begin
    perform kintsugi.authorize(token);
    select * into built from kintsugi.unadopted_indexes
    where (pid, backend_start) = (pg_backend_pid(), kintsugi.own_backend_start()) and not is_abandoned;
    delete from kintsugi.index_builds
    where (pid, backend_start) = (pg_backend_pid(), kintsugi.own_backend_start()) and not is_abandoned;
    if not found then
        raise serialization_failure using message = 'the build of the index has been given up';
    elsif built.index is null then
        -- IF NOT EXISTS has found one.
        return;
    end if;
    -- It keeps other changes of the table out, lets writes in, and has backends plan anew once this commits.
    perform kintsugi.run_internal(format('alter table %s reset (kintsugi)', built.relation::regclass));
    if not exists (select from pg_index where indexrelid = built.index) then
        raise serialization_failure using message = 'could not serialize access due to a concurrent schema change';
    end if;
    update pg_index set indisvalid = true where indexrelid = built.index;
    command.tag := 'CREATE INDEX';
    command.settings := jsonb_set(kintsugi.session_settings(), '{0, 1}', to_jsonb(path));
    command.since := kintsugi.disturbances_so_far();
    command.rewritten := '{}';
    command.dropped_types := '{}';
    command.dropped_names := '{}';
    command.dropped_sequences := '{}';
    command.relations := '{}';
    command.functions := '{}';
    perform kintsugi.finish_command(command, array['pg_class'::regclass::oid], array[built.index],
        pg_get_indexdef(built.index), false, true, is_following);
end $$;

select kintsugi.use_exact_text('{adopt_index}');

-- Gives up the builds of backends that are gone, and of the one that is named. An adoption under way has its build locked.
-- Returns the indexes to drop. A build is forgotten once it has none.
create or replace function kintsugi.abandoned_indexes(ended int) returns setof text language plpgsql as $$
begin
    update kintsugi.index_builds set is_abandoned = true where id in (
        select id from kintsugi.index_builds b where not is_abandoned and (b.pid = ended
            or not exists (select from pg_stat_get_activity(b.pid) a where a.backend_start = b.backend_start))
        for update skip locked);
    delete from kintsugi.index_builds b where is_abandoned
        and not exists (select from kintsugi.unadopted_indexes u where u.build = b.id);
    return query select index::regclass::text from kintsugi.unadopted_indexes group by index having bool_and(is_abandoned);
end $$;
