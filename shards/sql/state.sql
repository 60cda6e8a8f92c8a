-- The schema as state: what pg_dump leaves out of it, and putting it on a server.
--
-- A schema is a script: our opening, pg_dump's statements, and our closing. It is run in batches, each a transaction, on
-- a server that has no schema. No user's function and no domain's check runs meanwhile.

-- The schema kintsugi_ingest is made on demand, and hidden from pg_dump as hiding.sql hides this one.
create or replace view kintsugi.hidden_objects as
select classid as class, objid as id, o.type, o.identity from pg_depend, pg_identify_object(classid, objid, 0) o
where (refclassid, refobjid, deptype) = ('pg_extension'::regclass, (select oid from pg_extension where extname = 'plpgsql'), 'e')
    and 'kintsugi_ingest' in (o.schema, o.identity) and o.type in ('schema', 'table', 'function');

-- pg_dump has only how their privileges have changed since they were hidden.
create or replace function kintsugi.hidden_statements() returns text[] language sql stable as $$
    with objects as materialized (select * from kintsugi.hidden_objects)
    select array(select statement from objects, lateral (
        select 0, format('create schema %s authorization %s', identity, nspowner::regrole) from pg_namespace
            where type = 'schema' and oid = id
        union all select 1, case type when 'table' then kintsugi.bare_table(id) else pg_get_functiondef(id) end where type <> 'schema'
        union all select case contype when 'f' then 3 else 2 end,
                format('alter table %s add constraint %I %s', identity, conname, pg_get_constraintdef(oid))
            from pg_constraint where type = 'table' and conrelid = id and contype <> 'n'
        union all select 3, pg_get_indexdef(indexrelid) from pg_index where type = 'table' and indrelid = id
            and not exists (select from pg_constraint where (conrelid, conindid) = (id, indexrelid))
        union all select 3, format('alter table %s alter %I set storage external', identity, attname) from pg_attribute
            where type = 'table' and attrelid = id and attstorage = 'e'
        union all select 3, format('alter table %s enable row level security', identity) from pg_class
            where type = 'table' and oid = id and relrowsecurity
        union all select 3, format('create policy %I on %s as %s for %s', polname, identity,
                case when polpermissive then 'permissive' else 'restrictive' end, case polcmd when 'r' then 'select'
                    when 'a' then 'insert' when 'w' then 'update' when 'd' then 'delete' else 'all' end)
                || concat(' using (' || pg_get_expr(polqual, id) || ')', ' with check (' || pg_get_expr(polwithcheck, id) || ')')
            from pg_policy where type = 'table' and polrelid = id
        union all select 3, format('comment on %s %s is %L', type, identity, description) from pg_description
            where (classoid, objoid, objsubid) = (class, id, 0)
        union all select 3, format('grant %s on %s %s to public', privilege_type, type, identity)
            from pg_init_privs, aclexplode(initprivs) where (classoid, objoid, objsubid, grantee) = (class, id, 0, 0)
        union all select 4, format('alter extension plpgsql add %s %s', type, identity)) s (stage, statement)
    order by stage, statement)
$$;

create or replace function kintsugi.opening_statements() returns text[] language sql stable
set search_path = pg_catalog, pg_temp as $$
    select format('select kintsugi.take_roles(%L)', kintsugi.all_roles())
        || array(select 'drop schema public'::text where to_regnamespace('public') is null)
        || kintsugi.hidden_statements()
        -- pg_dump puts the columns of parents first, also those that they got later.
        || array(select format('insert into kintsugi.column_orders values (%L, %L)', c.oid::regclass, array(
                select attname from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum))
            from pg_class c where oid in (select inhrelid from pg_inherits) and relkind = 'r' and not relispartition
                and relpersistence <> 't' order by 1)
$$;

