-- A client's schema change, on one shard.
--
-- In the client's transaction the node calls begin_change, runs the client's statement, and calls lead_change (on
-- the home shard, which goes first) or follow_change. Each shard's log gets: mute, whatever rows the statement
-- wrote, unmute, an order to make the change, and the rows of the tables that it rewrote.

-- `change` is NULL on the home shard, and `settings` on the others.
create or replace function kintsugi.begin_change(token text, settings jsonb, is_code boolean, change jsonb) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    insert into kintsugi.open_changes (transaction, settings, is_code, shared_fingerprint, old_widths, old_names)
    select pg_current_xact_id(), settings, is_code, kintsugi.shared_fingerprint(),
        jsonb_object_agg(oid, relnatts), jsonb_object_agg(oid, oid::regclass) filter (where is_code)
    from pg_class where oid >= 16384 and relkind in ('r', 'S');
    perform kintsugi.order_replay('mute');
    perform kintsugi.align_sequences(change);
    if is_code then
        perform kintsugi.start_code_watch();
    end if;
end $$;

create or replace function kintsugi.close_change() returns kintsugi.open_changes language plpgsql as $$
declare
    state kintsugi.open_changes;
begin
    delete from kintsugi.open_changes where transaction = pg_current_xact_id() returning * into strict state;
    if state.is_code then
        perform kintsugi.end_code_watch();
    end if;
    return state;
end $$;

-- NULL for a relation that the change made.
create or replace function kintsugi.old_name(state kintsugi.open_changes, relation oid) returns text language sql stable
return case when state.is_code then state.old_names ->> relation::text
    when state.old_widths ? relation::text then relation::regclass::text end;

-- The columns that the change added to tables that were there before. The test of the transaction leaves out one
-- that another added while this one waited for its lock.
create or replace function kintsugi.new_columns(state kintsugi.open_changes) returns setof pg_attribute language sql as $$
    select a.* from kintsugi.user_tables t join pg_attribute a on a.attrelid = t.relation
    where t.has_storage and t.relation in (select kintsugi.family(root) from unnest(state.tables || state.rewritten) root)
        and not a.attisdropped and case when a.attnum > (state.old_widths ->> t.relation::text)::int then 'in progress' =
            pg_xact_status((state.transaction::text::bigint + age(state.transaction::xid) - age(a.xmin))::text::xid8) end
$$;

create or replace function kintsugi.default_functions(relation oid, column_number int2) returns setof pg_proc language sql as $$
    select f.* from pg_attrdef, regexp_matches(adbin::text, 'funcid ([0-9]+)', 'g') m join pg_proc f on f.oid = m[1]::oid
    where (adrelid, adnum) = (relation, column_number)
$$;

-- Each shard has its own now(), so the home shard says what a default that is not volatile came to.
create or replace function kintsugi.first_values(state kintsugi.open_changes) returns jsonb language sql as $$
    select jsonb_agg(jsonb_build_object('relation', attrelid::regclass, 'name', attname, 'value', value))
        filter (where value is not null)
    from (select attrelid, attname, kintsugi.first_value(attrelid, attnum) as value from kintsugi.new_columns(state)
        where atthasmissing or attrelid = any (state.rewritten) and atthasdef and attgenerated = ''
            and attrelid in (select relation from kintsugi.placements where kind = 's')
            and exists (select from pg_attrdef where (adrelid, adnum) = (attrelid, attnum) and adbin::text !~ '^[{]CONST')
            and not exists (select from kintsugi.default_functions(attrelid, attnum) where provolatile = 'v')
        offset 0) v
$$;

-- The tables that replay must empty before the change and fill after it: those rewritten, and those whose foreign
-- keys to them PostgreSQL checks again.
create or replace function kintsugi.reloaded_tables(state kintsugi.open_changes) returns oid[] language sql as $$
    with recursive reloaded (relation) as (
        select unnest(state.rewritten)
        union
        select conrelid from pg_constraint k join reloaded on confrelid = relation where kintsugi.is_recent(k.xmin))
    select array(select relation from reloaded join kintsugi.user_tables using (relation)
        where has_storage and not is_unlogged order by 1)
