-- What `kintsugi dev` was given, through psql, before it was stopped and `log/` and `node.json` were packed.
create role ann login;
create schema shop authorization ann;
\connect - ann
create type shop.status as enum ('open', 'paid');
create table shop.regions (id int primary key, name text);
create table shop.orders (id bigserial primary key, region int references shop.regions, status shop.status, total int);
create table shop.notes (body text);
select kintsugi.reference_table('shop.regions'), kintsugi.shard_table('shop.orders', 'id');
insert into shop.regions values (1, 'north'), (2, 'south');
insert into shop.orders (region, status, total) select g % 2 + 1, 'open', g from generate_series(1, 200) g;
insert into shop.notes values ('kept'), ('kept');
update shop.orders set status = 'paid' where total <= 50;
alter table shop.orders alter total type bigint;
create materialized view shop.totals as select region, sum(total) from shop.orders group by 1;
select id, kintsugi.continuation(null) as key from shop.orders order by id limit 1 \gset
\qecho :key
\connect - postgres
select kintsugi.add_shard('s3');
select kintsugi.rebalance();
delete from shop.orders where total > 190;
