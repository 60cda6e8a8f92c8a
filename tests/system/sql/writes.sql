-- Writes. Each case rolls back.

begin;
insert into readers (id, name) values (107, 'g'), (101, 'a'), (105, 'e'), (102, 'b'), (106, 'f'), (103, 'c');
with made as (insert into loans (reader, n) values (107, 1), (101, 2), (107, 3), (105, 4), (102, 5), (101, 6) returning n) select array_agg(n) from made;
rollback;

begin;
insert into readers values (101, 'a', 'sad', null, '2020-02-02', 1, '{}', '{a}', row(1, 'x'), 'n'), ('102', 'b', default, 1, null, '2', null, array['b'], '(2,y)', default) returning *;
insert into readers (id, name, at, mood, joined) select n + 200, n, row(n, 'z')::spot, 'fine', '2021-01-01' from loans where n < 4 returning *;
rollback;

begin;
-- @error 22001
insert into readers (id, name, nick) values (101, 'a', 'too long a nick'), (102, 'b', 'b');
rollback;

begin;
insert into branches (name) values ('central     '), ('harbour') returning name, opened = current_date;
select floors from branches where name = 'central ';
-- @error 22001
insert into branches (name) values ('far too long'), ('x');
rollback;

begin;
insert into visits default values;
insert into visits (minutes) values (1), (2);
insert into visits values (generate_series(1, 9), 'north');
insert into visits select * from visits;
insert into visits (reader, minutes) select book, days from loans order by n limit 7;
select count(*), count(reader), sum(minutes) from visits;
select count(*) from visits where reader = 4;
rollback;

begin;
insert into visits select (random() * 1000)::int + 1000, 'x', g from generate_series(1, 40) g;
select count(*) from visits v where branch = 'x' and exists (select from visits w where w.reader = v.reader + 0);
rollback;

begin;
insert into books values (51, 't', 1, 10, 1, '1 day', 'ab', default), (52, 't', 1, 20, 1, null, null, default) returning twice, code;
-- @error 428C9
insert into books (id, twice) values (53, 1), (54, 2);
rollback;

begin;
insert into books as b (id, pages) values (1, 5), (2, 6), (99, 7) on conflict (id) do update set pages = b.pages + excluded.pages + (select max(days) from loans) where b.id > 1 returning id, pages;
insert into books (id) select book from loans where book > 38 group by 1 on conflict on constraint books_pkey do nothing;
-- @error 21000
insert into books (id) values (1), (1) on conflict (id) do update set pages = 0;
rollback;

begin;
create unique index on branches (name, lower(name)) where floors > 0;
insert into branches values ('a', 1), ('b', 1) on conflict (name, lower(name)) where floors > 0 do nothing;
rollback;

begin;
create table notes (id int generated always as identity primary key, serial serial, made timestamptz default now(), body text);
-- @shard notes id
insert into notes (body) values ('a'), ('b'), ('c') returning id, serial, body;
insert into notes (id, body) overriding system value values (50, 'd') returning id, serial;
insert into notes (id, body) overriding user value values (60, 'e'), (61, 'f') returning id;
insert into notes (body) select name from readers order by id limit 5 returning id, body;
update notes set serial = default where id < 4;
update notes set made = default;
select count(distinct serial), max(serial), count(distinct made), min(made) = now(), lastval() from notes;
savepoint before;
-- @error 428C9
insert into notes (id) values (70), (71);
rollback to before;
-- @error 428C9
insert into notes (id, serial) values (1001, 1);
rollback to before;
-- @error 428C9
insert into notes (id, serial) values (1002, 1);
rollback to before;
-- @error 428C9
insert into notes (id, serial) values (1003, 1);
rollback;

begin;
update loans l set fee = b.price, days = default from books b where b.id = l.book and b.pages < 99 returning l.n, b.title;
update loans set (days, fee) = (select count(*), max(price) from books where genre = loans.days) where n < 30;
update loans set days = days + 1 from readers r where r.id = reader and r.mood = 'sad';
update loans set days = v.days from (values (8, 1), (9, 2), (10, 3)) v (reader, days) where loans.reader = v.reader;
update loans set days = (select max(days) from loans o where o.book = loans.book);
select * from loans;
rollback;

begin;
delete from loans using books b, rules where b.id = book and b.genre = rules.value returning n, b.id;
delete from readers r where not exists (select from loans where book = r.id) and id > 50;
delete from visits where minutes > (select avg(minutes) from visits);
select (select count(*) from loans), (select count(*) from visits);
rollback;

