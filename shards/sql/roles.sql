-- What a server has outside its databases: roles, and the database's own owner, privileges and settings.
--
-- No event trigger tells of these, so they travel as state. Each shard remembers the state that its log has, and a
-- change is the difference from that: a list of entries, each with the parts of one role's state that are new.
--
--   name        absent for a role that is dropped, and empty for the database
--   old_name    for a role that is renamed or dropped
--   is_new      the change made the role; false if it was found on the home shard's server
--   was         the old values of the parts

create or replace function kintsugi.database_oid() returns oid language sql stable
return (select oid from pg_database where datname = current_database());

-- The database has the id 0, as settings for all roles do.
create or replace view kintsugi.role_states as
with memberships as (
    -- From PostgreSQL 16 on, a membership has two more options. Each server has its own name for the role 10.
    select member, jsonb_agg(jsonb_strip_nulls(jsonb_build_object('role', r.rolname, 'grantor', g.rolname,
        'admin', admin_option, 'inherit', to_jsonb(m) -> 'inherit_option', 'set', to_jsonb(m) -> 'set_option'))
        order by r.rolname, g.rolname) as list
    from pg_auth_members m join pg_authid r on r.oid = roleid left join pg_authid g on g.oid = grantor and grantor <> 10
    where roleid >= 16384 or member >= 16384 or member = 10 group by member),
roles (id, is_changed, state) as (
    select a.oid, kintsugi.is_mine(a.xmin), jsonb_build_object('name', rolname, 'password', rolpassword,
        'attributes', concat(case when not rolsuper then 'no' end, 'superuser ', case when not rolinherit then 'no' end,
            'inherit ', case when not rolcreaterole then 'no' end, 'createrole ', case when not rolcreatedb then 'no' end,
            'createdb ', case when not rolcanlogin then 'no' end, 'login ', case when not rolreplication then 'no' end,
            'replication ', case when not rolbypassrls then 'no' end, 'bypassrls connection limit ', rolconnlimit,
            ' valid until ' || quote_literal(rolvaliduntil)),
        'comment', description, 'memberships', coalesce(list, '[]'))
    from pg_authid a left join memberships on member = a.oid
    left join pg_shdescription on (objoid, classoid) = (a.oid, a.tableoid)
    union all
    select 0, true, jsonb_build_object('name', '', 'owner', pg_get_userbyid(datdba), 'connections', datconnlimit,
        'privileges', datacl::text, 'comment', shobj_description(oid, 'pg_database'),
        'parameters', array(select format('grant %s on parameter %I to %s %s', privilege_type, parname,
                case grantee when 0 then 'public' else grantee::regrole::text end,
                case when is_grantable then 'with grant option' end)
            from pg_parameter_acl, aclexplode(paracl) where grantee <> 10 order by 1))
    from pg_database where datname = current_database())
select id, is_changed, state || jsonb_build_object('settings', everywhere.setconfig, 'settings_here', here.setconfig) as state
from roles
left join pg_db_role_setting everywhere on (everywhere.setdatabase, everywhere.setrole) = (0, id)
left join pg_db_role_setting here on (here.setdatabase, here.setrole) = ((select kintsugi.database_oid()), id);

-- `from_log` has the parts that the log has set, as against those that the server came with.
create table if not exists kintsugi.known_roles (id oid primary key, state jsonb not null, from_log text[] not null default '{}');
alter table kintsugi.known_roles enable row level security;

create or replace function kintsugi.remember_roles() returns void language plpgsql as $$
begin
    with present as (select * from kintsugi.role_states),
    gone as (delete from kintsugi.known_roles where id not in (select id from present))
    insert into kintsugi.known_roles select id, p.state from present p left join kintsugi.known_roles k using (id)
    where p.state is distinct from k.state order by id
    on conflict (id) do update set state = excluded.state;
end $$;

-- The superusers that a server came with, which the node needs there.
create or replace function kintsugi.is_servers_own(role oid) returns boolean language sql stable
return role = 10 or role = (select nspowner from pg_namespace where nspname = 'kintsugi');

-- Such a role's attributes, without those that would lock the node out. Over TCP it logs in with a password.
create or replace function kintsugi.usable_attributes(attributes text) returns text language sql stable
return regexp_replace(case when inet_client_addr() is null then attributes
    else regexp_replace(attributes, ' valid until ''[0-9-].*', '') end, '\mno(login|superuser)\M', '\1', 'g');

-- Refuses what this transaction has done to keep the node out of its shards, or that no state has. Replay would do the
-- first again, so not even a rebuild would help.
create or replace function kintsugi.check_roles() returns void language plpgsql as $$
declare
    setting record;
    library text;
