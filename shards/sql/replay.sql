-- Making a schema change again, on replay. The log has it as JSON:
--
--   version     2
--   statements  what to run, with all that the change evaluated pinned in it
--   settings    those that their meaning depends on, the roles last; absent if the statements are our own
--   sequences   where the sequences that it alters stood, so that new bounds are judged as on the home shard
--   emptied     the tables that it rewrote, whose rows follow in the journal
--   checked     the tables whose rows it checked against a constraint
--   scope       the relations whose guards and replica identities may change
--   roles       instead of all those, the entries that roles.sql describes

-- Called with the client's rights and search path. The roles are given by their present names, and so that replay
-- can take them even if a membership has been revoked since SET ROLE.
create or replace function kintsugi.session_settings() returns jsonb language sql stable
return to_jsonb(array[
    array['search_path', current_setting('search_path')], array['datestyle', current_setting('datestyle')],
    array['intervalstyle', current_setting('intervalstyle')], array['timezone', current_setting('timezone')],
    array['timezone_abbreviations', current_setting('timezone_abbreviations')],
    array['standard_conforming_strings', current_setting('standard_conforming_strings')],
    array['backslash_quote', current_setting('backslash_quote')], array['array_nulls', current_setting('array_nulls')],
    array['transform_null_equals', current_setting('transform_null_equals')], array['xmloption', current_setting('xmloption')],
    array['lc_monetary', current_setting('lc_monetary')], array['extra_float_digits', current_setting('extra_float_digits')],
    array['bytea_output', current_setting('bytea_output')],
    array['default_text_search_config', current_setting('default_text_search_config')],
    array['default_table_access_method', current_setting('default_table_access_method')],
    array['default_toast_compression', current_setting('default_toast_compression')],
    array['row_security', current_setting('row_security')],
    array['quote_all_identifiers', current_setting('quote_all_identifiers')],
    array['session_authorization', case when pg_has_role(session_user, current_user, 'member')
        then session_user else current_user end::text],
    array['role', case when current_user = session_user then 'none' else current_user::text end]]);

-- Sets each, and returns what they were, in the order that puts them back. It runs under any search path.
create or replace function kintsugi.swap_settings(settings jsonb, is_local boolean) returns jsonb language plpgsql as $$
declare
    previous pg_catalog.jsonb := '[]';
    setting pg_catalog.jsonb;
    name pg_catalog.text;
begin
    for setting in select pg_catalog.jsonb_array_elements(settings) loop
        name := pg_catalog.jsonb_array_element_text(setting, 0);
        previous := pg_catalog.jsonb_insert(previous, '{0}', pg_catalog.jsonb_build_array(name, pg_catalog.current_setting(name, true)));
        perform pg_catalog.set_config(name, pg_catalog.jsonb_array_element_text(setting, 1), is_local);
    end loop;
    return previous;
end $$;

create or replace function kintsugi.align_sequences(change jsonb) returns void language plpgsql as $$
begin
    perform kintsugi.run_internal(
        format('alter sequence %s restart %s', s.sequence, least(greatest(value::bigint, s.low), s.high)))
    from jsonb_each_text(change -> 'sequences') join kintsugi.user_sequences s on s.sequence = to_regclass(key);
end $$;

-- Whether a statement's first words fit a pattern. It may say no if there is an unusual comment before them.
create or replace function kintsugi.begins_with(statement text, pattern text) returns boolean language sql immutable
return statement ~* (E'^(\\s|--[^\n\r]*[\n\r]|/[*][^*/]*[*]/)*(' || pattern || ')');

create or replace function kintsugi.is_about_role(statement text) returns boolean language sql immutable
return kintsugi.begins_with(statement, '(create|alter)\s+(role|group|user(?!\s+mapping\s))\s');

-- These run nobody's code, and some would not work if they were confined.
create or replace function kintsugi.needs_no_confining(statement text) returns boolean language sql immutable
return kintsugi.is_about_role(statement) or kintsugi.begins_with(statement, '(drop|reassign)\s+owned\s');

-- Runs a statement under the settings that it first had. Another role's is confined (see owners.sql), as the
-- session would otherwise let its code take the superuser's rights back.
create or replace function kintsugi.run_again(statement text, settings jsonb) returns void language plpgsql as $$
declare
    named jsonb := (select jsonb_object_agg(pair ->> 0, pair -> 1) from jsonb_array_elements(settings) pair);
    author pg_authid := (select a from pg_authid a where rolname = named ->> 'session_authorization');
    cell regclass;
    previous jsonb;
