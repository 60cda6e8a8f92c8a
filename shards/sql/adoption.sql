-- Taking an existing database as the home shard: its schema and then its rows go in the journal, so that it can be rebuilt.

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

-- `batches` are arguments for kintsugi.define.
create or replace function kintsugi.adopt(batches text[]) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    if exists (select from pg_largeobject_metadata) then
        perform kintsugi.refuse('cannot adopt a database that has large objects', 'Move them to bytea columns.');
    end if;
    perform kintsugi.check_machinery();
    perform kintsugi.check_definitions(kintsugi.whole_scope(), true);
    perform kintsugi.adapt(kintsugi.whole_scope(), true);
    insert into kintsugi.schema_changes values (0, '{"version": 2}');
    perform kintsugi.order_replay('run', format('select kintsugi.define(%L)', batch)) from unnest(batches) batch;
    perform kintsugi.journal_table(relation) from (
        select relation from kintsugi.user_tables where has_storage and not is_unlogged order by 1) t;
    perform kintsugi.journal_view(oid) from pg_class where relkind = 'm' and relispopulated;
    perform kintsugi.mark_all_sequences();
end $$;