-- pg_dump leaves out an index that replay has given up, but later changes may name it.
create or replace function kintsugi.invalid_index_statements() returns text[] language sql stable as $$
    select array(select statement from pg_index join pg_class c on c.oid = indexrelid and relkind = 'i' and relpersistence <> 't'
        left join pg_constraint k on (conindid, contype) = (indexrelid, 'x'), lateral (
            select 1, case when k.oid is null then pg_get_indexdef(indexrelid) else format('ALTER TABLE ONLY %s ADD CONSTRAINT %I %s',
                indrelid::regclass, conname, pg_get_constraintdef(k.oid)) end
            union all select 2, format('alter index %s attach partition %s', inhparent::regclass, indexrelid::regclass)
                from pg_inherits where inhrelid = indexrelid
            union all select 2, format('comment on index %s is %L', indexrelid::regclass, description) from pg_description
                where (objoid, classoid, objsubid) = (indexrelid, c.tableoid, 0)) s (stage, statement)
        where not indisready and indexrelid <> all (kintsugi.unadopted()) order by stage, statement)
$$;

create or replace function kintsugi.closing_statements() returns text[] language sql stable
set search_path = pg_catalog, pg_temp as $$
    select kintsugi.invalid_index_statements() || 'select kintsugi.resume_code()'::text
        || array(select format('select kintsugi.give_extension(%L, %L)', extname, pg_get_userbyid(extowner))
            from pg_extension where oid >= 16384 and not kintsugi.is_servers_own(extowner) order by 1)
        || array(select format('comment on extension %I is null', extname) from pg_extension
            where oid >= 16384 and obj_description(oid, 'pg_extension') is null order by 1)
        -- pg_dump writes DEFAULT NULL for a column that lacks its parent's default, and for some types that is stored.
        || array(select distinct format('alter table only %s alter %I drop default', inhrelid::regclass, ours.attname) from pg_inherits
            join pg_class c on c.oid = inhrelid and relpersistence <> 't'
            join pg_attribute theirs on theirs.attrelid = inhparent and theirs.atthasdef and theirs.attgenerated = ''
            join pg_attribute ours on (ours.attrelid, ours.attname) = (inhrelid, theirs.attname)
                and not ours.atthasdef and ours.attidentity = '' order by 1)
        -- pg_dump leaves out the privileges that the schema public came with, even once it has another name.
        || array(select format('grant %s on schema %I to %s', privilege_type, nspname,
                case grantee when 0 then 'public' else grantee::regrole::text end)
            from pg_namespace, aclexplode(nspacl) where oid = 2200 and nspname <> 'public' and grantor = nspowner order by 1)
        -- They were quoted as the author's session quoted names.
        || array(select format('update pg_ts_dict set dictinitoption = %L where oid = %L::regdictionary', dictinitoption,
            oid::regdictionary) from pg_ts_dict where oid >= 16384 and dictinitoption like '"%' order by 1)
        || array(select format('select kintsugi.set_placement(%L, %L)', relation::regclass, attname) from kintsugi.placements
            left join pg_attribute on (attrelid, attnum) = (relation, key_column) order by 1)
        || array(select format('select kintsugi.%s(%s, %L, %L)', case when is_whole then 'make_lookup' else 'set_lookup' end,
            id, target, column_name) from kintsugi.lookup_details order by id)
        || array(select format('select kintsugi.settle_relation(%L, %L)', oid::regclass, relreplident) from pg_class
            where oid = any (kintsugi.whole_scope()) and relkind in ('r', 'p', 'S') order by 1)
        || 'insert into kintsugi.schema_changes values (0, ''{"version": 2}'')'::text
$$;

create or replace function kintsugi.give_extension(name name, owner name) returns void language sql as $$
    with given as (update pg_extension set extowner = kintsugi.role_named(owner) where extname = name returning *),
    unowned as (delete from pg_shdepend using given
        where (dbid, classid, objid) = (kintsugi.database_oid(), 'pg_extension'::regclass, given.oid))
    insert into pg_shdepend
    select kintsugi.database_oid(), 'pg_extension'::regclass, oid, 0, 'pg_authid'::regclass, extowner, 'o' from given
