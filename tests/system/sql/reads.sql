-- Reads whose push-downs are easy to get wrong.

select r.id, l.n from readers r left join loans l on l.reader = r.id and l.reader = 8 where r.id < 12;

select r.id, l.n from readers r left join loans l on l.reader = r.id and r.id = 8 where r.id < 12;

select r.id, l.n from readers r left join loans l on l.reader = r.id where l.n is null;

select r.id, l.n from readers r left join loans l on l.reader = r.id where coalesce(l.days, 0) < 1;

select r.id, v.minutes from readers r full join visits v on v.reader = r.id and v.minutes = 1;

select l.reader, count(*) from readers r left join loans l on l.reader = r.id group by l.reader;

select count(*) from readers r right join visits v on v.reader = r.id left join loans l on l.reader = r.id;

select reader, count(*) from loans full join visits using (reader) group by reader;

select * from loans join visits using (reader) where reader = 9;

select * from (select * from loans order by n limit 30) s where reader = 8;

select * from (select reader, row_number() over (order by n) place from loans) s where reader = 8;

select * from (select distinct on (days) days, reader from loans order by days, n) s where reader = 8;

select * from (select reader, count(*) from loans group by rollup (reader)) s where reader = 8 or reader is null;

select id from readers where id in (select reader from loans order by n limit 5);

select id from readers where id not in (select reader from visits);

select id from readers where id not in (select reader from loans) and id <> all (select book from loans where book < 9);

select id, id in (select reader from visits) from readers;

select id from readers r where not exists (select from loans l where l.reader = r.id) or id = 1;

select id, (select sum(fee) from loans l where l.reader = r.id), (select count(*) from loans l where l.book = r.id) from readers r;

select (select sum(l.days) + count(*) from genres where id = 1 limit 0), (select max(l.n)) from loans l;

select days, (select count(*) from books b where b.id = l.days) from loans l group by days having sum(fee) > (select avg(fee) from loans);

select r.id, r.name, r.notes, r.at, count(*) from readers r join loans l on l.book = r.id group by r.id order by 5 desc, 1 limit 4;

select b.*, count(l.n) from books b left join loans l on l.book = b.id group by b.id order by b.title, b.id;

select days / 5 * 5, count(*) from loans group by days / 5 * 5 order by days / 5 * 5;
select days / 7 * 7, count(*) from loans group by days / 7 * 7 order by days / 7 * 7;
-- @error 42803
select days / 5 * 5, count(*) from loans group by days / 7 * 7 order by days / 5 * 5;

select n, days from loans order by 1 desc, 2 limit 3;
select n, days from loans order by 2 desc, 1 limit 3;

select n as days, days as n from loans order by days limit 3;

select days % 3 as days, count(*) from loans group by days order by 1, 2;

select 'all', 1, count(*) from loans group by 1, 2;

select 1 from loans having count(*) > 1;

select 1 from loans group by ();

select count(*), sum(days), avg(days), avg(n::bigint), sum(n::bigint), sum(fee::money), avg(fee) filter (where n < 0) from loans;

select pg_typeof(avg(score)), avg(score), sum(score), min(mood), max(tags), max(nick), bool_and(id > 1), bit_or(id) from readers;

select avg(length), sum(length), min(code), max(title), min(title collate "C") from books;

select genre, count(distinct mood), count(distinct name), sum(id), count(*) from readers group by rollup (genre);

select count(distinct (mood, genre)), array_agg(distinct genre order by genre desc), count(distinct id) filter (where score > 1) from readers;

select unnest(tags), count(*) from readers group by 1;

select id, unnest(tags) from readers order by id, 2 limit 5 offset 3;

select distinct genre, mood from readers order by mood desc, genre nulls first limit 7 offset 2;

select distinct days % 4 from loans order by days % 4;

select distinct on (days % 4) n from loans order by days % 4, fee desc, n limit 3;

select id from readers order by mood desc nulls last, score, nick, id;

select id from books order by code desc, length, price * -2, id;

select n from loans order by n limit 9223372036854775807 offset 198;

select n from loans order by due::date, n limit 9223372036854775807 offset 198;