begin;
update books set id = id + 100, pages = pages + 1 where id < 20 returning id, twice;
update books set id = 200 - id where id > 110;
update visits set reader = nullif(minutes, 3);
update branches set name = upper(name);
update loans set reader = r.id from readers r where r.id = loans.book;
select * from books where id in (101, 105, 89);
select count(*) from visits where reader = 4;
select * from branches where name = 'NORTH';
select count(*) from loans l join readers r on r.id = l.reader where l.book = r.id;
rollback;

begin;
update readers set id = id + 100 where id > 50 returning id;
select name from readers where id = 155;
-- @error 23503
update readers set id = id + 100 where id < 9;
rollback;

begin;
-- @error 23505
update books set id = 2 where id = 1;
rollback;

begin;
update genres set name = random()::text, stamp = clock_timestamp() where id > 1;
insert into genres select g, md5(random()::text), null, now() from generate_series(10, 12) g;
insert into genres values (13, gen_random_uuid(), null, 'now');
insert into genres values (1, 'a'), (8, 'b') on conflict (id) do update set name = random() returning id;
insert into genres values (2, 'a'), (9, random()) on conflict do nothing returning id;
update genres set id = id + (random() * 0)::int + 10 where id > 11 returning id;
update genres g set parent = b.pages from books b where b.genre = g.id;
delete from genres where id > 9 and random() < id - 11;
select count(distinct (g.name, g.stamp, g.parent)) = (select count(*) from genres) from genres g, books;
rollback;

begin;
update genres set parent = (select count(*) from books where genre = genres.id) returning *;
insert into genres (id, name) select 100 + days, 'd' from loans group by days on conflict (id) do update set name = 'again';
delete from genres where id not in (select genre from readers where genre is not null) returning id;
rollback;

begin;
update rules set value = (select count(*) from loans where days = rules.value) returning *;
delete from rules using visits where minutes = value;
merge into rules using branches b on b.name = rules.name when not matched then insert values (b.name, b.floors);
table rules;
rollback;

begin;
with gone as (delete from visits where minutes < 3 returning *) select (select count(*) from visits), count(*) from gone;
with moved as (delete from visits where minutes = 4 returning *) insert into visits select reader + 1, branch, 99 from moved;
with raised as (update loans set days = 50 where n < 9 returning n) select sum(days) from loans join raised using (n);
with unread as (update books set pages = 0) select sum(pages) from books;
with a as (delete from readers where id = 8 returning id), b as (insert into rules values ('gone', 8)) select count(*) from loans, a;
with changed as (update books set pages = 1 where id in (1, 77) returning id) insert into books (id) select g from unnest('{1, 77}'::int[]) g where g not in (table changed);
with top as (select reader from loans order by fee desc nulls last, n limit 3) update readers set score = 9 where id in (table top) returning id;
with recursive down (id) as (select 1 union all select id * 2 from down where id < 30) delete from books where id in (table down);
select (select sum(minutes) from visits), (select sum(pages) from books), (select count(*) from rules);
rollback;

begin;
merge into books b using (select book, count(*) c, max(fee) fee from loans where book > 30 group by 1) s on b.id = s.book
  when matched and c > 4 then delete when matched and fee > 40 then do nothing when matched then update set pages = c
  when not matched and book = 41 then do nothing when not matched and fee > 45 then insert (id, price) values (book, fee)
  when not matched then insert (id, title) values (book + 100, 'late');
merge into readers r using loans l join books b on b.id = l.book on r.id = l.reader and l.n < 9 when matched then update set score = b.pages;
merge into genres g using (values (1, 'x'), (9, 'y')) v (id, name) on g.id = v.id when matched then update set name = v.name when not matched then insert values (id, name);
select id, title, pages, price from books where id > 30;
select sum(score) from readers;
table genres;
rollback;

begin;
-- @error 21000
merge into readers r using loans l on r.id = l.reader when matched then update set score = 1;
rollback;

begin;
update happy set called = called || '!' where who < 20 returning *;
insert into happy values (101, 'a'), (102, 'b');
delete from happy where called like 'A%';
create view young as select * from happy where who > 40;
update young set who = who + 100 where who > 47;
select id, name from readers;
rollback;