begin
    if not author.rolsuper and not kintsugi.needs_no_confining(statement) then
        cell := kintsugi.open_cell(coalesce((select oid from pg_authid where rolname = named ->> 'role'), author.oid),
            named ->> 'search_path', 'change', statement);
        statement := format('refresh materialized view %s', cell);
    end if;
    -- A body may name a temporary table that is long gone.
    previous := kintsugi.swap_settings('[["check_function_bodies", "off"]]'
        || jsonb_path_query_array(settings, 'strict $[*] ? (@[0] != "check_function_bodies")'), false);
    execute statement;
    perform kintsugi.swap_settings(previous, false);
    if cell is not null then
        perform kintsugi.close_cell(cell);
    end if;
end $$;

-- It has no rows, ever.
create table if not exists kintsugi.void ();
alter table kintsugi.void enable row level security;

-- Runs statements while some tables seem empty, so that no constraint is evaluated for their rows. PostgreSQL has no
-- setting for that, so the tables are given an empty file meanwhile. No other transaction sees the change.
create or replace function kintsugi.run_unchecked(statements text[], settings jsonb, checked regclass[]) returns void
language plpgsql set enable_indexscan = off set enable_indexonlyscan = off set enable_bitmapscan = off as $$
declare
    tables pg_class[];
    indexes oid[] := array(select indexrelid from pg_index where indrelid = any (checked::oid[]));
    target regclass;
begin
    execute format('lock table only %s in share update exclusive mode', array_to_string(checked, ', only '));
    tables := array(select c from pg_class c where oid = any (checked::oid[]));
    update pg_class set relfilenode = pg_relation_filenode('kintsugi.void'),
        reltablespace = (select reltablespace from pg_class where oid = 'kintsugi.void'::regclass)
    where oid = any (checked::oid[]);
    perform kintsugi.run_again(statement, settings) from unnest(statements) statement;
    update pg_class c set (relfilenode, reltablespace, relpages, reltuples) = (t.relfilenode, t.reltablespace, t.relpages, t.reltuples)
    from unnest(tables) t where c.oid = t.oid;
    for target in select indexrelid from pg_index where indrelid = any (checked::oid[]) and indexrelid <> all (indexes) loop
        perform kintsugi.run_under(kintsugi.path_for((select indrelid from pg_index where indexrelid = target)), 'change',
            format('reindex index %s', target));
    end loop;
end $$;

-- What replay runs. Only a change of version 1 comes with `emptied`.
create or replace function kintsugi.apply_schema_change(change jsonb, emptied text[] default '{}') returns void language plpgsql
set search_path = pg_catalog, pg_temp set session_replication_role = replica set kintsugi.internal = on as $$
declare
    statements text[] := kintsugi.texts(change -> 'statements');
    scope oid[];
begin
    if change -> 'version' = '1' then
        perform kintsugi.apply_history(change, emptied);
        return;
    elsif change -> 'version' is distinct from '2' then
        raise data_corrupted using message = format('schema change of unknown version %s', change -> 'version');
    elsif change ? 'roles' then
        perform kintsugi.set_roles(change -> 'roles', false);
        return;
    end if;
    perform kintsugi.delete_rows(name::regclass) from unnest(kintsugi.texts(change -> 'emptied')) name;
    perform kintsugi.align_sequences(change);
    if not change ? 'settings' then
        execute statements[1];
    elsif change ? 'checked' then
        perform kintsugi.run_unchecked(statements, change -> 'settings', kintsugi.texts(change -> 'checked')::regclass[]);
    else
        perform kintsugi.run_again(statement, change -> 'settings') from unnest(statements) statement;
    end if;
    scope := kintsugi.texts(change -> 'scope')::regclass[]::oid[]
        || array(select relation from kintsugi.placements where not exists (select from pg_class where oid = relation));
    perform kintsugi.adapt_children(scope);
    perform kintsugi.adapt(scope);
end $$;

create or replace function kintsugi.journal_change(change jsonb) returns void language plpgsql as $$
begin
    perform kintsugi.order_replay('run', format('select kintsugi.apply_schema_change(%L)', change || '{"version": 2}'));
end $$;

-- Has replay replace a table's rows with those that it has now.
create or replace function kintsugi.journal_table(target regclass) returns void language plpgsql as $$
begin
    execute format('lock table only %s in share mode', target);
    perform kintsugi.order_replay('run', format('select kintsugi.delete_rows(%L)', target));
    perform kintsugi.journal_rows(target);
end $$;

-- For a superuser on a shard that no node uses: makes and logs one change there, with no checks and no pins.
create or replace function kintsugi.run_schema_change(statement text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    change jsonb := jsonb_build_object('version', 2, 'statements', array[statement], 'settings', '[["search_path", "public"]]'::jsonb);
begin
    perform kintsugi.order_replay('mute');
    perform kintsugi.apply_schema_change(change);
    perform kintsugi.adapt_children(kintsugi.whole_scope());
    perform kintsugi.adapt(kintsugi.whole_scope());
    perform kintsugi.order_replay('unmute');
    perform kintsugi.journal_change(change || jsonb_build_object('scope', kintsugi.whole_scope()::regclass[]));
end $$;
