-- Putting an image on a replica. A load first takes away whatever rows the server has, so it can always start again,
-- also on a server that the node may not wipe. It then takes the schema away too.

-- From the first step of a load until its last, the bookmark says nothing of the rows.
alter table kintsugi.replica add column if not exists is_loading boolean not null default false;

-- The tables whose rows an image has or leaves empty.
create or replace view kintsugi.replayed_tables as
select c.oid as relation, relchecks as checks from pg_class c
where c.oid >= 16384 and relkind = 'r' and relpersistence <> 't' and (relnamespace <> 'kintsugi'::regnamespace
    or relname in ('decisions', 'sequence_marks') or starts_with(relname, 'lookup_entries_'));

-- Also undoes kintsugi.defer_upkeep.
create or replace function kintsugi.empty_replica() returns void language plpgsql
set search_path = pg_catalog, pg_temp set session_replication_role = replica as $$
declare
    filled text;
begin
    update kintsugi.replica set is_loading = true;
    select string_agg('only ' || relation::regclass, ', ') into filled from kintsugi.replayed_tables
    where pg_relation_size(relation) > 0;
    perform kintsugi.run_internal('truncate ' || filled || ' cascade') where filled is not null;
    update pg_index set indisready = true
    where not indisready and indrelid in (select relation from kintsugi.replayed_tables);
    perform kintsugi.resume_checks();
    perform kintsugi.drop_staged_chunks();
    perform kintsugi.load_view(oid, false) from pg_class where relkind = 'm' and relispopulated;
end $$;

-- Stops the table's checks, which its rows have passed once, and perhaps the upkeep of its indexes, which it lists.
-- Unlike dropping them, this leaves all that depends on them as it is.
create or replace function kintsugi.defer_upkeep(target regclass, with_indexes boolean)
returns setof text language sql set search_path = pg_catalog, pg_temp as $$
    select kintsugi.suspend_checks(target, true);
    -- A domain's checks too. PostgreSQL passes over those of this kind, which no domain has by itself.
    update pg_constraint set contype = 't' where contype = 'c' and contypid >= 16384;
    update pg_index set indisready = false where indrelid = target and with_indexes
    returning indexrelid::regclass::text
$$;

create or replace function kintsugi.resume_checks() returns void language sql set search_path = pg_catalog, pg_temp as $$
    update pg_constraint set contype = 'c' where contype = 't' and contypid >= 16384;
    select kintsugi.suspend_checks(relation, false) from kintsugi.replayed_tables
    where checks = 0 and exists (select from pg_constraint where conrelid = relation and contype = 'c')
$$;