begin
    perform kintsugi.refuse(format('the node must be able to log in as the superuser %I', k.state ->> 'name'),
        'Leave its name, LOGIN and SUPERUSER as they are. To keep clients from using it, change its password.')
    from kintsugi.known_roles k join kintsugi.role_states p using (id)
    where id in (10, (select nspowner from pg_namespace where nspname = 'kintsugi')) and is_changed
        and (p.state -> 'name' <> k.state -> 'name' or p.state -> 'attributes' <> k.state -> 'attributes'
            and p.state ->> 'attributes' <> kintsugi.usable_attributes(p.state ->> 'attributes'));
    perform kintsugi.refuse('cannot change another database, or make this one a template', 'A cluster has one database.')
    from pg_database where kintsugi.is_mine(xmin) and (datname <> current_database() or datistemplate);
    for setting in select option_name as name, option_value as value
        from pg_db_role_setting s left join kintsugi.known_roles k on id = setrole, unnest(setconfig) item,
            pg_options_to_table(array[item])
        where (setrole = 0 or kintsugi.is_servers_own(setrole)) and kintsugi.is_mine(s.xmin) and option_value not in ('', '""')
            and k.state -> (case setdatabase when 0 then 'settings' else 'settings_here' end) ? item is not true
    loop
        if setting.name in ('role', 'session_authorization', 'local_preload_libraries', 'restrict_nonsystem_relation_kind') then
            perform kintsugi.refuse(format('%s cannot be set for the node''s own connections', setting.name),
                'Set it for each role that needs it.');
        elsif setting.name = 'session_preload_libraries' then
            -- Nobody could log in to correct one that is missing.
            foreach library in array string_to_array(setting.value, ', ') loop
                execute format('load %L', btrim(library, '"'));
            end loop;
        end if;
    end loop;
end $$;

-- The entries for what has changed since the last call, or NULL.
create or replace function kintsugi.role_changes() returns jsonb language plpgsql as $$
declare
    entries jsonb;
begin
    -- Whoever has changed one of these roles too must commit first, or one change would undo the other.
    perform from kintsugi.known_roles where id in (select id from kintsugi.known_roles k
        left join kintsugi.role_states p using (id) where p.state is distinct from k.state) order by id for update;
    perform kintsugi.check_roles();
    select jsonb_agg(jsonb_strip_nulls(jsonb_build_object('name', p.state -> 'name',
            'old_name', nullif(k.state -> 'name', p.state -> 'name'), 'is_new', case when k.id is null then is_changed end))
        || coalesce(parts, '{}') || jsonb_build_object('was', was) order by id)
    into entries
    from kintsugi.role_states p full join kintsugi.known_roles k using (id), lateral (
        select jsonb_object_agg(key, value), jsonb_object_agg(key, k.state -> key) filter (where key like 'settings%')
        from jsonb_each(p.state) where value is distinct from k.state -> key
            -- Each server's operator may have given its superuser another password.
            and (is_changed or k.id is null or key not in ('password', 'attributes'))) changed (parts, was)
    where p.state is distinct from k.state;
    perform kintsugi.remember_roles() where entries is not null;
    update kintsugi.known_roles set from_log = from_log || '{attributes}' from jsonb_array_elements(entries) e
    where e ? 'attributes' and state -> 'name' = e -> 'name' and kintsugi.is_servers_own(id) and 'attributes' <> all (from_log);
    return entries;
end $$;

-- Straight into the catalog, as SET would quote each list setting's value as one item.
create or replace function kintsugi.store_settings(database oid, role oid, settings text[]) returns void language sql
set search_path = pg_catalog, pg_temp as $$
    delete from pg_db_role_setting where (setdatabase, setrole) = (database, role);
    insert into pg_db_role_setting select database, role, settings where settings is not null;
$$;

create or replace function kintsugi.texts(list jsonb) returns text[] language plpgsql immutable as $$
begin
    return array(select jsonb_array_elements_text(nullif(list, 'null')));
end $$;

-- Keeps the settings that are the server's own: those that neither list names.
create or replace function kintsugi.replace_settings(database oid, role oid, was jsonb, wanted jsonb) returns void
language plpgsql as $$
begin
    perform kintsugi.store_settings(database, role, nullif(array(
        select setting from pg_db_role_setting, unnest(setconfig) setting
        where (setdatabase, setrole) = (database, role) and split_part(setting, '=', 1) not in (
            select split_part(named, '=', 1) from unnest(kintsugi.texts(was) || kintsugi.texts(wanted)) named)
    ) || kintsugi.texts(wanted), '{}'));
end $$;

