-- Carrying a table's rows as text, in bounded chunks: from shard to shard, and through the journal.
--
-- A chunk is the text of an array of the table's row type.

-- Whether an expression gives the same for a row on any server, at any time. `class` and `id` are its catalog row.
create or replace function kintsugi.is_reliable(class regclass, id oid, tree text) returns boolean
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
    return tree !~ (':varattno -|[{](?!(VAR|CONST|RELABELTYPE|(NULL|BOOLEAN)TEST|CASE[A-Z]*|WHEN|ARRAY|COALESCE|MINMAX|COLLATE|'
            '(OP|FUNC|BOOL|SCALARARRAYOP|ARRAY|ARRAYCOERCE|COALESCE|MINMAX|NULLIF|DISTINCT|COLLATE)EXPR) )')
        and not exists (select from regexp_matches(tree, 'funcid ([0-9]+)', 'g') called
            join pg_proc f on f.oid = called[1]::oid where f.provolatile <> 'i' or f.oid >= 16384)
        and not exists (select from pg_depend
            where (classid, objid) = (class, id) and refobjid >= 16384 and refclassid <> 'pg_class'::regclass);
end $$;

-- The columns whose values are carried. That of a generated column is, unless computing it again is sure to give it.
create or replace function kintsugi.stored_columns(relation oid) returns text[] language plpgsql stable as $$
begin
    return array(select attname::text from pg_attribute
        where attrelid = relation and attnum > 0 and not attisdropped and (attgenerated = '' or attgenerated = 's' and exists (
            select from pg_attrdef d where (adrelid, adnum) = (attrelid, attnum) and not kintsugi.is_reliable(d.tableoid, d.oid, adbin::text)))
        order by attnum);
end $$;

-- Opens a cursor over a table's own rows that pass `condition`, each with the value of `label`. Both are SQL.
create or replace function kintsugi.open_rows(relation regclass, label text default '0', condition text default 'true')
returns refcursor language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    return kintsugi.use_table(relation, 'cursor', format(
        'select %s, pg_catalog.textin(pg_catalog.record_out(t.*)) from only %s t where %s', label, relation, condition));
end $$;

