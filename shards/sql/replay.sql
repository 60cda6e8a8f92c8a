-- The list of schema changes, and making one again: on replay, or on a new shard.
--
-- The home shard describes a change as JSON:
--
--   version       1
--   number        its place among all changes
--   sql           the statement
--   settings      those that its meaning depends on, the roles among them
--   sequences     where the sequences that it alters stood, so that new bounds are judged as on the home shard
--   first_values  what old rows have in the columns that it adds
--   copies        the reference tables that it rewrote, whose rows the node copies from the home shard

create table if not exists kintsugi.schema_changes (number bigint primary key, change jsonb not null);

create sequence if not exists kintsugi.change_numbers;

create or replace function kintsugi.continue_change_numbers() returns void language sql as $$
    select setval('kintsugi.change_numbers', max(number)) from kintsugi.schema_changes
    having max(number) >= (select last_value from kintsugi.change_numbers)
$$;

-- Called with the client's rights and search path. The roles are given by their present names, and so that replay
-- can take them even if a membership has been revoked since SET ROLE.
create or replace function kintsugi.session_settings() returns jsonb language sql stable
return (select jsonb_agg(jsonb_build_array(name, current_setting(name)) order by place) from unnest(array[
    'search_path', 'datestyle', 'intervalstyle', 'timezone', 'timezone_abbreviations', 'standard_conforming_strings',
    'backslash_quote', 'array_nulls', 'transform_null_equals', 'xmloption', 'lc_monetary', 'extra_float_digits',
    'bytea_output', 'default_text_search_config', 'default_table_access_method', 'default_toast_compression',
    'check_function_bodies', 'row_security']) with ordinality s (name, place))
    || jsonb_build_array(
        array['session_authorization', case when pg_has_role(session_user, current_user, 'member')
            then session_user else current_user end::text],
        array['role', case when current_user = session_user then 'none' else current_user::text end]);

-- Sets each, and returns what they were. It runs under any search path.
create or replace function kintsugi.swap_settings(settings jsonb) returns jsonb language plpgsql as $$
declare
    previous pg_catalog.jsonb := kintsugi.session_settings();
    setting pg_catalog.jsonb;
begin
    for setting in select pg_catalog.jsonb_array_elements(settings) loop
        perform pg_catalog.set_config(
            pg_catalog.jsonb_array_element_text(setting, 0), pg_catalog.jsonb_array_element_text(setting, 1), false);
    end loop;
    return previous;
end $$;

create or replace function kintsugi.align_sequences(change jsonb) returns void language plpgsql as $$
begin
    perform kintsugi.run_internal(
        format('alter sequence %s restart %s', s.sequence, least(greatest(value::bigint, s.low), s.high)))
    from jsonb_each_text(change -> 'sequences') join kintsugi.user_sequences s on s.sequence = to_regclass(key);
end $$;

create or replace function kintsugi.set_first_values(change jsonb) returns void language sql as $$
    select kintsugi.set_first_value(relation::regclass, name, value)
    from jsonb_to_recordset(change -> 'first_values') v (relation text, name name, value text)
$$;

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
    previous := kintsugi.swap_settings(settings || '[["check_function_bodies", "off"]]');
    execute statement;
    perform kintsugi.swap_settings(previous);
    if cell is not null then
        perform kintsugi.close_cell(cell);
    end if;
end $$;

-- Roles belong to a server, so one that was emptied to be filled again still has the cluster's. The log makes each
-- anew. PostgreSQL refuses to drop one that has anything in another database.
create or replace function kintsugi.run_role_change(statement text, settings jsonb) returns void language plpgsql as $$
begin
    perform kintsugi.run_again(statement, settings);
exception when duplicate_object then
    execute (select format('drop role %I', rolname) from pg_authid where strpos(sqlerrm, '"' || rolname || '"') > 0
        order by length(rolname) desc limit 1);
    perform kintsugi.run_again(statement, settings);
end $$;

-- What replay runs. The journal brings the rows of the `emptied` tables after it.
create or replace function kintsugi.apply_schema_change(change jsonb, emptied text[] default '{}') returns void language plpgsql
set search_path = pg_catalog, pg_temp set session_replication_role = replica set kintsugi.internal = on as $$
declare
    statement text := change ->> 'sql';
begin
    if change -> 'version' is distinct from '1' then
        raise data_corrupted using message = format('schema change of unknown version %s', change -> 'version');
    end if;
    perform kintsugi.delete_rows(name::regclass) from unnest(emptied) name;
    perform kintsugi.align_sequences(change);
    if kintsugi.is_about_role(statement) then
        perform kintsugi.run_role_change(statement, change -> 'settings');
    else
        perform kintsugi.run_again(statement, change -> 'settings');
    end if;
    perform kintsugi.adapt();
    perform kintsugi.set_first_values(change);
    insert into kintsugi.schema_changes values ((change ->> 'number')::bigint, change);
end $$;

create or replace function kintsugi.journal_change(change jsonb, emptied text[] default '{}') returns void language sql as $$
    select kintsugi.order_replay('run', format('select kintsugi.apply_schema_change(%L, %L)', change, emptied))
$$;

-- Makes and logs a change that other shards already have, unless this one has it too.
create or replace function kintsugi.adopt_schema_change(change jsonb) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    wanted bigint := change ->> 'number';
begin
    if not exists (select from kintsugi.schema_changes where number = wanted) then
        perform kintsugi.order_replay('mute');
        perform kintsugi.apply_schema_change(change);
        perform kintsugi.order_replay('unmute');
        perform kintsugi.journal_change(change);
    end if;
end $$;

create or replace function kintsugi.new_change(statement text, settings jsonb) returns jsonb language sql
return jsonb_build_object('version', 1, 'number', nextval('kintsugi.change_numbers'), 'sql', statement, 'settings', settings);

-- For a superuser on a shard that no node uses: makes and logs one change there, with no checks.
create or replace function kintsugi.run_schema_change(statement text) returns void language sql
return kintsugi.adopt_schema_change(kintsugi.new_change(statement, '[["search_path", "public"]]'));
