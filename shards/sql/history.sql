-- Replaying schema changes of version 1, which old redo and images have. Nothing writes them any more.
--
--   number        its place among all changes
--   sql           the client's statement, or a whole adopted schema
--   settings, sequences    as in version 2
--   first_values  what old rows have in the columns that it adds

-- A row says that the shard has been given a schema. One of version 1 says that its log may have it only as such changes.
create table if not exists kintsugi.schema_changes (number bigint primary key, change jsonb not null);

delete from kintsugi.schema_changes where number < (select max(number) from kintsugi.schema_changes);
update kintsugi.schema_changes set change = '{"version": 1}' where change ? 'sql';

-- Every server has superusers of its own already, which keep their passwords.
create or replace function kintsugi.ensure_role(role_name name, options text, settings text[]) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    if not exists (select from pg_authid where rolname = role_name) then
        execute format('create role %I', role_name);
    elsif exists (select from pg_authid where rolname = role_name and (oid = 10 or rolname = session_user)) then
        return;
    end if;
    execute format('alter role %I %s', role_name, options);
    perform kintsugi.store_settings(0, quote_ident(role_name)::regrole, settings);
end $$;

-- `statement` has %I for the database, whose name may differ from shard to shard.
create or replace function kintsugi.on_database(statement text, role_sql text) returns void language plpgsql as $$
begin
    execute format(statement, current_database(), role_sql);
end $$;

create or replace function kintsugi.set_first_values(change jsonb) returns void language sql as $$
    select kintsugi.set_first_value(relation::regclass, name, value)
    from jsonb_to_recordset(change -> 'first_values') v (relation text, name name, value text)
$$;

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

create or replace function kintsugi.apply_history(change jsonb, emptied text[]) returns void language plpgsql as $$
declare
    statement text := change ->> 'sql';
begin
    perform kintsugi.delete_rows(name::regclass) from unnest(emptied) name;
    perform kintsugi.align_sequences(change);
    if kintsugi.is_about_role(statement) then
        perform kintsugi.run_role_change(statement, change -> 'settings');
    else
        perform kintsugi.run_again(statement, change -> 'settings');
    end if;
    -- An adopted schema sets these for the session.
    perform set_config('search_path', 'pg_catalog, pg_temp', true);
    perform kintsugi.adapt_children(kintsugi.whole_scope());
    perform kintsugi.adapt(kintsugi.whole_scope() || array(select relation from kintsugi.lookup_columns));
    perform kintsugi.set_first_values(change);
    perform kintsugi.remember_roles();
    insert into kintsugi.schema_changes values (1, '{"version": 1}') on conflict do nothing;
end $$;
