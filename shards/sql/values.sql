-- Every value that commits can be shipped and read back.
--
-- Values travel as their text, and for a few PostgreSQL prints none, or one that it cannot read. A hidden trigger
-- refuses those. Only a table that could hold one has it, and its condition passes over ordinary rows. What a schema
-- change stores, or does to stored values, kintsugi.adapt_values looks at.

-- The columns of a relation, and the values inside those, with their types. `path` is SQL for them in the row `t`.
create or replace function kintsugi.value_parts(target oid)
returns table (column_name name, path text, type_id oid, modifier int, is_inner boolean, is_ordered boolean)
language plpgsql stable as $$
begin
    if not exists (select from pg_attribute where attrelid = target and attnum > 0 and not attisdropped
        and (select typtype <> 'b' or typinput = 'array_in'::regproc from pg_type where oid = atttypid))
    then
        return query select attname, format('t.%I', attname), atttypid, atttypmod, false, false from pg_attribute
        where attrelid = target and attnum > 0 and not attisdropped and attgenerated <> 'v';
        return;
    end if;
    return query
    with recursive parts (name, path, id, modifier, is_inner, is_ordered) as (
        select attname, format('t.%I', attname), atttypid, atttypmod, false, false from pg_attribute
        where attrelid = target and attnum > 0 and not attisdropped and attgenerated <> 'v'
        union all
        select p.name, format(inside.path, p.path), inside.id, inside.modifier, true, p.is_ordered or y.typtype = 'r'
        from parts p join pg_type y on y.oid = p.id, lateral (
            select '%s', typbasetype, typtypmod where typtype = 'd'
            union all select 'pg_catalog.unnest(%s)', typelem, p.modifier where typinput = 'array_in'::regproc
            union all select 'pg_catalog.unnest(%s)', rngtypid, -1 from pg_range where typtype = 'm' and rngmultitypid = y.oid
            union all select bound, rngsubtype, -1 from pg_range, unnest('{pg_catalog.lower(%s), pg_catalog.upper(%s)}'::text[]) bound
                where rngtypid = y.oid
            union all select '(%s).' || replace(quote_ident(attname), '%', '%%'), atttypid, atttypmod from pg_attribute
                where attrelid = typrelid and attnum > 0 and not attisdropped) inside (path, id, modifier))
    select * from parts;
end $$;

-- The relations that store values of these types, at any depth.
create or replace function kintsugi.holders(types oid[]) returns setof oid language plpgsql stable as $$
begin
    return query
    with recursive users (type_id, relation) as (
        select unnest(types), null::oid
        union
        select coalesce(reltype, objid), case when relkind in ('r', 'm') and relpersistence <> 't' then c.oid end
        from users join pg_depend on (refclassid, refobjid) = ('pg_type'::regclass, type_id)
        left join pg_class c on classid = 'pg_class'::regclass and c.oid = objid
        where classid = 'pg_type'::regclass or objsubid > 0 and c.oid is not null)
    select distinct relation from users where relation is not null;
end $$;

-- For a type whose values name objects: the catalog that has those. Such a value holds an OID, which differs from
-- server to server, so it can be carried only for as long as the name stands for the object.
create or replace function kintsugi.named_catalog(type_id oid) returns regclass language sql immutable
return case type_id
    when 'regclass'::regtype then 'pg_class'::regclass when 'regtype'::regtype then 'pg_type'
    when 'regprocedure'::regtype then 'pg_proc' when 'regoperator'::regtype then 'pg_operator'
    when 'regnamespace'::regtype then 'pg_namespace' when 'regcollation'::regtype then 'pg_collation'
    when 'regconfig'::regtype then 'pg_ts_config' when 'regdictionary'::regtype then 'pg_ts_dict'
    when 'regrole'::regtype then 'pg_authid' when 'aclitem'::regtype then 'pg_authid' end;

create table if not exists kintsugi.naming_relations (relation oid, catalog regclass, primary key (relation, catalog));

