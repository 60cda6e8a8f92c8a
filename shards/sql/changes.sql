-- A client's schema change on one shard, as the node drives it in the client's transaction.
--
-- On the home shard the node calls begin_change, runs the client's statement, and calls end_change. After code that has
-- run DDL under a watch, it calls only end_change. Then it does the same on the other shards, with the steps that the
-- home shard gave it, and compares the definitions that each ends with. Event triggers log each command as it ends.

create or replace function kintsugi.begin_change(token text, is_following boolean, first_step jsonb) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    if not kintsugi.is_token(token) then
        perform kintsugi.authorize(token);
    elsif current_setting('event_triggers', true) = 'off' then
        perform kintsugi.refuse('cannot change the schema while event_triggers is off', 'Use RESET event_triggers.');
    elsif kintsugi.is_internal() or not current_setting('track_counts')::boolean then
        perform kintsugi.refuse('cannot change the schema while track_counts is off or kintsugi.internal is on',
            'Reset that setting.');
    end if;
    insert into kintsugi.announcements values (pg_current_xact_id(), is_following, kintsugi.shared_fingerprint());
    if current_setting('kintsugi.changed_temporary', true) = 'on' then
        perform set_config('kintsugi.changed_temporary', '', true);
    end if;
    if first_step ? 'sequences' then
        perform kintsugi.align_sequences(first_step);
    end if;
end $$;