select n from loans order by n limit (select value from rules where name = 'min') offset 1.6;

-- @error 2201W
select n from loans order by n limit -1;

select n from loans order by n limit 0;

select days from loans order by days desc offset 3 fetch first 8 rows with ties;

select r, (id, name), array[row(id, mood)] from readers r order by name, id limit 3;

select json_agg(s order by n), jsonb_agg(to_jsonb(s.*) order by n) from (select n, fee from loans where n < 5) s;

select row_to_json(r), (select json_agg(l order by n) from loans l where l.book = r.id) from readers r order by id limit 3;

with pairs as (select row(n, days) p, n from loans) select a.p, b.p from pairs a join pairs b on a.n = b.n + 190;

select array_agg(n) from (select n from loans order by fee, n limit 20) s;

select string_agg(name, '') from (select name from readers order by id desc) s;

select null, '5', n from loans where n < 3 union all select 1, 2, 3 order by 3, 1;

select n, null from loans where n < 3 union select id, joined from readers where id < 3;

select reader from loans union all select id from books union all select reader from visits;

select count(*), max(k) from (select reader k from loans union all select id from books) s where k < 9;

select days from loans intersect all select minutes from visits union all select 1 except all select id from genres;

with once as (select random() r from loans limit 1) select count(distinct r) from once, books;

select count(distinct r) from books, (select random() r) s;

select count(distinct (select random())), count(distinct random()), count(distinct statement_timestamp()) from books;

select count(distinct r) from books, random() r;

select count(distinct (current_date, localtime(2), current_timestamp, transaction_timestamp())) from loans;

select count(distinct pg_backend_pid()) from loans;

with a as (select * from loans where days = 1), b as materialized (select * from a where fee > 5) select count(*) from a, b, readers r where r.id = a.reader;

with loans as (select * from loans where reader = 8) select count(*), (select count(*) from public.loans) from loans;

select id, (with mine as (select * from loans where book = r.id) select count(*) from mine a, mine b) from readers r;

with recursive counter (n) as (select min(n) from loans union all select n + 1 from counter) select * from counter limit 3;

with recursive tree as (select id from genres where id = 2 union select g.id from genres g join tree on g.parent = tree.id) select count(*) from books where genre in (table tree);

with recursive later as (select max(n) from sooner), sooner as (select n from loans) select * from later, later again;

select * from fees where reader = 8;

select f.loans, h.called from fees f join happy h on h.who = f.reader order by f.total desc, 2 limit 4;

select r.id, l.n from readers r left join lateral (select n from loans where reader = r.id order by fee desc, n limit 2) l on true;

select g.id, b.title from genres g, lateral (select title from books where genre = g.id order by title limit 1) b;

select count(*) from visits v join branches b on b.name = v.branch join rules on rules.value = b.floors;

select count(*) from loans l join books b on (b.id = l.book and b.pages > 200 and l.days < 5) or (b.id = l.book and b.genre = 1 and l.fee > 40);

select count(*) from loans l join books b on b.price = l.reader;

select count(*) from readers r join pg_class c on c.relname = 'loans' where r.id < c.relnatts;

select count(distinct (tableoid, reader, ctid)), min(tableoid::regclass::text) from loans;

select * from readers where id = -(-7) or id = cast('9' as smallint) or id = any ('{11, 12}'::int[]) or id = any (array[13, 14]);

select * from branches where name = 'north   ' or name = 'west'::char(8) or name in ('East');

select id from readers where (id = 5) = false and id < 8;

select id from readers where not id = 5 and id between 4 and 6;

select id from readers where 2 * 3 = id + 0 or id = 7 is true or id = 8 and false;

select id from readers where id = 5 and genre is distinct from 1 or id > 50;

select * from visits where reader is not distinct from null;

prepare one (int) as select * from visits where reader is not distinct from $1;
execute one (null);
execute one (9);

prepare many as select days % $1, count(*) from loans l join readers r on r.id = l.book where mood = $2 or genre = any ($3) group by days % $1 order by 1;
execute many (3, 'glad', array[1, 2, 3]);

