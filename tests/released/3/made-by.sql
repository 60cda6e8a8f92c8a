-- What `kintsugi dev` was given, through psql, once on each log. After it was stopped, `log/` and `node.json` were packed,
-- and the keyspace's tables were written out with SELECT JSON, as one CQL statement on each line.
create role staff;
create role ann login password 'a dummy password' in role staff;
alter role ann set work_mem = '7MB';
create schema shop authorization ann;
\connect - ann
create type shop.status as enum ('open', 'paid');
create domain shop.amount as int check (value >= 0);
create table shop.regions (id int primary key, name text);
create table shop.orders (
    id bigserial primary key, region int references shop.regions, status shop.status, total shop.amount, code text);
create table shop.notes (body text);
select kintsugi.reference_table('shop.regions'), kintsugi.shard_table('shop.orders', 'id');
select kintsugi.add_lookup('shop.orders', 'code');
do $$
begin
    for year in 2025..2026 loop
        execute format('create table shop.%I (id int primary key, body text)', 'diary_' || year);
    end loop;
end $$;
grant select on shop.notes to staff;
comment on table shop.orders is 'kept';
insert into shop.regions values (1, 'north'), (2, 'south');
insert into shop.orders (region, status, total, code) select g % 2 + 1, 'open', g, 'c' || g from generate_series(1, 100) g;
insert into shop.notes values ('kept'), ('kept');
alter table shop.orders add channel text default 'web';
create materialized view shop.totals as select region, sum(total) from shop.orders group by 1;
\connect - postgres
select kintsugi.archive();

-- After the images: each kind of thing again, in redo.
create role bob login in role staff;
\connect - ann
alter type shop.status add value 'lost';
do $$
begin
    alter table shop.diary_2026 add mood shop.status default 'open';
    create index by_body on shop.diary_2026 (body);
end $$;
insert into shop.diary_2026 select g, 'day ' || g from generate_series(1, 20) g;
select kintsugi.shard_table('shop.diary_2026', 'id');
alter table shop.regions alter name type varchar(20);
-- It writes on both shards, and so commits in two phases.
begin;
update shop.orders set status = 'paid' where total <= 50;
insert into shop.orders (region, status, total, code) values (1, 'lost', 1000, 'late');
insert into shop.regions values (3, 'east');
commit;
refresh materialized view shop.totals;
select id, kintsugi.continuation(null) as key from shop.orders order by id limit 1 \gset
\qecho :key
\connect - postgres
select kintsugi.move_partitions(array(select id from kintsugi.partitions where shard = 's1' and id < 256), 's2');
delete from shop.orders where total between 91 and 100;