-- The same over all rows as lines of COPY, which itself refuses to read a generated column.
create or replace function kintsugi.open_lines(relation regclass, columns text[]) returns refcursor language sql
set search_path = pg_catalog, pg_temp set standard_conforming_strings = on
return kintsugi.use_table(relation, 'cursor', (
    select format($$select 0, pg_catalog.concat(pg_catalog.array_to_string(array[%s], E'\t', '\N'), E'\n') from only %s t$$,
        string_agg(format($$case pg_catalog.num_nulls(t.%1$I) when 0 then pg_catalog.replace(pg_catalog.replace(pg_catalog.replace(
            pg_catalog.replace(pg_catalog.concat(t.%1$I), '\', '\\'), E'\t', '\t'), E'\n', '\n'), E'\r', '\r') end$$, name),
            ', ' order by place), relation)
    from unnest(columns) with ordinality c (name, place)))::refcursor;

-- About a megabyte of a cursor's rows, as one chunk for each label. It closes the cursor and returns nothing at the end.
create or replace function kintsugi.next_chunks(source refcursor) returns table (label int, chunk text) language plpgsql as $$
declare
    labels int[] := '{}';
    texts text[] := '{}';
    next_label int;
    next_text text;
    bytes bigint := 0;
begin
    while bytes < 1000000 loop
        fetch source into next_label, next_text;
        exit when not found;
        labels := array_append(labels, next_label);
        texts := array_append(texts, next_text);
        bytes := bytes + octet_length(next_text) + 8;
    end loop;
    if bytes = 0 then
        close source;
    end if;
    return query select l, array_agg(t)::text from unnest(labels, texts) r (l, t) group by l;
end $$;

-- PostgreSQL loads no checks for a table whose count of them is zero.
create or replace function kintsugi.suspend_checks(relation regclass, suspended boolean) returns void language sql
set search_path = pg_catalog, pg_temp as $$
    update pg_class set relchecks = case when suspended then 0 else checks.total end
    from (select count(*) as total from pg_constraint where conrelid = relation and contype = 'c') checks
    where oid = relation and checks.total > 0
$$;

-- What to run before and after storing rows that a table has had, in one transaction, so that nothing is evaluated
-- that could refuse or change them now. NULL if there is no such thing. `given` are the columns that the rows have.
-- PostgreSQL has no setting for this, so the catalog says otherwise for a moment, which nobody else sees.
create or replace function kintsugi.suspension(target oid, given text[], out before text, out after text)
language plpgsql stable set search_path = pg_catalog, pg_temp as $$
begin
    with types as (select distinct type_id from kintsugi.value_parts(target)),
    edits (catalog, field, place, off, was) as (
        select 'pg_class', 'relchecks', 'oid = ' || oid, '0', relchecks::text from pg_class
        where oid = target and relchecks > 0 and exists (select from pg_constraint k where conrelid = target and contype = 'c'
            and not (convalidated and kintsugi.is_reliable(k.tableoid, k.oid, conbin::text)))
        union all
        select 'pg_class', 'relispartition', 'oid = ' || target, 'f', 't' where exists (
            select from pg_partition_ancestors(target) join pg_partitioned_table on partrelid = relid
            where relid <> target and (partexprs is not null or 16384 <= any (partclass::oid[])))
        union all
        select 'pg_attribute', 'attgenerated', format('(attrelid, attnum) = (%s, %s)', target, attnum), '', 's' from pg_attribute
        where attrelid = target and attgenerated = 's' and attname = any (given)
        union all
        -- From PostgreSQL 18 this can be NOT VALID, or have to compute a virtual column.
        select 'pg_attribute', 'attnotnull', format('(attrelid, attnum) = (%s, %s)', target, attnum), 'f', 't' from pg_attribute
        where attrelid = target and attnotnull and (attgenerated = 'v' or exists (
            select from pg_constraint where conrelid = target and contype = 'n' and not convalidated and attnum = conkey[1]))
        union all
        -- All of a domain's rules, as an outer join can store a NULL that even a valid one refuses. PostgreSQL passes
        -- over constraints of this kind, which no domain has by itself.
        select 'pg_constraint', 'contype', 'oid = ' || oid, 't', 'c' from pg_constraint join types on type_id = contypid
        where contype = 'c'
        union all
        select 'pg_type', 'typnotnull', 'oid = ' || oid, 'f', 't' from pg_type join types on type_id = oid where typnotnull)
    select string_agg(format('update pg_catalog.%I set %I = %L where %s', catalog, field, off, place), '; ' order by catalog, place),
        string_agg(format('update pg_catalog.%I set %I = %L where %s', catalog, field, was, place), '; ')
    into before, after from edits;
end $$;

-- These two fire no trigger, rule or cascade.

create or replace function kintsugi.insert_chunk(relation regclass, chunk text) returns void language plpgsql
set session_replication_role = replica as $$
declare
    given text[] := kintsugi.stored_columns(relation);
    columns text := (select string_agg(quote_ident(c), ', ') from unnest(given) c);
    around record := kintsugi.suspension(relation, given);
begin
    execute coalesce(around.before, '');
    perform kintsugi.run_on(relation, format(
        'insert into %1$s %2$s overriding system value select %3$s from pg_catalog.unnest(%4$L::%1$s[])',
        relation, '(' || columns || ')', columns, chunk));
    execute coalesce(around.after, '');
end $$;

create or replace function kintsugi.delete_rows(relation regclass, condition text default 'true') returns void language plpgsql
set session_replication_role = replica set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.run_on(relation, format('delete from only %s t where %s', relation, condition));
end $$;

create or replace function kintsugi.journal_rows(relation regclass) returns void language plpgsql as $$
declare
    source refcursor := kintsugi.open_rows(relation);
begin
    loop
        perform kintsugi.order_replay('run', format('select kintsugi.insert_chunk(%L, %L)', relation, chunk))
        from kintsugi.next_chunks(source);
        exit when not found;
    end loop;
end $$;

select kintsugi.retire('{"first_value(regclass, int2)"}');

-- Gives a new column one value, which comes as the text of an array of it, in all rows. It goes in the catalog, unless
-- the table was rewritten or reading the value runs code.
create or replace function kintsugi.set_first_value(relation regclass, column_name name, value text) returns void language plpgsql
set session_replication_role = replica as $$
declare
    target pg_attribute;
begin
    select * into target from pg_attribute where (attrelid, attname) = (relation, column_name);
    if target.attmissingval::text = value then
        return;
    elsif not target.atthasmissing or not kintsugi.is_plain_type(target.atttypid) then
        perform kintsugi.run_on(relation, format('update only %1$s set %2$I = %3$L where '
            'pg_catalog.num_nulls(%2$I) operator(pg_catalog.=) 0 and pg_catalog.concat(%2$I) operator(pg_catalog.<>) %3$L',
            relation, column_name, (value::text[])[1]));
    else
        update pg_attribute set attmissingval = array_in(value::cstring, atttypid, atttypmod)
        where (attrelid, attname) = (relation, column_name);
        if exists (select from pg_depend where (refclassid, refobjid, refobjsubid) = ('pg_class'::regclass, relation,
            target.attnum) and classid in ('pg_class'::regclass, 'pg_constraint'::regclass))
        then
            perform kintsugi.run_internal(format('reindex table %s', relation));
        end if;
    end if;
end $$;

-- Under these settings a value's text is exact, and reads the same everywhere.
create or replace function kintsugi.use_exact_text(routines text[]) returns void language plpgsql as $$
declare
    routine text;
begin
    foreach routine in array routines loop
        execute format('alter function kintsugi.%s set search_path = pg_catalog, pg_temp set datestyle = iso, mdy '
            'set intervalstyle = postgres set timezone = utc set extra_float_digits = 3 set bytea_output = hex '
            'set lc_monetary = "C" set xmloption = content set array_nulls = on', routine);
    end loop;
end $$;

select kintsugi.use_exact_text('{next_chunks, insert_chunk, set_first_value}');

-- How the node reads and writes chunks through a client's backend.

create or replace function kintsugi.read_chunks(token text, source refcursor) returns table (label int, chunk text)
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    return query select * from kintsugi.next_chunks(source);
end $$;

create or replace function kintsugi.write_chunk(token text, relation text, chunk text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.order_replay('move');
    perform kintsugi.insert_chunk(relation::regclass, chunk);
    perform kintsugi.order_replay('moved');
end $$;

create or replace function kintsugi.clear_table(token text, relation text) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.delete_rows(relation::regclass);
end $$;

-- On the home shard: the rows of a table that other shards need. The label is a sharded row's partition.
create or replace function kintsugi.open_export(token text, relation text, kept int[]) returns refcursor
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    return kintsugi.open_rows(relation::regclass, coalesce(kintsugi.partition_sql(relation::regclass, 't'), '0'),
        kintsugi.elsewhere_sql(relation::regclass, kept));
end $$;

-- On the home shard, once the other shards have a sharded table's rows.
create or replace function kintsugi.finish_export(token text, relation text, kept int[]) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    perform kintsugi.order_replay('move');
    perform kintsugi.delete_rows(relation::regclass, kintsugi.elsewhere_sql(relation::regclass, kept));
    perform kintsugi.order_replay('moved');
end $$;

-- SQL for the partition of the row `alias`; NULL unless the table is sharded.
create or replace function kintsugi.partition_sql(target oid, alias text) returns text language sql stable as $$
    select format('kintsugi.partition_of(%s.%I)', alias, attname)
    from kintsugi.placements join pg_attribute on (attrelid, attnum) = (relation, key_column) where relation = target
$$;

-- A condition on the row `t`: it is not in one of these partitions.
create or replace function kintsugi.elsewhere_sql(relation oid, kept int[]) returns text language sql stable as $$
    select coalesce(kintsugi.partition_sql(relation, 't') || format(' operator(pg_catalog.<>) all (%L::int[])', kept),
        'true')
$$;