-- The same on a shard that does not wait for the home shard. Statements have a time limit until end_change.
create or replace function kintsugi.begin_trial(token text, milliseconds text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.begin_change(token, true, null),
        set_config('kintsugi.usual_timeout', current_setting('statement_timeout'), true),
        set_config('statement_timeout', milliseconds, true);
end $$;

-- As the body of a SECURITY DEFINER function of that role, which cannot get its caller's rights. In a cell (owners.sql)
-- event triggers would not be told what it does.
create or replace function kintsugi.run_as(author oid, path text, statement text) returns void language plpgsql as $$
declare
    routine text := format('kintsugi.%I()', 'as_' || gen_random_uuid());
begin
    perform kintsugi.run_internal(format('create function %s returns text language sql security definer '
        'return kintsugi.run_under(%L, ''change'', %L)', routine, path, statement));
    update pg_proc set proowner = author where oid = routine::regprocedure;
    execute 'select ' || routine;
    perform kintsugi.run_internal('drop function ' || routine);
end $$;

-- Runs steps that the client's own session could not: those that had other rights or settings, and changes of roles.
create or replace function kintsugi.follow_steps(token text, steps jsonb) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    step jsonb;
    named jsonb;
    author oid;
    statement text;
    previous jsonb;
begin
    perform kintsugi.authorize(token);
    for step in select jsonb_array_elements(steps) loop
        if step ? 'roles' then
            perform kintsugi.set_roles(step -> 'roles', true), kintsugi.journal_change(step);
            continue;
        end if;
        perform kintsugi.align_sequences(step);
        named := (select jsonb_object_agg(pair ->> 0, pair -> 1) from jsonb_array_elements(step -> 'settings') pair);
        author := kintsugi.role_named(named ->> 'session_authorization');
        previous := kintsugi.swap_settings(jsonb_path_query_array(step -> 'settings' || '[["check_function_bodies", "off"]]',
            'strict $[*] ? (@[0] != "search_path" && @[0] != "session_authorization" && @[0] != "role")'), true);
        foreach statement in array kintsugi.texts(step -> 'statements') loop
            perform kintsugi.run_as(author, named ->> 'search_path', statement);
        end loop;
        perform kintsugi.swap_settings(previous, true);
    end loop;
end $$;

-- Transactions that have lately changed or dropped an object. A snapshot cannot print the schema that it has if one of
-- them is newer.
create unlogged table if not exists kintsugi.alterations (
    transaction xid8 primary key, renames boolean not null, made_at timestamptz not null default now());
alter table kintsugi.alterations enable row level security;

create or replace function kintsugi.note_alteration(renames boolean) returns void language plpgsql as $$
begin
    insert into kintsugi.alterations as a values (pg_current_xact_id(), renames)
    on conflict (transaction) do update set renames = true where excluded.renames and not a.renames;
    if pg_current_xact_id()::text::bigint % 128 = 0 and not kintsugi.reads_old_snapshot() then
        delete from kintsugi.alterations where transaction in (
            select transaction from kintsugi.alterations where made_at < now() - interval '2 days' for update skip locked);
    end if;
end $$;

-- `untriggered` is the client's statement if it is one that fires no event trigger, and `settings` are the session's.
--
--   statements    for the client's session on the other shards, with `first_step` for begin_change
--   steps         for follow_steps, after those
--   copies        the reference tables that were rewritten, whose rows the node copies from the home shard
--   definitions   a digest for each object that was touched, which holds for servers of the same `major` version
--   relations, functions, others, touches_all    what the node has to read of the catalog again
--   only_adds     it has changed no name, no column and no definition that was there
--   is_lasting, is_temporary, changes_roles
create or replace function kintsugi.end_change(token text, untriggered text, settings jsonb) returns jsonb
language plpgsql security definer as $$
declare
    announced kintsugi.announcements;
    command kintsugi.finished_commands;
    -- The sum of them all.
    total kintsugi.finished_commands;
    step jsonb;
    steps jsonb[];
    changes_roles boolean := false;
    result jsonb;
begin
    if not kintsugi.is_token(token) then
        perform kintsugi.authorize(token);
    end if;
    delete from kintsugi.announcements where transaction = pg_current_xact_id() returning * into announced;
    if announced.is_following and current_setting('kintsugi.usual_timeout', true) <> '' then
        perform set_config('statement_timeout', current_setting('kintsugi.usual_timeout'), true),
            set_config('kintsugi.usual_timeout', '', true);
    end if;
    if untriggered is not null then
        step := jsonb_build_object('statements', array[untriggered], 'settings', settings);
        perform kintsugi.journal_change(step);
        insert into kintsugi.finished_commands (transaction, place, is_announced, step, since)
        values (pg_current_xact_id(), kintsugi.next_place(true), true, step || '{"is_nested": false}', kintsugi.disturbances_so_far());
    end if;
    if announced.is_following is not true and announced.shared_writes is distinct from kintsugi.shared_fingerprint() then
        perform kintsugi.log_roles(true);
    end if;
    perform kintsugi.check_machinery(), set_config('kintsugi.has_commands', '', true);
    for command in with taken as (delete from kintsugi.finished_commands where transaction = pg_current_xact_id() returning *)
        select * from taken order by place
    loop
        if total.place is null then
            total := command;
        else
            total.classes := total.classes || command.classes;
            total.ids := total.ids || command.ids;
            total.relations := total.relations || command.relations;
            total.functions := total.functions || command.functions;
            total.copies := total.copies || command.copies;
            total.alters := total.alters or command.alters;
            total.renames := total.renames or command.renames;
            total.only_adds := total.only_adds and command.only_adds;
            total.others := total.others or command.others;
            total.touches_all := total.touches_all or command.touches_all;
        end if;
        continue when announced.is_following or command.step is null;
        insert into kintsugi.unsealed_changes values (command.transaction, command.since, command.step, command.disturbs,
            command.dropped_sequences, command.renames_sequences);
        if command.step -> 'is_nested' is distinct from 'false' then
            steps := steps || command.step;
            changes_roles := changes_roles or command.step ? 'roles';
        end if;
    end loop;
    if total.place is null then
        return jsonb_build_object('is_temporary', current_setting('kintsugi.changed_temporary', true) is not distinct from 'on');
    end if;
    perform kintsugi.check_names();
    if total.alters then
        perform kintsugi.note_alteration(total.renames);
    end if;
    result := jsonb_build_object('is_lasting', true, 'major', current_setting('server_version_num')::int / 10000);
    if total.ids <> '{}' then
        result := result || jsonb_build_object('definitions',
            (select coalesce(jsonb_object_agg(object, md5(definition)), '{}') from kintsugi.describe(total.classes, total.ids)));
    end if;
    if announced.is_following then
        return result;
    elsif total.step -> 'is_nested' = 'false' then
        result := result || jsonb_build_object('statements', total.step -> 'statements',
            'first_step', total.step - '{statements, settings}'::text[]);
    end if;
    if total.copies <> '{}' then
        result := result || jsonb_build_object('copies',
            array(select relation::regclass from kintsugi.placements where relation = any (total.copies)));
    end if;
    return result || jsonb_build_object('steps', steps, 'changes_roles', changes_roles, 'touches_all', total.touches_all,
        'others', total.others, 'relations', total.relations::bigint[], 'functions', total.functions::bigint[],
        'only_adds', total.only_adds);
end $$;

-- Replay makes changes in the order of their commits. So one that names an object must not commit after another that
-- has renamed or dropped that object meanwhile, though PostgreSQL would allow it for all objects but relations.

create unlogged table if not exists kintsugi.disturbances (number bigint primary key, names text[] not null);
alter table kintsugi.disturbances enable row level security;

-- The last number, for a transaction whose snapshot is too old to see its row.
create unlogged sequence if not exists kintsugi.last_disturbance minvalue 0 start 0;

create unlogged table if not exists kintsugi.unsealed_changes (
    transaction xid8 not null, since bigint not null, step jsonb not null, disturbs text[] not null,
    dropped_sequences text[] not null, renames_sequences boolean not null);
create index if not exists unsealed_changes_transaction on kintsugi.unsealed_changes (transaction);
alter table kintsugi.unsealed_changes enable row level security;

create or replace function kintsugi.disturbances_so_far() returns bigint language plpgsql as $$
begin
    return coalesce(case when kintsugi.reads_old_snapshot() then pg_sequence_last_value('kintsugi.last_disturbance')
        else (select max(number) from kintsugi.disturbances) end, 0);
end $$;

-- The words of a step's statements, and the schemas and roles that it relies on.
create or replace function kintsugi.names_in(step jsonb) returns text[] language sql stable
return kintsugi.words(concat_ws(' ', array_to_string(kintsugi.texts(step -> 'statements'), ' '),
    jsonb_path_query_first(step, 'strict $.settings[*] ? (@[0] == "search_path")', silent => true) ->> 1,
    step -> 'settings' -> -2 ->> 1, step -> 'settings' -> -1 ->> 1, jsonb_path_query_array(step, '$.roles[*].memberships[*].role')));

-- On the home shard, before the commit of a transaction that changed the schema.
create or replace function kintsugi.seal_changes(token text) returns void language plpgsql security definer as $$
declare
    change kintsugi.unsealed_changes;
    changes kintsugi.unsealed_changes[];
    earliest bigint;
    disturbed text[] := '{}';
    dropped text[] := '{}';
    renames boolean := false;
begin
    if not kintsugi.is_token(token) then
        perform kintsugi.authorize(token);
    end if;
    for change in delete from kintsugi.unsealed_changes where transaction = pg_current_xact_id() returning * loop
        changes := changes || change;
        earliest := least(earliest, change.since);
        disturbed := disturbed || change.disturbs;
        dropped := dropped || change.dropped_sequences;
        renames := renames or change.renames_sequences;
    end loop;
    perform kintsugi.mark_sequences(token, dropped, renames);
    -- Held until the commit, which orders this check against it.
    if disturbed = '{}' then
        lock kintsugi.disturbances in row share mode;
    else
        lock kintsugi.disturbances in exclusive mode;
    end if;
    if earliest < kintsugi.disturbances_so_far() then
        if kintsugi.reads_old_snapshot() or exists (select from unnest(changes) c
            join kintsugi.disturbances on number > since and names && kintsugi.names_in(step))
        then
            raise serialization_failure using message = 'could not serialize access due to a concurrent schema change',
                detail = 'Another transaction has renamed, dropped or revoked something that this one names.';
        end if;
    end if;
    if disturbed <> '{}' then
        insert into kintsugi.disturbances values (setval('kintsugi.last_disturbance',
            coalesce(pg_sequence_last_value('kintsugi.last_disturbance'), 0) + 1), array(select distinct unnest(disturbed)));
        delete from kintsugi.disturbances
        where number < pg_sequence_last_value('kintsugi.last_disturbance') - 10000 and not kintsugi.reads_old_snapshot();
    end if;
end $$;

select kintsugi.use_indexes('{end_change, seal_changes}');