$$;

-- A table keeps the replica identity FULL that it had, though its key is new here.
create or replace function kintsugi.settle_relation(target regclass, identity "char") returns void language plpgsql as $$
begin
    perform kintsugi.adapt(array[target::oid]);
    update pg_class set relreplident = 'f' where oid = target and identity = 'f' and relreplident <> 'f';
    perform kintsugi.fence_sequences(array[target]);
end $$;

select kintsugi.use_indexes('{settle_relation}');

create table if not exists kintsugi.column_orders (name text primary key, columns name[] not null);
alter table kintsugi.column_orders enable row level security;

-- Makes a new child table again with its columns in this order, and then has it inherit.
create or replace function kintsugi.reorder(target regclass, wanted name[]) returns void language plpgsql as $$
declare
    name text := target;
    columns pg_attribute[] := array(select a from pg_attribute a where attrelid = target and attnum > 0 order by attnum);
    constraints pg_constraint[] := array(select k from pg_constraint k where conrelid = target);
    statements text[];
    statement text;
begin
    if array(select attname from unnest(columns)) = wanted then
        return;
    end if;
    select format('create %s table %s (%s) %s', case when relpersistence = 'u' then 'unlogged' end, name, concat_ws(', ',
            (select string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                    'collate ' || nullif(attcollation, typcollation)::regcollation,
                    case when attnotnull and current_setting('server_version_num')::int < 180000 then 'not null' end,
                    case attgenerated when '' then 'default (' else 'generated always as (' end || pg_get_expr(adbin, target)
                        || case attgenerated when 's' then ') stored' else ')' end), ', ' order by array_position(wanted, attname))
                from unnest(columns) join pg_type t on t.oid = atttypid
                left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)),
            (select string_agg(format('constraint %I %s', conname, pg_get_constraintdef(oid)), ', ') from unnest(constraints))),
        'with (' || kintsugi.option_list(reloptions, '', '=') || ')')
        || array(select format('alter table %s inherit %s', name, inhparent::regclass) from pg_inherits
            where inhrelid = target order by inhseqno)
    into statements from pg_class where oid = target;
    execute 'drop table ' || name;
    foreach statement in array statements loop
        execute statement;
    end loop;
    update pg_attribute a set (attislocal, attstorage, attcompression) = (c.attislocal, c.attstorage, c.attcompression)
    from unnest(columns) c where (a.attrelid, a.attname) = (name::regclass, c.attname);
    update pg_constraint k set conislocal = c.conislocal from unnest(constraints) c
    where (k.conrelid, k.conname) = (name::regclass, c.conname);
end $$;

-- PostgreSQL calls immutable functions, and parses the bodies of others, just to define an index or a column. It would
-- do so with the superuser's rights and an empty search path. So each function has a harmless body until the end.
create table if not exists kintsugi.silenced (
    routine oid primary key, language oid not null, source text not null, volatility "char" not null, is_definer boolean not null);
alter table kintsugi.silenced enable row level security;

create or replace function kintsugi.harmless_body(modes "char"[]) returns text language sql immutable
return case when modes && '{o, b}' then 'begin end' else 'begin return ''0''; exception when others then return null; end' end;

create or replace function kintsugi.silence(routines oid[]) returns void language plpgsql as $$
begin
    insert into kintsugi.silenced select f.oid, prolang, prosrc, provolatile, prosecdef
    from pg_proc f join pg_language l on l.oid = prolang
    where f.oid = any (routines) and lanname not in ('c', 'internal') and pronamespace <> 'kintsugi'::regnamespace
    on conflict do nothing;
    update pg_proc set prolang = (select oid from pg_language where lanname = 'plpgsql'), provolatile = 'i',
        prosrc = kintsugi.harmless_body(proargmodes)
    where oid = any (routines) and exists (select from kintsugi.silenced where routine = oid);