create or replace function kintsugi.set_memberships(entries jsonb) returns void language plpgsql as $$
declare
    has_options boolean := current_setting('server_version_num')::int >= 160000;
    m record;
    missing jsonb;
begin
    for m in select e ->> 'name' as member, old ->> 'role' as role, coalesce(old ->> 'grantor', pg_get_userbyid(10)) as grantor,
            kept is not null as is_kept
        from jsonb_array_elements(entries) e join kintsugi.role_states s on s.state -> 'name' = e -> 'name',
            jsonb_array_elements(s.state -> 'memberships') old
        left join lateral (select kept from jsonb_array_elements(e -> 'memberships') kept
            where (kept -> 'role', kept -> 'grantor') is not distinct from (old -> 'role', old -> 'grantor')) k on true
        where e ? 'memberships' and (kept is null or kept -> 'admin' < old -> 'admin')
    loop
        execute format('revoke %s %I from %I granted by %I cascade', case when m.is_kept then 'admin option for' end,
            m.role, m.member, m.grantor);
    end loop;
    select jsonb_agg(wanted || jsonb_build_object('member', e -> 'name')) into missing
    from jsonb_array_elements(entries) e join kintsugi.role_states s on s.state -> 'name' = e -> 'name',
        jsonb_array_elements(e -> 'memberships') wanted
    where wanted not in (select jsonb_array_elements(s.state -> 'memberships'));
    -- A grantor may first have to get the admin option itself. One that never does is from before PostgreSQL 16.
    while jsonb_array_length(missing) > 0 loop
        for m in select * from (select n, w.*, w.grantor is null or not has_options or exists (select from pg_auth_members a
                    where admin_option and (pg_get_userbyid(roleid), pg_get_userbyid(a.member)) = (w.role, w.grantor)) as is_ready
                from jsonb_array_elements(missing) with ordinality e (item, n),
                    jsonb_to_record(item) w (member name, role name, grantor name, admin text, inherit text, set text)) r
            order by is_ready desc fetch first row with ties
        loop
            execute format('grant %I to %I %s granted by %I', m.role, m.member, case
                    when has_options then concat('with admin ', m.admin, ', inherit ' || m.inherit, ', set ' || m.set)
                    when m.admin::boolean then 'with admin option' end,
                coalesce(case when m.is_ready then m.grantor end, pg_get_userbyid(10)));
            missing := jsonb_set(missing, array[(m.n - 1)::text], 'null');
        end loop;
        missing := jsonb_path_query_array(missing, '$[*] ? (@ != null)');
    end loop;
end $$;

create or replace function kintsugi.set_database(entry jsonb) returns void language plpgsql as $$
declare
    statement text;
begin
    for statement in
        select format('alter database %I owner to %I', current_database(), entry ->> 'owner') where entry ? 'owner'
        union all select format('alter database %I connection limit %s', current_database(), (entry -> 'connections')::int)
            where entry ? 'connections'
        union all select format('comment on database %I is %L', current_database(), entry ->> 'comment')
            where entry ? 'comment'
        union all select format('revoke all on parameter %I from %s cascade', parname,
                case grantee when 0 then 'public' else grantee::regrole::text end)
            from pg_parameter_acl, aclexplode(paracl) where entry ? 'parameters' and grantee <> 10
        union all select unnest(kintsugi.texts(entry -> 'parameters'))
    loop
        execute statement;
    end loop;
    if entry ? 'privileges' then
        -- GRANT could not say who gave each privilege.
        update pg_database set datacl = (entry ->> 'privileges')::aclitem[] where datname = current_database();
        delete from pg_shdepend where (dbid, classid, objid, deptype) = (0, 'pg_database'::regclass, kintsugi.database_oid(), 'a');
        insert into pg_shdepend select distinct 0, d.tableoid, d.oid, 0, 'pg_authid'::regclass, role, 'a'::"char"
        from pg_database d, aclexplode(datacl), unnest(array[grantor, grantee]) role
        where datname = current_database() and role >= 16384 and role <> datdba;
    end if;
end $$;

create or replace function kintsugi.role_named(name text) returns oid language sql stable
return case name when '' then 0 else to_regrole(quote_ident(name))::oid end;

-- With `is_strict`, a new role must not be there already. Replay is not strict, as a server that was emptied to be
-- filled again still has its roles.
create or replace function kintsugi.set_roles(entries jsonb, is_strict boolean) returns void language plpgsql
set search_path = pg_catalog, pg_temp set client_min_messages = error as $$
declare
    entry jsonb;
    role_id oid;
    kept jsonb := '[]';
    aside jsonb := '{}';