-- It has the caller's rights, as reading a domain's value runs its checks.
create or replace function kintsugi.reads_back(value anyelement) returns boolean language plpgsql strict stable as $$
declare
    catalog regclass := kintsugi.named_catalog(pg_typeof(value));
    printed text;
    copy value%type;
begin
    printed := concat(value);
    if catalog is not null and pg_typeof(value) <> 'aclitem'::regtype then
        -- A temporary object is on one server, and an index may get another OID.
        return value::oid = 0 or exists (select from pg_identify_object(catalog, value::oid, 0)
            where identity !~ '(^|[(,])pg_(temp|toast)' and type !~ 'index');
    end if;
    copy := printed;
    return concat(copy) = printed;
exception when data_exception or syntax_error_or_access_rule_violation or program_limit_exceeded then
    return false;
end $$;

create or replace function kintsugi.printed_bytes(value anyelement) returns bigint language plpgsql stable as $$
begin
    return octet_length(concat(value));
exception when program_limit_exceeded or internal_error then
    return 1 << 30;
end $$;

select kintsugi.use_exact_text('{reads_back, printed_bytes}');

-- The values of a relation that may not read back. `fault` is SQL that holds if one in the row `t` does not, and
-- `suspicion` is for a trigger's condition: it holds at least then, and costs little.
create or replace function kintsugi.fragile_parts(target oid)
returns table (column_name name, type_id oid, fault text, suspicion text) language plpgsql stable as $$
begin
    return query
    select p.column_name, p.type_id,
        format('exists (select from (select %s) part (v) where %s and not kintsugi.reads_back(v))', path,
            format(sign, 'v', modifier)),
        format(case when is_inner then 'num_nonnulls(%s) > 0' when sign = 'true' then 'not kintsugi.reads_back(%s)'
            else sign end, format('new.%I', p.column_name), modifier)
    from kintsugi.value_parts(target) p, lateral (select case
        when p.type_id = any ('{xml, tsquery, jsonpath}'::regtype[]) or kintsugi.named_catalog(p.type_id) is not null
            then 'true'
        -- Rounded up, it is past the last one that can be read.
        when p.type_id = any ('{timestamp, timestamptz}'::regtype[]) and modifier between 0 and 5 then format(
            '%%s operator(pg_catalog.=) ''294276-12-31 23:59:59.999999+00''::pg_catalog.%s(%%s)',
            (select typname from pg_type where oid = p.type_id))
        when p.type_id = 'interval'::regtype then 'pg_catalog.date_part(''hour'', %s) operator(pg_catalog.<) -2562047787'
        when p.type_id = 'timetz'::regtype
            then 'pg_catalog.abs(pg_catalog.date_part(''timezone_hour'', %s)) operator(pg_catalog.>) 15'
        when p.type_id = 'circle'::regtype then 'pg_catalog.radius(%s) operator(pg_catalog.<) 0' end) s (sign)
    where sign is not null;
end $$;

-- The same for a row that is too long, or NULLs if none can be. Decoding puts an update's old and new row in one
-- message of at most 1 GB. Compression and escapes do not make 500 MB out of less than 256 kB.
create or replace function kintsugi.long_rows(target oid, out column_names name[], out fault text, out suspicion text)
language plpgsql stable as $$
begin
    select array_agg(attname order by attnum),
        format('case when %s operator(pg_catalog.>) 262144 then %s operator(pg_catalog.>) 500000000 end',
            'greatest(' || string_agg(format('pg_catalog.pg_column_size(t.%I)', attname), ', ' order by attnum) || ')',
            string_agg(format(case
                when atttypid = any ('{text, varchar}'::regtype[]) then 'coalesce(pg_catalog.octet_length(t.%I)::int8, 0)'
                when atttypid = 'bytea'::regtype then 'coalesce(pg_catalog.octet_length(t.%I)::int8 operator(pg_catalog.<<) 1, 0)'
                else 'kintsugi.printed_bytes(t.%I)' end, attname), ' operator(pg_catalog.+) ' order by attnum)),
        -- PostgreSQL reads the condition anew for each statement, which takes longer for each column that it names.
        case when count(*) > 2 then 'pg_column_size(new.*)'
            else format('greatest(%s)', string_agg(format('pg_column_size(new.%I)', attname), ', ' order by attnum))
        end || ' > 262144'
    into column_names, fault, suspicion
    from pg_attribute where attrelid = target and attnum > 0 and not attisdropped and attgenerated <> 'v' and attlen = -1
        and atttypid <> all ('{numeric, inet, cidr}'::regtype[])
        and not (atttypid = any ('{varchar, bpchar, bit, varbit}'::regtype[]) and atttypmod between 0 and 65535)
    having count(*) > 0;
