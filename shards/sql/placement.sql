-- Making a plain table a sharded or reference table. It is a schema change like any other; the rows that the node
-- then moves are logged as ordinary inserts and deletes.

-- A NULL column makes a reference table.
create or replace function kintsugi.set_placement(target regclass, column_name text) returns void language sql
set search_path = pg_catalog, pg_temp as $$
    insert into kintsugi.placements values (target, case when column_name is null then 'r' else 's' end,
        (select attnum from pg_attribute where (attrelid, attname) = (target, column_name)))
$$;

create or replace function kintsugi.check_placeable(target regclass, column_name text, caller name) returns void
language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    class pg_class;
begin
    select * into class from pg_class where oid = target;
    if not found then
        raise undefined_table using message = format('relation %s does not exist', target);
    elsif not pg_has_role(caller, class.relowner, 'usage') then
        raise insufficient_privilege using message = format('must be owner of table %s', class.relname);
    elsif class.relkind not in ('r', 'p') then
        raise wrong_object_type using message = format('"%s" is not a table', class.relname);
    elsif not exists (select from kintsugi.user_tables where relation = target) then
        perform kintsugi.refuse(format('%s cannot be sharded or copied', target),
            'Temporary and system tables stay on the home shard. Use an ordinary table.');
    elsif column_name is not null and not exists (
        select from pg_attribute where (attrelid, attname) = (target, column_name) and attnum > 0 and not attisdropped)
    then
        raise undefined_column using
            message = format('column "%s" of relation "%s" does not exist', column_name, class.relname);
    end if;
end $$;

select kintsugi.retire('{record_placement(jsonb), is_recent(xid)}');

-- Runs and logs a statement of ours that changes where a table's rows belong.
create or replace function kintsugi.record_placement(target oid, statement text) returns void language plpgsql as $$
declare
    scope oid[] := kintsugi.scope_of(array[target]);
begin
    execute statement;
    scope := scope || kintsugi.dependents_of(target || kintsugi.adapt_children(scope));
    perform kintsugi.check_definitions(scope, true);
    perform kintsugi.adapt(scope, true);
    perform kintsugi.note_alteration(false);
    perform kintsugi.journal_change(jsonb_build_object('statements', array[statement],
        'scope', array(select oid::regclass from pg_class where oid = any (scope) and relkind in ('r', 'p'))));
end $$;

select kintsugi.use_indexes('{record_placement}');

-- On the home shard. Returns the change, with the `tables` whose rows the other shards need, or NULL if the table
-- is placed that way already.
create or replace function kintsugi.lead_placement(token text, target oid, column_name text, caller name) returns jsonb
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
declare
    present record;
    change jsonb;
begin
    perform kintsugi.authorize(token);
    perform kintsugi.check_placeable(target, column_name, caller);
    execute format('lock table %s in access exclusive mode', target::regclass);
    select attname into present from kintsugi.placements
    left join pg_attribute on (attrelid, attnum) = (relation, key_column) where relation = target;
    if found then
        if present.attname is not distinct from column_name then
            return null;
        end if;
        perform kintsugi.refuse(format('%s is already %s', target::regclass,
                coalesce('sharded by ' || quote_ident(present.attname), 'a reference table')),
            'Make a new table, place that, and fill it with INSERT ... SELECT.');
    end if;
    if exists (select from kintsugi.family(target) f where kintsugi.may_miss_rows(f)) then
        perform kintsugi.refuse('cannot place a table that has rows at this isolation level',
            'Use a READ COMMITTED transaction.');
    end if;
    change := jsonb_build_object('sql', format('select kintsugi.set_placement(%L, %L)', target::regclass, column_name));
    perform kintsugi.record_placement(target, change ->> 'sql');
    return change || jsonb_build_object('root', target::regclass, 'tables', array(
        select relation::regclass from kintsugi.user_tables
        where has_storage and relation = any (array(select kintsugi.family(target))) order by 1));
end $$;

create or replace function kintsugi.follow_placement(token text, change jsonb) returns void language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.authorize(token);
    execute format('lock table %s in access exclusive mode', (change ->> 'root')::regclass);
    -- An extension's script, or a time as the home shard, may have left rows in the plain table.
    perform kintsugi.delete_rows(name::regclass) from jsonb_array_elements_text(change -> 'tables') name;
    perform kintsugi.record_placement((change ->> 'root')::regclass, change ->> 'sql');
end $$;
