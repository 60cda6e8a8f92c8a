-- Sequences, which logical decoding does not carry.
--
-- They run on the home shard. A mark in kintsugi.sequence_marks is a value that no committed value is beyond, so
-- after a crash a sequence goes on from its mark. On other shards a sequence is fenced: a trigger there draws from
-- a range of the shard's own if the sequence has room for one, and otherwise finds it exhausted.

create or replace view kintsugi.user_sequences as
select s.seqrelid::regclass as sequence, s.seqstart as start, s.seqincrement as increment, s.seqmin as low,
    s.seqmax as high, kintsugi.is_mine(s.xmin) as is_altered
from pg_sequence s join pg_class c on c.oid = s.seqrelid
where c.relpersistence <> 't' and c.relnamespace <> 'kintsugi'::regnamespace;

create or replace function kintsugi.sequence_state(sequence regclass, out last_value bigint, out is_called boolean)
language plpgsql as $$
begin
    last_value := pg_sequence_last_value(sequence);
    is_called := last_value is not null;
    if not is_called then
        execute format('select last_value, is_called from %s', sequence) into last_value, is_called;
    end if;
end $$;

create or replace function kintsugi.further(a bigint, b bigint, increment bigint) returns bigint language sql immutable
return case when increment > 0 then greatest(a, b) else least(a, b) end;

-- A thousand values on, or fewer where a crash would otherwise use up much of what is left.
create or replace function kintsugi.ceiling_after(value bigint, increment bigint, low bigint, high bigint) returns bigint
language sql immutable return (value + increment * least(1000,
    div((case when increment > 0 then high else low end)::numeric - value, 64::numeric * increment)))::bigint;

-- The sequences that this transaction may have used: each use leaves a lock until it ends.
create or replace function kintsugi.locked_sequences() returns regclass[] language plpgsql as $$
begin
    return array(select distinct s.seqrelid::regclass from pg_locks l join pg_sequence s on s.seqrelid = l.relation
        where l.pid = pg_backend_pid() and l.mode <> 'AccessShareLock');
end $$;

-- Where some sequences stand, leaving out those that were never used. `storage` changes when one is altered or made
-- again under the same name, either of which can lower its mark.
create or replace function kintsugi.read_sequences(token text, names text[], any_locked boolean)
returns table (name text, storage oid, value bigint, increment bigint, ceiling bigint) language plpgsql
security definer set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan set quote_all_identifiers = off as $$
declare
    wanted oid[] := array(select to_regclass(n)::oid from unnest(names) n);
begin
    if not kintsugi.is_token(token) then
        perform kintsugi.authorize(token);
    end if;
    if any_locked then
        wanted := wanted || kintsugi.locked_sequences()::oid[];
    end if;
    return query
    select s.sequence::text, pg_relation_filenode(s.sequence), p.last_value, s.increment,
        kintsugi.ceiling_after(p.last_value, s.increment, s.low, s.high)
    from kintsugi.user_sequences s, kintsugi.sequence_state(s.sequence) p
    where s.sequence = any (wanted) and (p.is_called or p.last_value <> s.start);
end $$;

-- It always writes, so that its commit waits for the log, and it takes no lock on the sequence, so that it cannot
-- queue behind an ALTER SEQUENCE that waits for the transaction it serves.
create or replace function kintsugi.raise_mark(name text, wanted bigint, increment bigint) returns void language sql as $$
    insert into kintsugi.sequence_marks as m values (name, wanted)
    on conflict (sequence) do update set ceiling = kintsugi.further(m.ceiling, wanted, increment)
$$;

-- Before the commit of a transaction that changed the schema, whose new names nobody else can see yet.
-- `dropped` are the names of the sequences that it dropped, and `renames` says that it may have renamed some.
create or replace function kintsugi.mark_sequences(token text, dropped text[], renames boolean) returns void language plpgsql as $$
declare
    used regclass[] := kintsugi.locked_sequences();
