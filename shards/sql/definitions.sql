-- Each object's definition as text that has no OID in it, for comparing the schemas of two servers.

-- An expression that is printed and read again may come back with other parentheses and labels, so only the set of its
-- words counts.
create or replace function kintsugi.loosely(expression text) returns text language plpgsql immutable strict as $$
begin
    -- A row is printed with a bare NULL for each field that its type got later, and read with one of the field's type.
    if strpos(expression, 'ROW(') > 0 then
        expression := regexp_replace(expression, '(?<=NULL)([)]?::("[^"]*"|[[:alnum:]_.]|[[][]]|[(][0-9,-]+[)]|'
            ' (varying|precision|with|without|time|zone|year|month|day|hour|minute|second|to))+)+', '', 'g');
    end if;
    return (select string_agg(distinct word collate "C", ' ' order by word collate "C") from regexp_split_to_table(
        regexp_replace(expression, ' AS ("[^"]*"|\w+)', '', 'g'), '(?:[\s(),";\[\]]|::)+') word where word <> '');
end $$;

create or replace function kintsugi.privileges(acl aclitem[], kind "char", owner oid) returns text language plpgsql stable as $$
begin
    if acl is null or acl @> acldefault(kind, owner) and acl <@ acldefault(kind, owner) then
        return null;
    end if;
    return array(select item::text collate "C" from unnest(acl) item order by 1);
end $$;

-- With its columns and its own constraints. Names that PostgreSQL picks anew when a dump is loaded are left out.
create or replace function kintsugi.relation_definition(id oid) returns text language plpgsql stable as $$
declare
    c pg_class;
begin
    select * into c from pg_class where oid = id;
    if c.relkind in ('i', 'I') then
        return kintsugi.loosely(pg_get_indexdef(id));
    end if;
    return concat_ws('; ', c.relkind::text || c.relpersistence::text, c.relowner::regrole,
        kintsugi.privileges(c.relacl, case c.relkind when 'S' then 's' else 'r' end::"char", c.relowner),
        case when c.relrowsecurity then 'row security' end, case when c.relforcerowsecurity then 'forced' end,
        (select string_agg(option collate "C", ' ' order by option collate "C") from unnest(c.reloptions) option),
        pg_get_expr(c.relpartbound, 0), case when c.relkind = 'p' then kintsugi.loosely(pg_get_partkeydef(id)) end,
        (select string_agg(inhparent::regclass::text, ', ' order by inhseqno) from pg_inherits where inhrelid = id),
        (select concat_ws(' ', seqtypid::regtype, seqstart, seqincrement, seqmin, seqmax, seqcache, seqcycle)
            from pg_sequence where seqrelid = id),
        (select string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                nullif(attcollation, 0)::regcollation, case when attnotnull then 'not null' end,
                nullif(attidentity::text || attgenerated::text, ''), kintsugi.privileges(attacl, 'c', c.relowner),
                case when atthasdef then (select kintsugi.loosely(pg_get_expr(adbin, id)) from pg_attrdef
                    where (adrelid, adnum) = (id, attnum)) end), ', ' order by attnum)
            from pg_attribute where attrelid = id and attnum > 0 and not attisdropped),
        (select string_agg(quote_ident(conname) || ' ' || kintsugi.loosely(pg_get_constraintdef(oid)), ', ' order by conname)
            from pg_constraint where conrelid = id and contype <> 'n' and conparentid = 0),
        case when c.relkind in ('v', 'm') then kintsugi.loosely(pg_get_viewdef(id)) end,
        (select kind::text || coalesce(' ' || attname, '') from kintsugi.placements
            left join pg_attribute on (attrelid, attnum) = (relation, key_column) where relation = id));
end $$;

create or replace function kintsugi.definition(class regclass, id oid) returns text language plpgsql stable as $$
declare
    body text;