select l.n from loans l join books b on b.id = l.book join genres g on g.id = b.genre where l.n < 9 for update;

begin;
create collation loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
create table shouts (name text collate loose);
-- @reference shouts
insert into shouts values ('NORTH'), ('east');
select b.name from shouts s join branches b on b.name = s.name where s.name = 'North';
select name from branches where name = 'EAST' collate loose;
rollback;

begin;
create schema other;
create table other.loans (n int);
insert into other.loans values (1);
set local search_path = other, public;
select count(*) from loans join readers on id = n;
set local search_path = public, other;
select count(*) from loans;
create temp table loans (n int, word text collate "en-US-x-icu");
insert into loans values (2, 'B'), (3, 'a');
select min(word), count(*) from loans join readers on id = n;
select * from loans, readers where id = n order by word;
rollback;

begin;
create function share(fee numeric) returns numeric language sql as 'select fee / 2';
create function rule(which text) returns int language sql as 'select value from rules where name = which';
create function genre_name(int) returns text language sql as 'select name from genres where id = $1';
create function doubled(n numeric) returns numeric language plpgsql as 'declare loans int := 2; begin return n * loans; end';
create aggregate product(numeric) (sfunc = numeric_mul, stype = numeric);
select sum(share(doubled(fee))), count(*) filter (where days > rule('max')), product(days + 1) filter (where n < 9) from loans;
select count(*) from loans where days > rule(case when n > 9 then 'max' else 'min' end);
select genre_name(genre), count(*) from books group by 1;
rollback;

begin;
declare held scroll cursor with hold for select days, count(*) from loans group by 1 order by 1;
commit;
fetch absolute 3 from held;
fetch prior from held;
close held;

-- @may-refuse
begin;
create function loan_count() returns bigint language sql as 'select count(*) from loans';
select loan_count();
rollback;

-- @may-refuse
begin;
create function loans_of(readers) returns bigint language sql as 'select count(*) from loans where book = $1.id';
select r.loans_of from readers r where id = 3;
rollback;

-- @may-refuse
begin;
create function has_more(int, int) returns bool language sql as 'select count(*) > $2 from loans where book = $1';
create operator ### (leftarg = int, rightarg = int, function = has_more);
select id from books where id ### 4;
rollback;

begin;
create temp view mine as select * from loans;
create view days (day, loans) as select days, count(*) from mine group by 1;
select count(*) from mine where reader = 8;
select * from pg_temp.days join rules on value = day;
rollback;

begin;
create temp table loans (n int, word text);
insert into loans values (2, 'b');
select public.loans.*, pg_temp.loans.*, word, public.loans.n from public.loans join pg_temp.loans using (n);
rollback;

begin;
create role analyst;
create view named as select id, name from genres;
grant select on happy, fees, named to analyst;
create view hidden as select days, count(*) from loans group by 1;
alter table readers enable row level security;
set local role analyst;
select called, total, name from happy join fees on reader = who left join named on id = loans order by total, who limit 5;
select count(*) from happy a, happy b where a.who = b.who + 4;
-- @error 42501
select * from hidden;
rollback;

-- @may-refuse
begin;
create function pg_temp.loan_count() returns bigint language sql as 'select count(*) from loans';
select pg_temp.loan_count();
rollback;

begin;
set local datestyle = 'SQL, DMY';
set local timezone = 'Asia/Kolkata';
set local extra_float_digits = -5;
set local intervalstyle = 'sql_standard';
select count(*) from loans where due::timestamptz >= (select max(due::timestamptz) - interval '3 days' from loans);
select count(*) from readers where score / 3.0::float8 in (select score / 3.0::float8 from readers order by id limit 2);
select count(*) from books where (code, -length - interval '1 day') in (select code, -length - interval '1 day' from books order by id limit 3);
select count(*), '$1', 'a\b' from readers r where (at, tags, mood) in (select at, tags, mood from readers order by id limit 3);
declare late cursor for select n from loans where days > (select avg(days) from loans) order by n;
delete from loans;
fetch 3 from late;
fetch all from late;
rollback;