end $$;

-- `column_name` is NULL if the whole row is too long.
create or replace function kintsugi.refuse_value(target regclass, column_name name, type_id regtype) returns void
language plpgsql as $$
begin
    if column_name is null then
        raise program_limit_exceeded using message = format('a row of %s is too large for the log', target),
            detail = 'The text of a row''s values may take 500 MB, and that of a bytea takes two bytes for each.',
            hint = 'Spread the data over several rows.';
    elsif kintsugi.named_catalog(type_id) is null then
        perform kintsugi.refuse(format('a value in the column %I of %s cannot be read back', column_name, target),
            'Store another value, or make the column text.',
            format('The log holds a value''s text, and PostgreSQL does not read the text of this %s as the same value.', type_id));
    end if;
    perform kintsugi.refuse(format('the column %I of %s can name only objects that exist', column_name, target),
        'Change the rows that name an object before you drop it, or make the column text.',
        format('Each server has its own OIDs, so a value of type %s is kept as a name. It cannot be that of an index '
            'or a temporary object.', type_id));
end $$;

-- Its arguments come in threes: a fault, and the column and type that it is about. They call nothing of the users'.
create or replace function kintsugi.guard_values() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    is_faulty boolean;
begin
    -- It fires for a client that has set session_replication_role, and so for replay and moves too.
    if current_setting('session_replication_role') = 'replica' and current_setting('kintsugi.is_client', true) is distinct from 'on' then
        return null;
    end if;
    for place in 0 .. tg_nargs - 1 by 3 loop
        execute format('select %s from (select ($1).*) t', tg_argv[place]) into is_faulty using new;
        if is_faulty then
            perform kintsugi.refuse_value(tg_relid, nullif(tg_argv[place + 1], ''), tg_argv[place + 2]::regtype);
        end if;
    end loop;
    return null;
end $$;

-- Whoever may make a trigger of it chooses the SQL that it runs.
revoke all on function kintsugi.guard_values() from public;

-- These relations, and those that hold their rows as values.
create or replace function kintsugi.with_holders(relations oid[]) returns setof regclass language plpgsql stable as $$
begin
    return query select oid::regclass from pg_class where oid = any (relations) and relkind in ('r', 'm') and relpersistence <> 't'
        and oid >= 16384 and relnamespace <> 'kintsugi'::regnamespace
    union select kintsugi.holders(array(select reltype from pg_class where oid = any (relations) and reltype <> 0))::regclass
    order by 1;
end $$;

create or replace function kintsugi.adapt_value_guard(target regclass) returns void language plpgsql as $$
declare
    definition text;
    wanted name;
    present record;
    made oid;