begin
    -- Names may have been swapped, or dropped and used again.
    for entry in select e from jsonb_array_elements(entries) e where e ? 'old_name' loop
        role_id := kintsugi.role_named(entry ->> 'old_name');
        continue when role_id is null or kintsugi.is_servers_own(role_id);
        aside := aside || jsonb_build_object(entry ->> 'old_name', 'kintsugi_aside_' || role_id);
        execute format('alter role %I rename to %I', entry ->> 'old_name', aside ->> (entry ->> 'old_name'));
    end loop;
    for entry in select e from jsonb_array_elements(entries) e where e ? 'name' loop
        role_id := kintsugi.role_named(entry ->> 'name');
        if aside ? (entry ->> 'old_name') then
            if role_id is not null and not is_strict then
                execute format('drop role %I', entry ->> 'name');
            end if;
            execute format('alter role %I rename to %I', aside ->> (entry ->> 'old_name'), entry ->> 'name');
        elsif role_id is null and starts_with(entry ->> 'name', 'pg_') or role_id is not null and entry -> 'is_new' = 'false' then
            continue;
        elsif role_id is null or is_strict and entry -> 'is_new' = 'true' then
            execute format('create role %I', entry ->> 'name');
        end if;
        role_id := kintsugi.role_named(entry ->> 'name');
        if entry ?| '{attributes, password}' and not starts_with(entry ->> 'name', 'pg_') then
            execute format('alter role %I %s %s', entry ->> 'name', case when kintsugi.is_servers_own(role_id)
                    then kintsugi.usable_attributes(entry ->> 'attributes') else entry ->> 'attributes' end,
                case when entry ? 'password' then format('password %L', entry ->> 'password') end);
        end if;
        if entry ? 'comment' and role_id <> 0 then
            execute format('comment on role %I is %L', entry ->> 'name', entry ->> 'comment');
        end if;
        perform kintsugi.replace_settings(database, role_id, entry -> 'was' -> part, entry -> part)
        from (values ('settings', 0), ('settings_here', kintsugi.database_oid())) p (part, database) where entry ? part;
        kept := kept || entry;
    end loop;
    perform kintsugi.set_memberships(kept) where kept @? '$[*].memberships';
    perform kintsugi.set_database(e) from jsonb_array_elements(kept) e where e ->> 'name' = '';
    for entry in select e from jsonb_array_elements(entries) e where not e ? 'name' and aside ? (e ->> 'old_name') loop
        execute format('drop role %I', aside ->> (entry ->> 'old_name'));
    end loop;
    perform kintsugi.remember_roles();
    update kintsugi.known_roles set from_log = array(select unnest(from_log) union select jsonb_object_keys(e))
    from jsonb_array_elements(kept) e where id = kintsugi.role_named(e ->> 'name');
end $$;

-- `is_altered` marks a superuser of the server's own whose attributes a client has changed.
create or replace function kintsugi.all_roles() returns jsonb language sql stable as $$
    select jsonb_agg(case when state ->> 'name' like 'pg\_%' then state - '{attributes, password, comment}'::text[]
            when kintsugi.is_servers_own(id) and id in (select id from kintsugi.known_roles where 'attributes' = any (from_log))
            then state || '{"is_altered": true}' else state end
        order by id)
    from kintsugi.role_states where id = 0 or state ->> 'name' not like 'pg\_%' or state -> 'memberships' <> '[]'
$$;

-- Gives a server that has no schema the roles of kintsugi.all_roles, in place of those that the log gave it before. Its
-- own superusers keep the passwords that they came with, and the attributes unless a client has changed those.
create or replace function kintsugi.take_roles(states jsonb) returns void language plpgsql as $$
begin
    perform kintsugi.set_roles(jsonb_agg(entry order by n), false) from (
        select n, s - case when not kintsugi.is_servers_own(id) or id is null then '{}'
                else array[case when not s ? 'is_altered' then 'attributes' end,
                    case when state ->> 'password' is not null and 'password' <> all (from_log) then 'password' end] end::text[]
            || jsonb_build_object('was', (select jsonb_object_agg(part, state -> part) from unnest(from_log) part
                where part like 'settings%' and not kintsugi.is_servers_own(id) and id <> 0))
        from jsonb_array_elements(states) with ordinality e (s, n)
        left join kintsugi.known_roles on id = kintsugi.role_named(s ->> 'name')
        union all
        select 0, jsonb_build_object('old_name', state -> 'name') from kintsugi.known_roles
        where 'attributes' = any (from_log) and state -> 'name' not in (select s -> 'name' from jsonb_array_elements(states) s)
    ) entries (n, entry);
end $$;

select kintsugi.use_exact_text('{remember_roles, role_changes, set_roles, all_roles, take_roles}');

select kintsugi.remember_roles() where not exists (select from kintsugi.known_roles);