end $$;

-- With `as_owner`, each runs with its owning role's rights.
create or replace function kintsugi.restore_bodies(as_owner boolean) returns void language plpgsql as $$
begin
    update pg_proc set (prolang, prosrc, prosecdef) = (language, source, is_definer or as_owner),
        -- An index may have a SQL function that is immutable only once it is inlined, which a definer's is not.
        provolatile = case when as_owner and language = (select oid from pg_language where lanname = 'sql') then 'i' else volatility end
    from kintsugi.silenced where oid = routine;
    -- A backend keeps the expressions of indexes and partition keys as it has simplified them.
    if found then
        update pg_class set relpages = relpages where oid in (select partrelid from pg_partitioned_table
            union all select unnest(array[indexrelid, indrelid]) from pg_index where indexprs is not null or indpred is not null);
    end if;
end $$;

create or replace function kintsugi.resume_code() returns void language plpgsql as $$
begin
    perform kintsugi.restore_bodies(false);
    delete from kintsugi.silenced;
    update pg_constraint set contype = 'c' where contype = 't' and contypid >= 16384;
end $$;

-- The next three run a statement of pg_dump's that has failed on a condition which held when its object was made.

-- Its grantor may have lost the use of the schema since.
create or replace function kintsugi.grant_in_any_schema(statement text) returns void language plpgsql as $$
declare
    grantor name := session_user;
    lent aclitem := makeaclitem(kintsugi.role_named(grantor), 10, 'USAGE', false);
    closed oid[] := array(select oid from pg_namespace where not has_schema_privilege(oid, 'usage') and nspname !~ '^pg_');
begin
    reset session authorization;
    update pg_namespace set nspacl = coalesce(nspacl, acldefault('n', nspowner)) || lent where oid = any (closed);
    execute format('set session authorization %I', grantor);
    execute statement;
    reset session authorization;
    update pg_namespace set nspacl = array_remove(nspacl, lent) where oid = any (closed);
    execute format('set session authorization %I', grantor);
end $$;

-- A foreign-data wrapper's owning role may have stopped being a superuser.
create or replace function kintsugi.give_wrapper(statement text) returns void language plpgsql as $$
declare
    owner oid := (select oid from pg_authid
        where right(statement, length(quote_ident(rolname)) + 10) = ' OWNER TO ' || quote_ident(rolname));
begin
    update pg_authid set rolsuper = true where oid = owner;
    execute statement;
    update pg_authid set rolsuper = false where oid = owner;
end $$;

-- The defaults of a table's parents may have come to differ. pg_dump sets the table's own afterwards.
create or replace function kintsugi.inherit_no_defaults(statement text) returns void language plpgsql as $$
declare
    hidden oid[] := array(select d.oid from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
        where attgenerated = '' and strpos(statement, adrelid::regclass::text) > 0);
begin
    update pg_attribute set atthasdef = false from pg_attrdef d where d.oid = any (hidden) and (attrelid, attnum) = (adrelid, adnum);
    execute statement;
    update pg_attribute set atthasdef = true from pg_attrdef d where d.oid = any (hidden) and (attrelid, attnum) = (adrelid, adnum);
end $$;

-- Runs one batch, which is a JSON array of statements.
create or replace function kintsugi.define(batch jsonb) returns void language plpgsql
set session_replication_role = replica set kintsugi.internal = on set check_function_bodies = off set row_security = off
set standard_conforming_strings = on set client_min_messages = error set default_tablespace = ''
set default_table_access_method = heap as $$
declare
    definer name := session_user;
    statement text;
    cell regclass;