begin;
create table slow (title, n) as select title, count(*) from books join loans on book = id group by 1;
select reader, days into temp busy from loans where days > 18;
create table nothing as table loans with no data;
create table if not exists slow as select 1;
create table gone as with d as (delete from visits where minutes = 1 returning *) select * from d;
delete from loans where (reader, days) in (table busy);
update readers set score = 0 from busy where reader = id;
insert into visits select reader, 'busy', days from busy;
select * from slow order by title;
select (select count(*) from nothing), (select count(*) from gone), (select count(*) from loans), (select count(*) from visits);
rollback;

begin;
create sequence counter;
update loans set book = nextval('counter') where n < 50;
update genres set parent = nextval('counter');
select count(distinct book), max(book) from loans where n < 50;
select count(distinct nextval('counter')), max(currval('counter')) from books;
rollback;

begin;
create function touch() returns trigger language plpgsql as 'begin new.days = 1; return new; end';
create trigger touch before update on loans for each row execute function touch();
create function trail() returns trigger language plpgsql as 'begin insert into visits values (new.reader, ''trail''); return null; end';
create trigger trail after update on loans for each row execute function trail();
update loans set fee = 0 where n < 40;
select count(*) from visits where branch = 'trail';
rollback;

begin;
create function owed(who bigint) returns numeric language sql set kintsugi.local = on as 'select sum(fee) from loans where reader = who';
create procedure forgive(who int) language sql set kintsugi.local = on as 'update loans set fee = 0 where reader = who';
select owed(8), 1;
select * from owed(4 + 5);
select id, owed(id) from readers where owed(id) > 100 order by 2 desc, 1 limit 5;
call forgive(8);
call forgive(length('nine') + 5);
select sum(owed(id)) from readers;
rollback;

-- @may-refuse
begin;
create function owed(who bigint) returns numeric language sql set kintsugi.local = on as 'select sum(fee) from loans where reader = who';
select id, owed(genre) from readers;
rollback;

-- @may-refuse
begin;
create function count_up() returns trigger language plpgsql as 'begin insert into visits values (1); return null; end';
create trigger count_up after update on loans execute function count_up();
update loans set fee = 0;
select count(*) from visits;
rollback;

-- @may-refuse
begin;
create function stamp() returns trigger language plpgsql as 'begin new.stamp = clock_timestamp(); return new; end';
create trigger stamp before update on genres for each row execute function stamp();
update genres set name = 'x';
select count(distinct stamp) from genres g, books where g.id = 1;
rollback;

-- @may-refuse
begin;
with more as (insert into books (id) values (77), (78)) update books set pages = 1 where id > 39;
rollback;

-- @may-refuse
begin;
insert into books (id) values (1), (2), (3), (4) on conflict (id) do update set id = excluded.id + 100;
select count(*) from books where id in (101, 102, 103, 104);
rollback;

-- @may-refuse
begin;
declare c cursor for select * from books order by id for update;
fetch 2 from c;
delete from books where current of c;
select min(id), count(*) from books where id > 1;
rollback;

begin;
create table flags (n int, marks int[]);
-- @reference flags
insert into flags select g % 3 from generate_series(1, 7) g;
update flags set marks[1] = (select count(*) from loans where days = flags.n) where n > 0 returning *;
delete from flags using genres where id = n + 1 and parent is null;
select n, marks, count(*) from flags, books group by 1, 2;
rollback;

begin;
delete from visits where ctid in (select ctid from visits where minutes = 3);
with batch as (select ctid from visits order by reader, branch, minutes limit 9) delete from visits v using batch where v.ctid = batch.ctid;
update visits set minutes = 0 where ctid = any (array(select ctid from visits where reader = 9));
insert into visits select * from visits where minutes < 5;
delete from visits where ctid not in (select min(ctid) from visits group by reader, branch, minutes);
insert into visits select * from visits where minutes < 5;
delete from visits a using visits b where a.ctid < b.ctid and a.reader = b.reader and a.branch = b.branch and a.minutes = b.minutes;
insert into visits select * from unnest('{1,2}'::int[], '{a,b}'::text[]);
select count(distinct ctid), count(*) from visits;
table visits;
rollback;

begin;
create temp table shifts_oids ();
create table days (k int, day date) partition by range (day);
create table old_days partition of days for values from (minvalue) to ('2021-01-01');
create table new_days partition of days default;
-- @shard days k
insert into days select g, date '2020-12-01' + g from generate_series(1, 60) g;
update days set k = k + 1, day = day + 10;
select tableoid::regclass, count(*), sum(k) from days group by tableoid order by 2;
select tableoid::regclass, rank() over (order by k) from days;
select count(*) from old_days join readers on id = k;
rollback;
