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
create or replace function kintsugi.run_masked(statements text[], settings jsonb, masked regclass[]) returns void
language plpgsql set enable_indexscan = off set enable_indexonlyscan = off set enable_bitmapscan = off as $$
declare
    tables pg_class[];
    target regclass;
begin
    for target in select oid from pg_class where oid = any (masked::oid[]) and relkind = 'r' loop
        execute format('lock table only %s in share update exclusive mode', target);
    end loop;
    tables := array(select c from pg_class c where oid = any (masked::oid[]));
    update pg_class set relfilenode = pg_relation_filenode('kintsugi.void'),
        reltablespace = (select reltablespace from pg_class where oid = 'kintsugi.void'::regclass)
    where oid = any (masked::oid[]);
    perform kintsugi.run_again(statement, settings) from unnest(statements) statement;
    update pg_class c set (relfilenode, reltablespace, relpages, reltuples) = (t.relfilenode, t.reltablespace, t.relpages, t.reltuples)
    from unnest(tables) t where c.oid = t.oid;
end $$;

create or replace function kintsugi.fill_index(target regclass) returns void language plpgsql as $$
begin
    perform kintsugi.run_under(kintsugi.path_for((select indrelid from pg_index where indexrelid = target)), 'change',
        format('reindex index %s', target));
end $$;

-- The same, and then fills the indexes that the statements made on those tables.
create or replace function kintsugi.run_unchecked(statements text[], settings jsonb, checked regclass[]) returns void
language plpgsql as $$
declare
    indexes oid[] := array(select indexrelid from pg_index where indrelid = any (checked::oid[]));
begin
    perform kintsugi.run_masked(statements, settings, checked);
    perform kintsugi.fill_index(id) from unnest(array(
        select indexrelid from pg_index where indrelid = any (checked::oid[]) and indexrelid <> all (indexes))) id;
end $$;

-- Whether an error is the server's trouble, and says nothing of the statement.
create or replace function kintsugi.is_passing(code text) returns boolean language sql immutable
return code ~ '^(08|40|53|55P03|57|58|F0)';

-- The indexes of a table, or of all, that call a function which may have been replaced or is not as immutable as it says.
create or replace function kintsugi.fragile_indexes(target oid) returns setof oid language plpgsql stable as $$
begin
    return query execute 'select indexrelid from pg_index where (indexprs is not null or indpred is not null)
        and not kintsugi.is_reliable(''pg_class'', indexrelid, concat(indexprs, indpred))'
        || coalesce(' and indrelid = ' || target, '') || ' order by 1';
end $$;

-- PostgreSQL simplifies the expressions even of an invalid index before a write, and fills it again in a TRUNCATE or a
-- REFRESH. It passes over a hidden one, which is invalid from then on.
create or replace function kintsugi.hide_indexes(indexes oid[], hidden boolean) returns void language plpgsql as $$
begin
    update pg_index set (indislive, indisready, indisvalid) = (not hidden, false, false) where indexrelid = any (indexes);
    -- A backend keeps each table's list of indexes.
    update pg_class set relpages = relpages where oid in (select indrelid from pg_index where indexrelid = any (indexes));
end $$;

-- For a change that has failed, perhaps in a function that is not as immutable as it says: PostgreSQL calls those just to
-- define an index or a check. Now no user's function runs, and the tables that the change may name seem empty. The
-- indexes that it builds are filled afterwards, and one that cannot be is left invalid.
create or replace function kintsugi.run_blind(change jsonb) returns void language plpgsql as $$
declare
    statements text[] := kintsugi.texts(change -> 'statements');
    words text[] := kintsugi.words(array_to_string(statements, ' '));
    files oid[] := array(select relfilenode from pg_class where relkind = 'i');
    indexes oid[] := array(select indexrelid from pg_index);
    -- A statement may need one of these to be valid, as it was on the shard.
    given_up oid[] := array(select indexrelid from pg_index where not indisready);
    masked regclass[] := kintsugi.texts(change -> 'checked');
    target regclass;
begin
    -- No statement that replaces or drops a table's file may see the empty one.
    if kintsugi.begins_with(statements[1], 'create\s+((unique\s+)?index|(\w+\s+)?table|schema)\s')
        or kintsugi.begins_with(statements[1], 'alter\s+table\s') and not words && '{tablespace}'
    then
        masked := masked || array(select distinct c.oid::regclass from pg_class named, kintsugi.family(named.oid) f (id), pg_class c
            where named.oid >= 16384 and kintsugi.words(named.relname) <@ (words || ''::text) and c.oid = f.id
                and c.relkind in ('r', 'm') and c.relpersistence <> 't' and c.relnamespace <> 'kintsugi'::regnamespace
                and c.oid <> all (kintsugi.texts(change -> 'emptied')::regclass[]));
    end if;
    perform kintsugi.silence(array(select oid from pg_proc where oid >= 16384 and prokind = 'f'));
    -- Reading a constant of an array or a row checks the domains in it.
    update pg_constraint set contype = 't' where contype = 'c' and contypid >= 16384;
    perform kintsugi.delete_rows(name::regclass) from unnest(kintsugi.texts(change -> 'emptied')) name;
    update pg_index set indisvalid = true where indexrelid = any (given_up);
    perform kintsugi.run_masked(statements, change -> 'settings', masked);
    update pg_index set indisvalid = false where indexrelid = any (given_up) and not indisready;
    -- A function that the change has replaced keeps its new body.
    delete from kintsugi.silenced using pg_proc f where f.oid = routine and prosrc <> kintsugi.harmless_body(proargmodes);
    perform kintsugi.resume_code();
    for target in select oid from pg_class where relkind = 'i' and (oid <> all (indexes) or relfilenode <> all (files)) loop
        begin
            perform kintsugi.fill_index(target);
        exception when others then
            if kintsugi.is_passing(sqlstate) then
                raise;
            end if;
            raise warning 'the index % is invalid now: %', target, sqlerrm;
            update pg_index set indisvalid = false, indisready = false where indexrelid = target;
        end;
    end loop;
end $$;

create or replace function kintsugi.run_change(change jsonb) returns void language plpgsql as $$
declare
    statements text[] := kintsugi.texts(change -> 'statements');
begin
    perform kintsugi.delete_rows(name::regclass) from unnest(kintsugi.texts(change -> 'emptied')) name;
    if not change ? 'settings' then
        execute statements[1];
    elsif change ? 'checked' then
        perform kintsugi.run_unchecked(statements, change -> 'settings', kintsugi.texts(change -> 'checked')::regclass[]);
    else
        perform kintsugi.run_again(statement, change -> 'settings') from unnest(statements) statement;
    end if;
end $$;

-- What replay runs. Only a change of version 1 comes with `emptied`.
create or replace function kintsugi.apply_schema_change(change jsonb, emptied text[] default '{}') returns void language plpgsql
set search_path = pg_catalog, pg_temp set session_replication_role = replica set kintsugi.internal = on as $$
declare
    statement text := change -> 'statements' ->> 0;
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
    perform kintsugi.align_sequences(change);
    -- An enum that was made or extended in a subtransaction could not be used in the same transaction.
    if not change ? 'settings' or kintsugi.begins_with(statement, '(create|alter)\s+extension\s')
        or statement ~* '\m(as\s+enum|add\s+value)\M' and kintsugi.begins_with(statement, '(create|alter)\s+type\s')
    then
        perform kintsugi.run_change(change);
    else
        begin
            perform kintsugi.run_change(change);
        exception when others then
            if kintsugi.is_passing(sqlstate) then
                raise;
            end if;
            perform kintsugi.run_blind(change);
        end;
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
