-- A command's scope: the relations that it touched, and those whose checks and guards depend on them. Nothing here reads
-- more of the catalog than that.

-- These relations with their descendants, their parents, and the tables that they refer to.
create or replace function kintsugi.scope_of(relations oid[]) returns oid[] language plpgsql stable as $$
begin
    return array(
        with recursive family (id) as (
            select unnest(relations) union select inhrelid from family join pg_inherits on inhparent = id)
        select id from family
        union select inhparent from family join pg_inherits on inhrelid = id
        union select confrelid from family join pg_constraint on conrelid = id and contype = 'f');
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

-- The tables that store values of these types, also inside others.
create or replace function kintsugi.tables_with(types oid[]) returns oid[] language plpgsql stable as $$
begin
    return array(
        with recursive users (class, id) as (
            select 'pg_type'::regclass::oid, unnest(types)
            union
            select d.classid, d.objid from users u
            join pg_depend d on d.refclassid = 'pg_type'::regclass and d.refobjid = case u.class
                when 'pg_type'::regclass then u.id else (select reltype from pg_class where oid = u.id) end
            where d.classid = 'pg_type'::regclass or d.classid = 'pg_class'::regclass and d.objsubid > 0)
        select id from users join pg_class c on c.oid = id
        where class = 'pg_class'::regclass and relkind = 'r' and relpersistence = 'p' order by id);
end $$;

-- The placed tables with a trigger whose function is one of these, or may mention one of these names.
create or replace function kintsugi.triggered_by(functions oid[], names text[]) returns oid[] language plpgsql stable as $$
begin
    if not exists (select from kintsugi.placements) then
        return '{}';
    end if;
    return array(select distinct t.tgrelid from pg_proc f
        join pg_depend d on (d.refclassid, d.refobjid, d.classid) = (f.tableoid, f.oid, 'pg_trigger'::regclass)
        join pg_trigger t on t.oid = d.objid join kintsugi.placements p on p.relation = t.tgrelid
        where f.oid >= 16384 and f.prorettype = 'trigger'::regtype and f.pronamespace <> 'kintsugi'::regnamespace
            and (f.oid = any (functions) or exists (select from unnest(names) n where strpos(lower(prosrc), lower(n)) > 0)));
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

-- How much the commonest statements of a dump can change, by their text: `nothing` that any check or guard depends on,
-- an `index` that is no key, or `keys` and constraints. Any other may change `anything`.
create or replace function kintsugi.reach_of(tag text, statement text) returns text language plpgsql immutable as $$
declare
    outline text;
begin
    if tag = 'COMMENT' then
        return 'nothing';
    elsif tag = 'CREATE INDEX' then
        return case when statement ~* '\munique\M' then 'keys' else 'index' end;
    elsif tag not like 'ALTER %' or tag = 'ALTER POLICY' or statement ~* '[''$]|/[*]|\mrename\M' then
        return 'anything';
    end if;
    -- Without names in quotes, comments, and what stands in parentheses, a comma means a second action.
    outline := regexp_replace(regexp_replace(statement, '"[^"]*"|--[^\n\r]*', ' x ', 'g'), '[(][^()]*[)]', ' ', 'g');
    return case when strpos(outline, ',') > 0 then 'anything'
        when outline ~* '\mowner\s+to\M' then 'nothing'
        when tag = 'ALTER TABLE' and outline ~* '\madd\s+(constraint|primary|foreign|unique|check)\M' then 'keys'
        else 'anything' end;
end $$;

-- Whether these are tables or indexes whose names, and those of their columns, no other object's definition has.
create or replace function kintsugi.stand_alone(relations oid[]) returns boolean language plpgsql stable as $$
begin
    return not exists (select from pg_class where oid = any (relations) and relkind not in ('r', 'p', 'i', 'I'))
        and not exists (select from kintsugi.lookup_columns where relation = any (relations))
        and not exists (select from pg_depend where refclassid = 'pg_class'::regclass and refobjid = any (relations)
            and deptype = 'n' and classid not in ('pg_constraint'::regclass, 'pg_trigger'::regclass, 'pg_class'::regclass))
        and not exists (select from pg_depend where refclassid = 'pg_type'::regclass and deptype = 'n' and refobjid = any (array(
            select unnest(array[t.oid, typarray]) from pg_type t
            where t.oid = any (array(select reltype from pg_class where oid = any (relations))))));
end $$;

-- The relations of an extension, and of those that came with it.
create or replace function kintsugi.members_of(extension oid) returns oid[] language sql stable as $$
    select array(select objid from pg_extension x join pg_depend on (refclassid, refobjid) = (x.tableoid, x.oid)
        where (x.oid = extension or kintsugi.is_mine(x.xmin)) and extname <> 'plpgsql'
            and (classid, deptype) = ('pg_class'::regclass, 'e'))
$$;

-- The partition that an ALTER TABLE has attached, if it did.
create or replace function kintsugi.attached_by(statement text, backslash_escapes boolean, tables oid[]) returns oid[]
language plpgsql stable as $$
begin
    return array(select inhrelid from pg_inherits i where inhparent = any (tables) and kintsugi.is_mine(i.xmin)
        and (select string_agg(word, ' ' order by first) from unnest(kintsugi.tokens(statement, backslash_escapes))
            where word !~ '["'']') ~ '^alter table ([^(,]* )?attach partition '
        order by i.cmin::text::bigint desc limit 1);
end $$;