$$;

create or replace function kintsugi.check_rows(state kintsugi.open_changes, adopted oid[]) returns void language plpgsql as $$
declare
    t record;
begin
    for t in select relation::regclass from unnest(adopted) relation where kintsugi.has_rows(relation) loop
        perform kintsugi.refuse(format('%s has rows, and is not placed like its new parent', t.relation),
            'Call kintsugi.shard_table or kintsugi.reference_table on it first.');
    end loop;
    for t in select attrelid::regclass as relation, attname from kintsugi.new_columns(state)
        where attrelid = any (state.rewritten) and attrelid in (select relation from kintsugi.placements where kind = 's')
            and (attidentity <> '' or exists (select from kintsugi.default_functions(attrelid, attnum)
                where proname = 'nextval'))
    loop
        if kintsugi.has_rows(t.relation) then
            perform kintsugi.refuse(format('cannot number the rows of the sharded table %s in a new column', t.relation),
                'Add the column while the table is empty or plain, or make a new table and fill it with INSERT ... SELECT.');
        end if;
    end loop;
    if kintsugi.reads_old_snapshot() and not kintsugi.reloaded_tables(state) <@ state.rewritten then
        perform kintsugi.refuse('cannot rewrite a table that others refer to at this isolation level',
            'Use a READ COMMITTED transaction.');
    end if;
end $$;

create or replace function kintsugi.log_change(state kintsugi.open_changes, change jsonb) returns void language plpgsql as $$
declare
    reloaded oid[];
begin
    perform kintsugi.check_rows(state, kintsugi.adapt_children());
    perform kintsugi.check_schema(false);
    reloaded := kintsugi.reloaded_tables(state);
    perform kintsugi.adapt();
    perform kintsugi.set_first_values(change);
    insert into kintsugi.schema_changes values ((change ->> 'number')::bigint, change);
    perform kintsugi.order_replay('unmute');
    perform kintsugi.journal_change(change,
        array_remove(array(select kintsugi.old_name(state, relation) from unnest(reloaded) relation), null));
    perform kintsugi.journal_rows(relation) from unnest(reloaded) relation;
end $$;

-- The statement as other shards and replay can run it. They have neither this session's temporary tables nor its
-- prepared statements.
create or replace function kintsugi.portable_statement(state kintsugi.open_changes, statement text) returns text
language plpgsql as $$
declare
    words text[] := kintsugi.words(statement);
    uses_temporary boolean := exists (select from pg_class c
        where relnamespace = pg_my_temp_schema() and kintsugi.words(relname) <@ words and (kintsugi.is_recent(c.xmin)
            or exists (select from pg_locks where pid = pg_backend_pid() and relation = c.oid)));
begin
    if not state.is_code and state.tags = '{CREATE TABLE AS}' and (uses_temporary or 'execute' = any (words)) then
        return (select format('create %s table %s (%s) %s', case when relpersistence = 'u' then 'unlogged' end,
            c.oid::regclass, (select string_agg(format('%I %s %s', attname, format_type(atttypid, atttypmod),
                    'collate ' || nullif(attcollation, 0)::regcollation), ', ' order by attnum)
                from pg_attribute where attrelid = c.oid and attnum > 0),
            'with (' || array_to_string(reloptions, ', ') || ')') from pg_class c where oid = state.tables[1]);
    end if;
    if uses_temporary and not (state.tags <@ '{CREATE FUNCTION, CREATE PROCEDURE}' and not state.is_code) then
        perform kintsugi.refuse('a lasting schema change cannot use a temporary table',
            'Spell out the columns, or drop the temporary table first.');
    end if;
    return statement;
end $$;

create or replace function kintsugi.journal_views(state kintsugi.open_changes) returns void language sql as $$
    select kintsugi.journal_view(oid) from pg_class where oid = any (state.tables) and relkind = 'm'
        and ('REFRESH MATERIALIZED VIEW' = any (state.tags) or 'CREATE MATERIALIZED VIEW' = any (state.tags) and relispopulated)
$$;