begin
    foreach statement in array kintsugi.texts(batch) loop
        if statement like 'CREATE %' or statement like 'ALTER TABLE %' then
            begin
                execute statement;
            exception when invalid_column_definition then
                perform kintsugi.inherit_no_defaults(statement);
            when others then
                -- It needs what a function returns, as a partition key may.
                perform kintsugi.restore_bodies(true);
                cell := kintsugi.open_cell(kintsugi.role_named(current_user), 'pg_catalog, pg_temp', 'change', statement);
                execute format('refresh materialized view %s', cell);
                perform kintsugi.close_cell(cell);
                perform kintsugi.silence(array(select routine from kintsugi.silenced));
            end;
        elsif statement like 'GRANT %' and session_user <> definer or statement like 'ALTER FOREIGN DATA WRAPPER %' then
            begin
                execute statement;
            exception when insufficient_privilege then
                perform case when statement like 'GRANT %' then kintsugi.grant_in_any_schema(statement)
                    else kintsugi.give_wrapper(statement) end;
            end;
        else
            execute statement;
        end if;
        if statement like 'CREATE FUNCTION %' then
            perform kintsugi.silence(array(select oid from pg_proc order by oid desc limit 1));
        elsif statement like 'CREATE DOMAIN %' then
            update pg_constraint set contype = 't' where contype = 'c' and contypid >= 16384;
        elsif statement like 'CREATE %TABLE %INHERITS (%' then
            perform kintsugi.reorder(to_regclass(name), columns) from kintsugi.column_orders where to_regclass(name) is not null;
            delete from kintsugi.column_orders where to_regclass(name) is not null;
        end if;
    end loop;
end $$;

select kintsugi.use_exact_text('{define}');

-- Takes some of a schema away, in an order that is the same on every server, and says whether any may be left. One
-- transaction could not lock it all.
create or replace function kintsugi.undefine() returns boolean language plpgsql set search_path = pg_catalog, pg_temp
set session_replication_role = replica set kintsugi.internal = on set client_min_messages = error as $$
declare
    o record;
    dropped int := 0;
begin
    perform kintsugi.resume_code();
    perform kintsugi.remove_lookup(id) from kintsugi.lookup_columns;
    delete from kintsugi.placements;
    delete from kintsugi.column_orders;
    delete from kintsugi.schema_changes;
    delete from pg_depend using kintsugi.hidden_objects where (classid, objid, deptype) = (class, id, 'e');
    for o in select * from kintsugi.user_objects() with ordinality
        where type not in ('index', 'trigger', 'policy', 'rule', 'user mapping') and type not like 'publication %'
        order by type <> 'table', ordinality
    loop
        continue when (pg_identify_object(o.class, o.id, 0)).identity is null;
        if o.type = 'default acl' then
            delete from pg_shdepend where (dbid, classid, objid) = (kintsugi.database_oid(), o.class, o.id);
            delete from pg_depend where (classid, objid) = (o.class, o.id);
            delete from pg_default_acl where oid = o.id;
        else
            execute format('drop %s %s cascade', case o.type when 'statistics object' then 'statistics'
                when 'foreign-data wrapper' then 'foreign data wrapper' else o.type end, o.identity);
        end if;
        dropped := dropped + 1;
        exit when dropped = 100;
    end loop;
    if dropped = 0 then
        create schema if not exists public;
        alter schema public owner to pg_database_owner;
        for o in select distinct grantee from pg_namespace, aclexplode(nspacl) where nspname = 'public' and grantee <> nspowner loop
            execute format('revoke all on schema public from %s cascade',
                case o.grantee when 0 then 'public' else o.grantee::regrole::text end);
        end loop;
        grant all on schema public to pg_database_owner;
        grant usage on schema public to public;
        comment on schema public is 'standard public schema';
    end if;
    return dropped > 0;
end $$;

-- On a new shard: makes a call of one of the last two functions, and logs it.
create or replace function kintsugi.logged(call text) returns text language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    answer text;
begin
    perform kintsugi.order_replay('mute');
    execute call into answer;
    perform kintsugi.order_replay('unmute');
    perform kintsugi.order_replay('run', call);
    return answer;
end $$;
