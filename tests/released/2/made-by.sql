-- What `kintsugi dev` was given, through psql, before it was stopped and `log/` and `node.json` were packed.
create table twins (id int, name text);
select kintsugi.shard_table('twins', 'id');
select kintsugi.add_lookup('twins', 'name');
insert into twins values (1, 'twice');
select kintsugi.archive();

-- `$REBUILD` deletes the shards and restarts the node. The images that they come back from have no entries of lookups.
\! "$REBUILD"
\connect
insert into twins values (2, 'twice');

create table people (id int primary key, email text, about text);
select kintsugi.shard_table('people', 'id');
select kintsugi.add_lookup('people', 'email');
insert into people select g, 'p' || g || '@example.org', null from generate_series(1, 100) g;
select kintsugi.archive();

-- After the images, a transaction that reaches the log in parts.
begin;
update people set about = repeat('kept ', 300);
savepoint s;
insert into people select g, null, repeat('lost ', 300) from generate_series(101, 900) g;
rollback to s;
insert into people select g, null, repeat('kept ', 300) from generate_series(101, 900) g;
delete from people where id > 890 or id in (99, 100);
commit;

-- A dataset that is not yet published, with one committed super-transaction.
\! curl -sSf -H 'Content-Type: application/json' -d '{"name": "sky"}' "$API/v1/datasets"
\! curl -sSf -H 'Content-Type: application/json' -d '{"name": "stars", "placement": "sharded", "key": "id", "columns": [{"name": "id", "type": "int"}], "primary_key": ["id"]}' "$API/v1/datasets/sky/tables"
\! seq 50 | kintsugi load --node "$API" sky.stars
