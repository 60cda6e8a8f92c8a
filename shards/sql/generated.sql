-- Before PostgreSQL 18, decoding leaves generated columns out. Replay computes those that are sure to come out the same,
-- and hidden triggers log the values of the others.
--
-- The work is in the triggers' conditions, which PostgreSQL evaluates just after it has written each row, and which never
-- hold. So in the log a row's note follows that row, whatever other triggers go on to do.

create or replace function kintsugi.unreliable_columns(relation oid) returns text[] language plpgsql stable as $$
begin
    return array(select attname::text from pg_attribute join pg_attrdef d on (adrelid, adnum) = (attrelid, attnum)
        where attrelid = relation and attgenerated = 's' and not kintsugi.is_reliable(d.tableoid, d.oid, adbin::text)
        order by attnum);
end $$;

create or replace function kintsugi.printed_value(value anyelement) returns text language plpgsql strict stable as $$
begin
    return concat(value);
end $$;

select kintsugi.use_exact_text('{printed_value}');

create or replace function kintsugi.note_generated(columns text[], old_values text[], new_values text[]) returns boolean
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.order_replay('generated', json_build_object('columns', columns, 'old', old_values, 'new', new_values)::text);
    return false;
end $$;

create or replace function kintsugi.adapt_notes(target regclass) returns void language plpgsql as $$
declare
    columns text[];
    values_in text;
    t record;
    made oid;
begin
    if current_setting('server_version_num')::int >= 180000
        or not exists (select from pg_attribute where attrelid = target and attgenerated = 's')
            and not exists (select from pg_trigger where tgrelid = target and strpos(tgname, 'kintsugi_generated_') > 0)
    then
        return;
    end if;
    columns := kintsugi.unreliable_columns(target);
    values_in := (select 'array[' || string_agg('kintsugi.printed_value(%1$s.' || replace(quote_ident(c), '%', '%%') || ')', ', '
        order by place) || ']' from unnest(columns) with ordinality u (c, place));
    for t in
        with wanted as (
            -- The name makes it the first. A column's name may have passed to another.
            select (chr(1) || 'kintsugi_generated_' || left(md5(event || array(select (attnum, attname, atttypid, atttypmod)
                    from pg_attribute where attrelid = target and attname = any (columns) order by attnum)::text), 16))::name as name,
                event, case when event like 'after %' then
                    format('kintsugi.note_generated(%L, %s, %s)', columns, old_values, new_values) else 'false' end as condition
            from (values
                ('after insert', 'null', format(values_in, 'new')), ('after delete', format(values_in, 'old'), 'null'),
                ('after update', format(values_in, 'old'), format(values_in, 'new')),
                -- Without this, COPY writes many rows before it comes to their triggers.
                ('before insert', null, null)) e (event, old_values, new_values)
            where columns <> '{}' and (select relpersistence = 'p' from pg_class where oid = target)),
        present as (select tgname as name, tgenabled from pg_trigger
            where tgrelid = target and tgisinternal and strpos(tgname, 'kintsugi_generated_') > 0)
        select * from wanted full join present using (name) where event is null or tgenabled is distinct from 'A'
    loop
        if t.tgenabled is not null then
            perform kintsugi.run_internal(format('drop trigger %I on %s', t.name, target));
        end if;
        continue when t.event is null;
        perform kintsugi.run_internal(format('create trigger %I %s on %s for each row when (%s) '
            'execute function pg_catalog.suppress_redundant_updates_trigger()', t.name, t.event, target, t.condition));
        update pg_trigger set (tgisinternal, tgenabled) = (true, 'A') where (tgrelid, tgname) = (target, t.name)
        returning oid into made;
        -- It must not keep its columns from being altered or dropped.
        delete from pg_depend where (classid, objid) = ('pg_trigger'::regclass, made) and deptype = 'n';
    end loop;
end $$;