-- Replay confines the changes of other roles than superusers, and some things cannot be done there.
create or replace function kintsugi.check_confinable(state kintsugi.open_changes, statement text) returns void
language plpgsql set standard_conforming_strings = on as $$
begin
    if (select rolsuper from pg_authid where rolname = session_user) or kintsugi.needs_no_confining(statement) then
        return;
    elsif 'DROP OWNED' = any (state.tags) or state.is_code and statement ~* '\mreassign\s+owned\M' then
        perform kintsugi.refuse('only a superuser can drop or reassign what a role owns from here',
            'Send it as a statement of its own, with no comment before it.');
    elsif state.is_code and statement ~* ('\m(set|reset)\s+((local|session)\s+)?(role|session\s+authorization)\M'
            || '|\mset_config\s*\(\s*''(role|session_authorization)''')
        or state.tags && '{CREATE FUNCTION, ALTER FUNCTION, CREATE PROCEDURE, ALTER PROCEDURE, ALTER ROUTINE}'
        and exists (select from pg_proc f, unnest(proconfig) setting
            where kintsugi.is_recent(f.xmin) and setting ~ '^(role|session_authorization)=')
    then
        perform kintsugi.refuse('only a superuser can set a role inside a schema change',
            'Send SET ROLE as a statement of its own, or make the function SECURITY DEFINER.');
    end if;
end $$;

-- Returns the change for the other shards, or a string if there is nothing for them: "temporary" if it
-- touched only temporary objects, "skipped" if what it was to create exists, and "refreshed" after a REFRESH.
create or replace function kintsugi.lead_change(token text, statement text) returns jsonb language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    state kintsugi.open_changes;
    is_shared boolean;
    change jsonb;
begin
    perform kintsugi.authorize(token);
    state := kintsugi.close_change();
    is_shared := state.shared_fingerprint <> kintsugi.shared_fingerprint();
    if state.tags[1] = 'REFRESH MATERIALIZED VIEW' and not state.is_code then
        -- CONCURRENTLY works through temporary tables.
        if is_shared or state.lasting_commands > 1 then
            perform kintsugi.refuse('cannot change the schema from inside a function', 'Take it out of the view.');
        end if;
        perform kintsugi.end_redirect(oid) from pg_class where oid = any (state.tables) and relkind = 'm';
        perform kintsugi.order_replay('unmute');
        perform kintsugi.journal_views(state);
        return '"refreshed"';
    elsif state.lasting_commands = 0 and not is_shared and (state.is_temporary or state.tags[1] like 'CREATE %') then
        perform kintsugi.check_inheritance();
        perform kintsugi.check_machinery();
        perform kintsugi.order_replay('unmute');
        return to_jsonb(case when state.is_temporary then 'temporary' else 'skipped' end);
    elsif state.is_temporary then
        perform kintsugi.refuse('one statement cannot change both temporary and lasting objects',
            'Use one statement for each kind.');
    elsif state.is_code and is_shared and 'password' = any (kintsugi.words(statement)) then
        perform kintsugi.refuse('a DO block cannot set a password',
            'Set it with an ALTER ROLE of its own, so that it stays out of the log.');
    end if;
    perform kintsugi.check_confinable(state, statement);
    change := kintsugi.new_change(kintsugi.portable_statement(state, statement), state.settings) || jsonb_strip_nulls(
        jsonb_build_object(
            'sequences', (select jsonb_object_agg(name, (kintsugi.sequence_state(sequence)).last_value)
                from kintsugi.user_sequences, kintsugi.old_name(state, sequence) name
                where is_altered and name is not null and sequence = any (kintsugi.locked_sequences())),
            'first_values', kintsugi.first_values(state),
            'copies', (select jsonb_agg(relation::regclass) from kintsugi.placements
                where kind = 'r' and relation = any (state.rewritten))));
    perform kintsugi.log_change(state, change);
    perform kintsugi.journal_views(state);
    return change;
end $$;

-- Before the node replaces the rows of `copies`, which would trip a DO block's watch.
create or replace function kintsugi.pause_change(token text) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.end_code_watch();
end $$;

create or replace function kintsugi.follow_change(token text, change jsonb) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.log_change(kintsugi.close_change(), change);
end $$;