begin
    with faults (column_names, fault, suspicion, column_name, type_id) as (
        select column_names, fault, suspicion, '', 0 from kintsugi.long_rows(target) where fault is not null
        union all select array[column_name], fault, suspicion, column_name, type_id from kintsugi.fragile_parts(target))
    select format('after insert or update %s on %%s for each row when (%s) execute function kintsugi.guard_values(%s)',
        -- A BEFORE trigger may set any column.
        (select replace('of ' || string_agg(distinct quote_ident(name), ', '), '%', '%%') from faults, unnest(column_names) name
            where not exists (select from pg_trigger where tgrelid = target and tgtype & 19 = 19 and not tgisinternal)),
        replace(string_agg(distinct suspicion, ' or '), '%', '%%'),
        replace(string_agg(format('%L, %L, %L', fault, column_name, type_id), ', ' order by fault), '%', '%%'))
    into definition from faults having count(*) > 0;
    -- A column's name may have passed to another.
    wanted := 'kintsugi_values_' || left(md5(definition || array(select (attnum, attname, atttypid) from pg_attribute
        where attrelid = target and attnum > 0 and strpos(definition, replace(quote_ident(attname), '%', '%%')) > 0
        order by attnum)::text), 16);
    for present in select tgname, tgenabled from pg_trigger
        where tgrelid = target and tgfoid = 'kintsugi.guard_values'::regproc
    loop
        if (present.tgname, present.tgenabled) = (wanted, 'A') then
            return;
        end if;
        perform kintsugi.run_internal(format('drop trigger %I on %s', present.tgname, target));
    end loop;
    if wanted is not null then
        perform kintsugi.run_internal(format('create trigger %I ', wanted) || format(definition, target));
        update pg_trigger set tgisinternal = true, tgenabled = 'A' where (tgrelid, tgname) = (target, wanted) returning oid into made;
        -- It must not keep its columns from being altered or dropped.
        delete from pg_depend where (classid, objid) = ('pg_trigger'::regclass, made) and deptype = 'n';
    end if;
end $$;

-- Keeps kintsugi.naming_relations up to date. If `is_checked`, it refuses the types that cannot be carried at all.
create or replace function kintsugi.note_types(target regclass, is_checked boolean) returns void language plpgsql as $$
declare
    part record;
begin
    delete from kintsugi.naming_relations where relation = target;
    for part in select column_name, type_id::regtype, is_ordered, kintsugi.named_catalog(type_id) as catalog
        from kintsugi.value_parts(target)
        where kintsugi.named_catalog(type_id) is not null or type_id = any ('{regproc, regoper, pg_node_tree, pg_ndistinct,
            pg_dependencies, pg_mcv_list, gtsvector, pg_brin_bloom_summary, pg_brin_minmax_multi_summary}'::regtype[])
    loop
        if is_checked and (part.catalog is null or part.is_ordered) then
            perform kintsugi.refuse(format('the column %I of %s cannot hold values of type %s', part.column_name, target, part.type_id),
                'Make the column text, or use regprocedure for regproc and regoperator for regoper.',
                'The log holds a value''s text, and PostgreSQL cannot read all such values from theirs.');
        elsif part.catalog is not null then
            insert into kintsugi.naming_relations values (target, part.catalog) on conflict do nothing;
        end if;
    end loop;
end $$;

create or replace function kintsugi.check_named_indexes(target regclass) returns void language plpgsql as $$
begin
    perform kintsugi.refuse(format('a default or a check of %s cannot name the index %s', target, indexrelid::regclass),
        'Write the name as text, and cast that.', 'A dump or an image makes the table before the index.')
    from (select tableoid, oid from pg_attrdef where adrelid = target
        union all select tableoid, oid from pg_constraint where conrelid = target and contype = 'c') part (class, id)
    join pg_depend on (classid, objid, refclassid) = (class, id, 'pg_class'::regclass) join pg_index on indexrelid = refobjid;
end $$;

-- Each server would put a row in another partition, as it orders or hashes such values by their OIDs.
create or replace function kintsugi.check_partition_keys(target oid) returns void language plpgsql as $$
declare
    part record;
