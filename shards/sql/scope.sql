-- A command's scope: the relations that it touched, and those whose checks and guards depend on them. Only
-- kintsugi.triggered_by reads more of the catalog than that.

-- These relations with their descendants, their parents, and the tables that they refer to: by any foreign key, or
-- only by new ones.
create or replace function kintsugi.scope_of(relations oid[], by_new_keys boolean default false) returns oid[] language plpgsql stable as $$
begin
    return array(
        with recursive family (id) as (
            select unnest(relations) union select inhrelid from family join pg_inherits on inhparent = id)
        select id from family
        union select inhparent from family join pg_inherits on inhrelid = id
        union select confrelid from family join pg_constraint k on conrelid = id and contype = 'f'
        where not by_new_keys or kintsugi.is_mine(k.xmin));
end $$;

-- The relations whose foreign keys, rules or policies name one of these.
create or replace function kintsugi.dependents_of(relations oid[]) returns oid[] language plpgsql stable as $$
begin
    return array(select distinct case classid
            when 'pg_constraint'::regclass then (select conrelid from pg_constraint where oid = objid)
            when 'pg_rewrite'::regclass then (select ev_class from pg_rewrite where oid = objid)
            else (select polrelid from pg_policy where oid = objid) end
        from pg_depend where refclassid = 'pg_class'::regclass and refobjid = any (relations)
            and classid in ('pg_constraint'::regclass, 'pg_rewrite'::regclass, 'pg_policy'::regclass));
end $$;

-- The logged tables that store values of these types.
create or replace function kintsugi.tables_with(types oid[]) returns oid[] language plpgsql stable as $$
begin
    return array(select oid from pg_class
        where oid = any (array(select kintsugi.holders(types))) and relkind = 'r' and relpersistence = 'p' order by 1);
end $$;

-- The placed tables with a trigger whose function is one of these, or may mention one of these names. No index leads
-- from a name to the bodies that have it, so it goes through the users' routines.
create or replace function kintsugi.triggered_by(functions oid[], names text[]) returns oid[] language plpgsql stable as $$
begin
    if not exists (select from kintsugi.placements) then
        return '{}';
    end if;
    -- In steps, as a join might begin with the triggers, of which every table has some of ours.
    functions := array(select oid from pg_proc
        where oid >= 16384 and prorettype = 'trigger'::regtype and pronamespace <> 'kintsugi'::regnamespace
            and (oid = any (functions) or exists (select from unnest(names) n where strpos(lower(prosrc), lower(n)) > 0)));
    return array(select relation from kintsugi.placements where relation = any (array(
        select tgrelid from pg_trigger where oid = any (array(select objid from pg_depend
            where refclassid = 'pg_proc'::regclass and refobjid = any (functions) and classid::int8 = 'pg_trigger'::regclass::int8)))));
end $$;

-- The relations and routines that some objects are or belong to, and the names that a trigger's function could mention.
create or replace function kintsugi.owners_of(classes oid[], ids oid[], has_new_names boolean,
    out tables oid[], out functions oid[], out names text[]) language plpgsql stable as $$
declare
    relation oid;
begin
    tables := '{}';
    functions := '{}';
    names := '{}';
    for n in 1 .. cardinality(ids) loop
        relation := null;
        case classes[n]::regclass
        when 'pg_class'::regclass then
            relation := coalesce((select indrelid from pg_index where indexrelid = ids[n]), ids[n]);
            if has_new_names and relation = ids[n] then
                names := names || (select relname::text from pg_class where oid = relation);
            end if;
        when 'pg_proc'::regclass then
            functions := functions || ids[n];
            names := names || (select proname::text from pg_proc where oid = ids[n]);
        when 'pg_trigger'::regclass then relation := (select tgrelid from pg_trigger where oid = ids[n]);
        when 'pg_rewrite'::regclass then relation := (select ev_class from pg_rewrite where oid = ids[n]);
        when 'pg_policy'::regclass then relation := (select polrelid from pg_policy where oid = ids[n]);
        when 'pg_constraint'::regclass then relation := (select conrelid from pg_constraint where oid = ids[n]);
        when 'pg_statistic_ext'::regclass then relation := (select stxrelid from pg_statistic_ext where oid = ids[n]);
        when 'pg_type'::regclass then relation := (select typrelid from pg_type where oid = ids[n]);
        else null;
        end case;
        if relation <> 0 and relation <> all (tables) then
            tables := tables || relation;
        end if;
    end loop;
end $$;

-- How much the commonest statements of a dump can change, by their outline: `nothing` that any check or guard depends on,
-- an `index`, or `keys` and constraints. Any other may change `anything`.
create or replace function kintsugi.reach_of(tag text, outline text) returns text language plpgsql immutable as $$
begin
    return case when tag = 'COMMENT' then 'nothing'
        when tag = 'CREATE INDEX' then 'index'
        when tag not like 'ALTER %' or tag = 'ALTER POLICY' or outline like '% , %' or outline like '% rename %' then 'anything'
        when outline like '% owner to %' then 'nothing'
        when outline ~ '^ alter table (if exists )?(only )?\S+ ([.] \S+ )*add (constraint|primary|foreign|unique|check) ' then 'keys'
        else 'anything' end;
end $$;

-- The relations and routines whose definitions may be printed otherwise once these objects are renamed or altered.
create or replace function kintsugi.users_of(classes oid[], ids oid[], out relations oid[], out functions oid[])
language plpgsql stable as $$
begin
    with recursive users (class, id) as (
        select * from unnest(classes, ids)
        -- A composite type is given as its relation, which depends on it.
        union select 'pg_type'::regclass::oid, reltype from pg_class where oid = any (ids) and relkind = 'c'
        union select classid, objid from users join pg_depend on (refclassid, refobjid) = (class, id))
    select array_remove(array_agg(distinct case class when 'pg_class'::regclass then id
            when 'pg_attrdef'::regclass then (select adrelid from pg_attrdef where oid = id)
            when 'pg_rewrite'::regclass then (select ev_class from pg_rewrite where oid = id) end), null),
        array_agg(id) filter (where class = 'pg_proc'::regclass)
    into relations, functions from users;
end $$;

-- The relations of an extension, and of those that came with it.
create or replace function kintsugi.members_of(extension oid) returns oid[] language sql stable as $$
    select array(select objid from pg_extension x join pg_depend on (refclassid, refobjid) = (x.tableoid, x.oid)
        where (x.oid = extension or kintsugi.is_mine(x.xmin)) and extname <> 'plpgsql'
            and (classid, deptype) = ('pg_class'::regclass, 'e'))
$$;

-- The partition that an ALTER TABLE has just attached.
create or replace function kintsugi.attached_to(tables oid[]) returns oid[] language plpgsql stable as $$
begin
    return array(select inhrelid from pg_inherits i where inhparent = any (tables) and kintsugi.is_mine(i.xmin)
        order by i.cmin::text::bigint desc limit 1);
end $$;