begin
    case class
    when 'pg_class'::regclass then
        body := kintsugi.relation_definition(id);
    when 'pg_proc'::regclass then
        select concat_ws('; ', proowner::regrole, kintsugi.privileges(proacl, 'f', proowner), md5(prosrc), kintsugi.loosely(
            case when prokind = 'a' then (select concat_ws(' ', aggtransfn, aggfinalfn, quote_literal(agginitval))
                    from pg_aggregate where aggfnoid = id)
                when prosqlbody is not null then pg_get_functiondef(id)
                else concat_ws(' ', pg_get_function_arguments(id), pg_get_function_result(id), provolatile, proisstrict,
                    prosecdef, proparallel, proconfig) end))
        into body from pg_proc where oid = id;
    when 'pg_type'::regclass then
        select concat_ws('; ', typtype, typowner::regrole, kintsugi.privileges(typacl, 'T', typowner),
            case when typtype = 'd' then concat_ws(' ', format_type(typbasetype, typtypmod), typnotnull,
                kintsugi.loosely(pg_get_expr(typdefaultbin, 0)),
                (select string_agg(quote_ident(conname) || ' ' || kintsugi.loosely(pg_get_constraintdef(oid)), ', '
                    order by conname) from pg_constraint where contypid = id and contype <> 'n')) end,
            case when typrelid <> 0 then kintsugi.relation_definition(typrelid) end,
            (select string_agg(quote_literal(enumlabel), ', ' order by enumsortorder) from pg_enum where enumtypid = id))
        into body from pg_type where oid = id;
    when 'pg_namespace'::regclass then
        select concat_ws('; ', nspowner::regrole, kintsugi.privileges(nspacl, 'n', nspowner))
        into body from pg_namespace where oid = id;
    when 'pg_policy'::regclass then
        select concat_ws('; ', polcmd, polpermissive, kintsugi.loosely(array_to_string(polroles::regrole[], ' ')),
            kintsugi.loosely(pg_get_expr(polqual, polrelid)), kintsugi.loosely(pg_get_expr(polwithcheck, polrelid)))
        into body from pg_policy where oid = id;
    when 'pg_trigger'::regclass then
        select tgenabled::text || ' ' || kintsugi.loosely(pg_get_triggerdef(id)) into body from pg_trigger where oid = id;
    when 'pg_constraint'::regclass then
        body := kintsugi.loosely(pg_get_constraintdef(id));
    when 'pg_rewrite'::regclass then
        body := kintsugi.loosely(pg_get_ruledef(id));
    when 'pg_statistic_ext'::regclass then
        body := kintsugi.loosely(pg_get_statisticsobjdef(id));
    when 'pg_publication_rel'::regclass then
        select kintsugi.loosely(pg_get_expr(prqual, prrelid)) into body from pg_publication_rel where oid = id;
    when 'pg_default_acl'::regclass then
        select array(select item::text collate "C" from unnest(defaclacl) item order by 1)
        into body from pg_default_acl where oid = id;
    when 'pg_extension'::regclass then
        -- A server's files decide which version it can have.
        select extnamespace::regnamespace into body from pg_extension where oid = id;
    else
        select string_agg(distinct o.identity collate "C", ', ' order by o.identity collate "C") into body
        from pg_depend d, pg_identify_object(refclassid, refobjid, 0) o where (classid, objid) = (class, id);
    end case;
    return coalesce(body, '');
end $$;

-- Those that no longer exist are left out.
create or replace function kintsugi.describe(classes oid[], ids oid[]) returns table (object text, definition text)
language plpgsql stable set standard_conforming_strings = on set quote_all_identifiers = off as $$
begin
    return query
    select o.type || ' ' || o.identity, kintsugi.definition(class, id) || coalesce('; ' || (select quote_literal(description)
        from pg_description where (objoid, classoid, objsubid) = (id, class, 0) and class <> 'pg_extension'::regclass), '')
    from (select distinct * from unnest(classes, ids)) w (class, id), pg_identify_object(class, id, 0) o
    where o.identity is not null;
end $$;

select kintsugi.use_exact_text('{describe}');

-- Every lasting object that users have made, but for the parts of other objects and of extensions.
create or replace function kintsugi.user_objects() returns table (class oid, id oid, type text, identity text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
declare
    catalog regclass;
begin
    foreach catalog in array '{pg_extension, pg_namespace, pg_class, pg_proc, pg_type, pg_trigger, pg_policy, pg_rewrite,
        pg_statistic_ext, pg_cast, pg_collation, pg_conversion, pg_language, pg_operator, pg_opclass, pg_opfamily, pg_am,
        pg_transform, pg_ts_config, pg_ts_dict, pg_ts_parser, pg_ts_template, pg_foreign_data_wrapper, pg_foreign_server,
        pg_user_mapping, pg_default_acl, pg_publication, pg_publication_rel, pg_publication_namespace}'::regclass[]
    loop
        return query execute format($query$
            select $1, c.oid, o.type, o.identity from %s c, pg_identify_object($1, c.oid, 0) o
            where (c.oid >= 16384 or ($1, c.oid) = ('pg_namespace'::regclass, 2200)) and not exists (select from pg_depend
                    where (classid, objid, objsubid) = ($1, c.oid, 0) and deptype in ('e', 'i', 'P'))
                and coalesce(o.schema, case o.type when 'schema' then o.identity end, '') !~ '^(pg_(temp|toast)|kintsugi$)'
                and o.identity !~ ' on (pg_temp(_[0-9]+)?|kintsugi)[.]' and %s
            order by o.identity collate "C"$query$, catalog, case catalog
                when 'pg_trigger'::regclass then 'not tgisinternal'
                when 'pg_class'::regclass then $and$not exists (select from pg_index join pg_depend
                    on (classid, objid, deptype) = ($1, indrelid, 'e') where indexrelid = c.oid)
                    and c.oid not in (select index from kintsugi.unadopted_indexes)$and$
                when 'pg_namespace'::regclass then 'nspname <> ''public''' else 'true' end)
        using catalog::oid;
    end loop;
end $$;

create or replace function kintsugi.definitions() returns table (object text, definition text) language sql stable
set search_path = pg_catalog, pg_temp as $$
    select d.* from (select array_agg(class), array_agg(id) from kintsugi.user_objects()) o (classes, ids),
        kintsugi.describe(classes, ids) d
$$;