begin
    for part in select partrelid::regclass, y.oid::regtype as type_id from pg_partitioned_table, lateral (
            select p.type_id from kintsugi.value_parts(partrelid) p
            join pg_attribute on (attrelid, attname) = (partrelid, column_name) where attnum = any (partattrs)
            union all select 'anyenum'::regtype from pg_opclass where oid = any (partclass) and opcintype = 'anyenum'::regtype) key
        join pg_type y on y.oid = key.type_id
        where partrelid = target and (partstrat = 'h' and (typtype = 'e' or typname = 'anyenum')
            or partstrat <> 'l' and kintsugi.named_catalog(y.oid) is not null)
    loop
        perform kintsugi.refuse(format('%s cannot be partitioned in this way by a value of type %s', part.partrelid, part.type_id),
            'Partition it by list.', 'The partition would depend on an OID, and each server has its own.');
    end loop;
end $$;

-- A schema change fires no trigger. If it stored any rows they come first, and a new column has one value in all.
create or replace function kintsugi.check_stored(target regclass) returns void language plpgsql as $$
declare
    part record;
begin
    if pg_relation_size(target) = 0 then
        return;
    elsif (select not relispopulated from pg_class where oid = target) then
        return;
    end if;
    for part in select column_name, type_id, fault from kintsugi.fragile_parts(target)
        union all select null, null, (kintsugi.long_rows(target)).fault from pg_class
        where oid = target and pg_relation_size(nullif(reltoastrelid, 0)) > 262144
    loop
        continue when part.fault is null;
        -- A column of numbers can become one of names with no rewrite.
        if kintsugi.run_on(target, format('select from (select * from only %1$s limit case when %2$L or '
            '(select pg_catalog.age(xmin) operator(pg_catalog.<=) 0 from only %1$s limit 1) then null else 1 end) t where %3$s limit 1',
            target, kintsugi.named_catalog(part.type_id) is not null, part.fault)) > 0
        then
            perform kintsugi.refuse_value(target, part.column_name, part.type_id);
        end if;
    end loop;
end $$;

-- Wherever the schema has changed, with the relations and composite types that were touched. Replay checks nothing.
create or replace function kintsugi.adapt_values(relations oid[], is_checked boolean default false) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    target regclass;
begin
    if is_checked then
        perform kintsugi.check_partition_keys(oid) from pg_class where oid = any (relations) and relkind = 'p';
    end if;
    for target in select kintsugi.with_holders(relations) loop
        perform kintsugi.note_types(target, is_checked);
        if is_checked then
            perform kintsugi.check_stored(target), kintsugi.check_named_indexes(target);
        end if;
        perform kintsugi.adapt_value_guard(target), kintsugi.adapt_notes(target), kintsugi.adapt_pacing(target)
        from pg_class where oid = target and relkind = 'r';
    end loop;
end $$;

-- After any schema change, as it may have renamed or dropped an object that a stored value names.
create or replace function kintsugi.check_names() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    target regclass;
    is_table boolean;
    has_dropped boolean;
begin
    if not exists (select from kintsugi.naming_relations) then
        return;
    end if;
    for target, is_table, has_dropped in
        select relation, relkind = 'r', bool_or(pg_stat_get_xact_tuples_deleted(part) > 0)
        from kintsugi.naming_relations join pg_class c on c.oid = relation, unnest(array[catalog, 'pg_namespace',
            case when catalog in ('pg_proc'::regclass, 'pg_operator'::regclass) then 'pg_type'::regclass end]) part
        where pg_stat_get_xact_tuples_updated(part) + pg_stat_get_xact_tuples_deleted(part) > 0 group by 1, 2 order by 1
    loop
        -- Replay reads a name where its transaction commits, so those who have written the old one go first.
        if is_table then
            execute format('lock table only %s in share mode', target);
        end if;
        continue when not has_dropped;
        if kintsugi.may_miss_rows(target) then
            perform kintsugi.refuse(format('cannot see at this isolation level which objects the rows of %s name', target),
                'Use a READ COMMITTED transaction.');
        end if;
        perform kintsugi.check_stored(target);
    end loop;
end $$;

select kintsugi.adapt_values(array(select oid from pg_class where oid >= 16384));
