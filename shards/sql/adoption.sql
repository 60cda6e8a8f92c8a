-- Taking an existing database as the home shard: all that it has becomes the first schema change, and its rows
-- follow in the journal, so that it can be rebuilt and other shards can get its schema.

create or replace function kintsugi.awaits_adoption() returns boolean language sql stable set search_path = pg_catalog, pg_temp as $$
    with objects (id, namespace) as (
        select oid, relnamespace from pg_class where relpersistence <> 't' and relkind not in ('t', 'i')
        union all select oid, pronamespace from pg_proc
        union all select oid, typnamespace from pg_type where typtype in ('e', 'd', 'r')
        union all select oid, collnamespace from pg_collation
        union all select oid, 0 from pg_extension
        union all select oid, 0 from pg_authid where rolname <> session_user
        union all select oid, oid from pg_namespace where nspname !~ '^pg_')
    select not exists (select from kintsugi.schema_changes)
        and exists (select from objects where id >= 16384 and namespace <> 'kintsugi'::regnamespace)
$$;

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

-- Straight into the catalog, as SET would quote each list setting's value as one item.
create or replace function kintsugi.store_settings(database oid, role oid, settings text[]) returns void language sql
set search_path = pg_catalog, pg_temp as $$
    delete from pg_db_role_setting where (setdatabase, setrole) = (database, role);
    insert into pg_db_role_setting select database, role, settings where settings is not null;
$$;

create or replace function kintsugi.database_oid() returns oid language sql stable
return (select oid from pg_database where datname = current_database());

-- `statement` has %I for the database, whose name may differ from shard to shard.
create or replace function kintsugi.on_database(statement text, role_sql text) returns void language plpgsql as $$
begin
    execute format(statement, current_database(), role_sql);
end $$;

-- What pg_dump leaves out: roles, memberships, and the database's own owner, privileges and settings.
create or replace function kintsugi.dump_roles() returns text language sql stable as $$
    with statements (stage, statement) as (
        select 1, format('select kintsugi.ensure_role(%L, %L, %L)', rolname, concat(
                case when not rolsuper then 'no' end, 'superuser ', case when not rolinherit then 'no' end, 'inherit ',
                case when not rolcreaterole then 'no' end, 'createrole ', case when not rolcreatedb then 'no' end,
                'createdb ', case when not rolcanlogin then 'no' end, 'login ',
                case when not rolreplication then 'no' end, 'replication ', case when not rolbypassrls then 'no' end,
                'bypassrls connection limit ', rolconnlimit, ' password ', quote_nullable(rolpassword),
                ' valid until ' || quote_literal(rolvaliduntil)),
            (select setconfig from pg_db_role_setting where (setdatabase, setrole) = (0, a.oid)))
        from pg_authid a where rolname !~ '^pg_'
        union all
        -- From PostgreSQL 16 on, a membership has two more options.
        select 2, format('grant %s to %s %s', roleid::regrole, member::regrole, coalesce(
            'with admin ' || admin_option || ', inherit ' || (to_jsonb(m) ->> 'inherit_option')
                || ', set ' || (to_jsonb(m) ->> 'set_option'), case when admin_option then 'with admin option' end))
        from pg_auth_members m where pg_get_userbyid(member) !~ '^pg_'
        union all
        select 3, format('select kintsugi.store_settings(kintsugi.database_oid(), %L::regrole, %L)', setrole::regrole,
            setconfig)
        from pg_db_role_setting where setdatabase = kintsugi.database_oid()
        union all
        select stage, format('select kintsugi.on_database(%L, %L)', statement, role_sql)
        from pg_database, lateral (
            select 4, 'alter database %I owner to %s', datdba::regrole::text
            union all select 5, 'revoke all on database %I from %s', 'public' where datacl is not null
            union all select 6, concat('grant ', privilege_type, ' on database %I to %s',
                case when is_grantable then ' with grant option' end),
                case grantee when 0 then 'public' else grantee::regrole::text end from aclexplode(datacl)
        ) s (stage, statement, role_sql) where oid = kintsugi.database_oid())
    select string_agg(statement || E';\n', '' order by stage) from statements
$$;

-- `dump` is the schema, as pg_dump prints it.
create or replace function kintsugi.adopt(dump text) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    change jsonb := kintsugi.new_change(kintsugi.dump_roles() || dump, '[]');
    target regclass;
begin
    if exists (select from pg_largeobject_metadata) then
        perform kintsugi.refuse('cannot adopt a database that has large objects', 'Move them to bytea columns.');
    end if;
    perform kintsugi.check_schema(true);
    for target in select relation from kintsugi.user_tables order by 1 loop
        execute format('lock table only %s in share mode', target);
    end loop;
    perform kintsugi.adapt();
    insert into kintsugi.schema_changes values ((change ->> 'number')::bigint, change);
    perform kintsugi.journal_change(change);
    for target in select relation from kintsugi.user_tables where has_storage and not is_unlogged order by 1 loop
        -- An extension's script may have filled it again.
        perform kintsugi.order_replay('run', format('select kintsugi.delete_rows(%L)', target));
        perform kintsugi.journal_rows(target);
    end loop;
    perform kintsugi.journal_view(oid) from pg_class where relkind = 'm' and relispopulated;
    perform kintsugi.mark_all_sequences();
end $$;
