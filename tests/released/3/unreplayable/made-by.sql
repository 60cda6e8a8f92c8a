-- What `kintsugi dev` was given, through psql, before it was stopped and `log/`, `node.json` and `shards/` were packed.
-- The shards are PostgreSQL 15's. That release could rebuild neither of them, from its image or from its first redo.
create table events (id int primary key, body text);
select kintsugi.shard_table('events', 'id');
insert into events select g, 'before' from generate_series(1, 50) g;
set app.tenant = 'acme';
alter table events add tenant text default current_setting('app.tenant');
insert into events select g, 'between' from generate_series(51, 100) g;
select kintsugi.archive();
set app.tenant = 'zenith';
insert into events select g, 'after' from generate_series(101, 120) g;
