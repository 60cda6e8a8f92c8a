-- The calls that users make. Each checks its arguments and leaves a request, which the node takes and carries out
-- before it answers. Requests are kept in a setting that a client can set too, so the node checks privileges again.

create or replace function kintsugi.request(request jsonb) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform set_config('kintsugi.requests', concat(current_setting('kintsugi.requests', true), request, chr(10)), true);
end $$;

create or replace function kintsugi.take_requests() returns setof text language plpgsql set search_path = pg_catalog, pg_temp as $$
declare
    requests text := current_setting('kintsugi.requests', true);
begin
    perform set_config('kintsugi.requests', '', true);
    return query select line from string_to_table(requests, chr(10)) line where line <> '';
end $$;

create or replace function kintsugi.require(argument text, is_given boolean) returns void language plpgsql as $$
begin
    if is_given is not true then
        raise null_value_not_allowed using message = format('%s must not be null', argument);
    end if;
end $$;

create or replace function kintsugi.require_superuser() returns void language plpgsql as $$
begin
    if not exists (select from pg_roles where rolname = current_user and rolsuper) then
        raise insufficient_privilege using message = 'must be superuser to change the cluster';
    end if;
end $$;

create or replace function kintsugi.shard_table("table" regclass, "column" text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require('the table', "table" is not null), kintsugi.require('the column', "column" is not null);
    perform kintsugi.check_placeable("table", "column", current_user);
    perform kintsugi.request(jsonb_build_object('call', 'shard_table', 'table', "table"::oid::bigint, 'column', "column"));
end $$;
comment on function kintsugi.shard_table is 'Spreads a table over the shards by a column.';

create or replace function kintsugi.reference_table("table" regclass) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require('the table', "table" is not null);
    perform kintsugi.check_placeable("table", null, current_user);
    perform kintsugi.request(jsonb_build_object('call', 'reference_table', 'table', "table"::oid::bigint));
end $$;
comment on function kintsugi.reference_table is 'Keeps a copy of a table on every shard.';

create or replace function kintsugi.add_shard(name text, url text default null) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser(), kintsugi.require('the name', name is not null);
    perform kintsugi.request(jsonb_build_object('call', 'add_shard', 'name', name, 'url', url));
end $$;
comment on function kintsugi.add_shard is 'Adds a shard with no partitions.';

create or replace function kintsugi.add_standby(shard text, url text default null) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser(), kintsugi.require('the shard', shard is not null);
    perform kintsugi.request(jsonb_build_object('call', 'add_standby', 'shard', shard, 'url', url));
end $$;
comment on function kintsugi.add_standby is 'Keeps a warm copy of a shard, which takes over when the shard is lost.';

create or replace function kintsugi.move_partitions(ids bigint[], shard text) returns void language plpgsql
set search_path = pg_catalog, pg_temp as $$
declare
    id bigint;
begin
    perform kintsugi.require_superuser(), kintsugi.require('the shard', shard is not null),
        kintsugi.require('the array of partitions', ids is not null);
    foreach id in array ids loop
        perform kintsugi.require('a partition', id is not null);
        if id not between 0 and :partitions - 1 then
            raise invalid_parameter_value using message = format('partition %s does not exist', id),
                detail = format('Partitions are numbered from 0 to %s.', :partitions - 1);
        end if;
    end loop;
    perform kintsugi.request(jsonb_build_object(
        'call', 'move_partitions', 'partitions', array(select distinct unnest(ids) order by 1), 'shard', shard));
end $$;
comment on function kintsugi.move_partitions is 'Moves partitions to a shard.';

create or replace function kintsugi.rebalance() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser();
    perform kintsugi.request('{"call": "rebalance"}');
end $$;
comment on function kintsugi.rebalance is 'Evens out the shards, moving as little as it can.';

create or replace function kintsugi.drain_shard(name text) returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.require_superuser(), kintsugi.require('the name', name is not null);
    perform kintsugi.request(jsonb_build_object('call', 'drain_shard', 'shard', name));
end $$;
comment on function kintsugi.drain_shard is 'Moves everything off a shard, and retires it.';
