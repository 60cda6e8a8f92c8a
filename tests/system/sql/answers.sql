-- Whatever is one server's own stays out of an answer. Each case begins with other OIDs on the home shard.

begin;
create table tickets (org int primary key, n bigint, id int generated always as identity);
create sequence numbers;
-- @shard tickets org
insert into tickets (org) select generate_series(1, 40);
update tickets set n = nextval('numbers');
update tickets set id = default where org > 30 returning org, id > 40;
select count(distinct n), count(distinct id), max(id) from tickets;
rollback;

begin;
create table readings (dev int, day int) partition by range (day);
create table early partition of readings for values from (0) to (10);
create table late partition of readings for values from (10) to (99);
-- @shard readings dev
insert into readings select g, g from generate_series(1, 28) g;
select c.relname, count(*) from readings r join pg_class c on c.oid = r.tableoid group by 1;
select count(distinct tableoid), count(distinct tableoid::regclass::oid), count(distinct cast(tableoid as int)) from readings;
select tableoid::regclass, count(*) from readings where tableoid = 'late'::regclass group by 1;
select t::regclass::text, dev from (select tableoid t, dev from readings) s;
select c.oid::regclass::text, r.dev from readings r join pg_class c on c.relname = 'late' where dev < 9;
select distinct tableoid::regclass from readings order by tableoid;
select count(*) from readings where tableoid in (select inhrelid from pg_inherits);
delete from readings where (tableoid, ctid) in (select tableoid, ctid from readings order by dev limit 12) returning tableoid::regclass, dev;
rollback;

begin;
create extension pg_trgm;
select set_limit(0.01);
select count(*) from readers where name % 'Adam';
select set_limit(0.3);
rollback;

begin;
select set_config('claim.' || key, value, true) from json_each_text('{"top": "40", "low": "9"}');
select count(*) from loans where n between current_setting('claim.low')::int and current_setting('claim.top')::int;
rollback;

begin;
create role claimant;
grant select on loans to claimant;
alter table loans enable row level security;
create policy top on loans using (n <= nullif(current_setting('held.top', true), '')::int);
create function hold(claims json) returns void language plpgsql as $$ begin perform set_config('held.' || key, value, true) from json_each_text(claims); end $$;
set role claimant;
select hold('{"top": "40"}');
select count(*) from loans;
rollback;

begin;
-- @error 25001
create index concurrently on loans (days);
rollback;

select table_schema, table_name from information_schema.tables where table_schema not in ('pg_catalog', 'information_schema');

select schema_name from information_schema.schemata where schema_name !~ '^pg_';

begin;
insert into branches (name) select 'b' || generate_series(1, 8) on conflict do nothing;
insert into branches (name) select 'b' || generate_series(5, 12) on conflict (name) do update set floors = 0 returning name, floors;
rollback;

begin;
declare jobs cursor for select id from books where id > 30 order by id for update;
-- @error 24000
update books set pages = 1 where current of jobs;
rollback;

-- @cheapest
begin;
declare jobs cursor for select id from books where id > 30 order by id for update;
fetch 3 from jobs;
update books set pages = (select max(n) from loans) where current of jobs returning id, pages;
update books set pages = pages + 1 where current of jobs;
move 4 in jobs;
delete from books where current of jobs returning id;
declare one cursor for select from readers where id = 7;
fetch one;
update readers set name = 'seven' where current of one returning id;
declare shared cursor for select from genres where id = 2 for update;
fetch shared;
update genres set name = 'two' where current of shared;
select b.id, b.pages, g.name from books b left join genres g on g.id = b.genre;
rollback;

begin;
create view thin (code, size, label) as select id, pages, upper(title) from books where pages < 100 with check option;
create view thinner as select size, code from thin where size < 50 with local check option;
alter view thinner alter size set default 7;
insert into thin select g, g - 90 from generate_series(100, 108) g;
insert into thin values (100, 0), (109, 9) on conflict (code) do update set size = excluded.size returning *;
insert into thinner (code) values (110), (111), (112);
update thin set size = size + days from loans where n = code - 100;
delete from thinner using loans where n = code - 105 returning code;
table books;
-- @error 44000
update thinner set size = size + 30;
rollback;

select id from books where id in (select id from books where pages > 50 order by pages desc, id limit 3 offset 2 for update skip locked);

select title, id from books order by title, id limit 4 for share nowait;

select count(*) from (select from loans where days > 3 and exists (select from books where id = book) limit 7 for update) s;

select n from loans order by fee nulls first, n limit 0 for update;

select normalize(name, nfkc), xmlroot(xmlelement(name a), version no value, standalone yes), xmlexists('/a' passing by ref xmlparse(document '<a/>' preserve whitespace)), id true from U&"!0072eaders" uescape '!' order by id limit 2;

select x.*, count(*) from readers r, xmltable('/a' passing xmlelement(name a, xmlattributes(r.genre as g)) columns place for ordinality, g int path '@g' default r.id % 2 not null) x group by 1, 2;

select n, (select row(b.price, b.length, b.code, b.twice)::text from books b where b.id = l.book), (select row(r.score, r.notes, r.tags, r.at, r.joined, r.mood)::text from readers r where r.id = l.days) from loans l;

select v.branch, x.* from visits v, lateral (select count(*), max(opened) from branches b where b.name = v.branch) x, lateral (select due from loans where days = v.minutes order by n limit 2) y;

begin;
create table marks (k int primary key, r regclass, o oid, m mood);
-- @shard marks k
insert into marks (k, r, m) select g, 'marks', 'sad' from generate_series(1, 12) g;
insert into marks (k, r) select n, c.oid from loans, pg_class c where relname = 'marks' and n between 13 and 24;
delete from marks where not exists (select from pg_class c where c.oid = marks.r);
update marks set o = 'marks'::regclass;
update marks set r = (select oid from pg_class where relname = 'loans') where k > 20 returning r;
select count(distinct r::oid), count(distinct o), count(*) filter (where r = o) from marks;
select r, count(*) from marks join pg_type y on y.oid = pg_typeof(m) group by r;
rollback;

select xmlforest(days)::text, count(*), xmlagg(xmlelement(name e, xmlattributes(n)) order by n)::text from loans where n < 30 group by days;

select trigger_name from information_schema.triggers;

begin;
create role viewer;
grant all on happy to viewer;
set role viewer;
update happy set called = 'x' where who > 9 returning *;
insert into happy values (101, 'a'), (102, 'b'), (103, 'c');
delete from happy where called = 'x';
rollback;

-- @may-refuse
begin;
create function lend(who int) returns void language sql set kintsugi.local = on as 'insert into visits select g, null, -1 from generate_series(who, 20) g';
select lend(1);
select count(*) from visits v join readers r on r.id = v.reader where minutes = -1;
rollback;

-- @may-refuse
begin;
create table stamps (at timestamptz);
-- @reference stamps
insert into stamps values ('now');
update stamps set at = 'now';
select count(distinct (select at from stamps where id > 0)) from readers;
rollback;