begin
    if renames then
        delete from kintsugi.sequence_marks where to_regclass(sequence) is null;
        -- Renaming a schema renames its sequences without a lock on them.
        if found then
            used := used || array(select sequence from kintsugi.user_sequences s
                where not exists (select from kintsugi.sequence_marks m where m.sequence = s.sequence::text));
        end if;
    elsif dropped <> '{}' then
        delete from kintsugi.sequence_marks where sequence = any (dropped) and to_regclass(sequence) is null;
    end if;
    if used = '{}' then
        return;
    end if;
    delete from kintsugi.sequence_marks where sequence = any (array(
        select sequence::text from kintsugi.user_sequences where is_altered and sequence = any (used)));
    perform kintsugi.raise_mark(name, ceiling, increment)
    from (select * from kintsugi.read_sequences(token, used::text[], false) order by name) r
    where not exists (select from kintsugi.sequence_marks m
        where m.sequence = r.name and kintsugi.further(m.ceiling, r.value, r.increment) = m.ceiling);
end $$;

create or replace function kintsugi.restore_sequences() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.commit_locally();
    perform setval(s.sequence, least(greatest(m.ceiling, s.low), s.high))
    from kintsugi.user_sequences s join kintsugi.sequence_marks m on m.sequence = s.sequence::text,
        kintsugi.sequence_state(s.sequence) p
    where kintsugi.further(m.ceiling, p.last_value, s.increment) = m.ceiling;
end $$;

-- Shard n has the 2^52 values from 2^62 + n * 2^52. It starts in them at the number of microseconds since 2025, so
-- that a rebuilt shard starts past what it gave out before.
create or replace function kintsugi.fence_sequences(sequences regclass[]) returns void language plpgsql as $$
declare
    width constant bigint := 1::bigint << 52;
    shard int := (select shard from kintsugi.installation where not is_home);
    first bigint := (1::bigint << 62) + least(shard, 1023) * width;
    elapsed bigint := greatest(0, extract(epoch from clock_timestamp() - timestamptz '2025-01-01 00:00+00') * 1000000);
    s record;
begin
    for s in select * from kintsugi.user_sequences, kintsugi.sequence_state(sequence)
        where shard is not null and sequence = any (sequences)
    loop
        if shard >= 1023 or s.increment < 0 or s.low > first or s.high < first + width then
            perform setval(s.sequence, case when s.increment > 0 then s.high else s.low end);
        elsif s.last_value not between first and first + width - 1 then
            perform setval(s.sequence, first + elapsed % width);
        end if;
    end loop;
end $$;

-- TRUNCATE ... RESTART IDENTITY takes the fence away.
create or replace function kintsugi.fence_after_truncate() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.fence_sequences(kintsugi.locked_sequences());
    return null;
end $$;

create or replace function kintsugi.set_sequence_role(shard_id int, home boolean) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.commit_locally();
    if home and not kintsugi.is_home() then
        perform setval(sequence, start, false) from kintsugi.user_sequences;
        perform kintsugi.restore_sequences();
    end if;
    update kintsugi.installation set shard = shard_id, is_home = home;
    perform kintsugi.fence_sequences(array(select sequence from kintsugi.user_sequences));
    perform kintsugi.continue_change_numbers();
end $$;

-- Replaces all marks.
create or replace function kintsugi.mark_all_sequences() returns void language sql as $$
    delete from kintsugi.sequence_marks;
    insert into kintsugi.sequence_marks
    select sequence::text, kintsugi.ceiling_after(last_value, increment, low, high)
    from kintsugi.user_sequences, kintsugi.sequence_state(sequence) where is_called or last_value <> start;
$$;

-- Where every sequence stands, for the next home shard.
create or replace function kintsugi.home_state() returns jsonb language sql set search_path = pg_catalog, pg_temp as $$
    select to_jsonb(array(select to_jsonb(p) || jsonb_build_object('name', sequence)
        from kintsugi.user_sequences, kintsugi.sequence_state(sequence) p))
$$;

create or replace function kintsugi.take_home(state jsonb) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform setval(name::regclass, last_value, is_called)
    from jsonb_to_recordset(state) r (name text, last_value bigint, is_called boolean);
    perform kintsugi.mark_all_sequences();
    update kintsugi.installation set is_home = true;
    perform kintsugi.continue_change_numbers();
end $$;
