-- Spellings that sqlparser refuses or changes, each in a statement that is printed again for the shards.

select 'a''''b', 'c\''d', E'e\'f\\', $x$g'$x$, U&'\0041', U&'!0042' uescape '!', B'101', X'1f', N'n', count(*) from loans;

select 'one'
  'two', 1e3, .5, 5., -2147483648, count(*) from loans /* a /* nested */ comment */ where fee>-1 -- the end
;

select interval(2) '1.2345 s', interval '1' day, interval '1-2' year to month, interval '1:02:03.456' hour to second(1), max(n) from loans;

select timestamp with time zone '2020-01-01 +02', double precision '1.5', character varying(2) 'abc', max(n)::double precision, min(due)::timestamp(0) without time zone, array_agg(distinct days)::int array from loans;

select days, book is null, count(*) from loans where n < 30 group by grouping sets (rollup (days, book is null), days);

select days % 2, days % 3, grouping(days % 2, days % 3), count(*) from loans group by distinct cube (days % 2, days % 3), rollup (1);

select (at).*, (at).label, tags[1], tags[1:1], tags[:1], (string_to_array(name, 'e'))[1] from readers order by id limit 5;

select (json_each(notes)).* from readers where id < 4;

select id from readers where genre isnull or score notnull and name ~ any (array['^A', '^b']) order by id;

select concat_ws('-', variadic tags), make_interval(days => id, hours := 2), format('%s', id) from readers order by id desc limit 3;

select n, sum(days) over (w groups between 1 preceding and current row exclude ties) from loans window v as (partition by book), w as (v order by days) order by n limit 9;

with recursive up as (select id, genre from readers where id = 3 union all select r.id, r.genre from readers r join up on r.id = up.genre + 1) search depth first by id set path cycle id set looped using trail select id, looped from up order by path;

table branches order by name limit 2;

select * from (table branches) b union all table branches;

select from loans where n < 4;

select count(*) from (select from loans) s, (select) t;

select n from only loans order by n using > offset 2 rows fetch next 3 rows only;

select n from loans order by n fetch first row only;

select n from loans order by n fetch first (1 + 1) rows only offset 4;

select n from loans order by n for no key update of loans nowait limit 2;

(select n from loans order by n) limit 2;

((select n from loans) except (select id from readers)) order by 1 limit 3;

select ((select max(n) from loans) + 1), ((select min(n) from loans)), 1 in ((select n from loans) union select 0);

select extract(year from due) y, substring(book::text from 1 for 1), position('1' in n::text), trim(both '1' from n::text), overlay('abc' placing n::text from 2), due at time zone 'Asia/Tokyo' from loans order by n limit 4;

select n from loans where days between symmetric 5 and 3 and fee not between 1 and 30 and (due, due + interval '9 days') overlaps (date '2024-02-01', date '2024-09-01');

select id from readers where name similar to '(A|b)%' and name not ilike 'x!%' escape '!' and name is nfc normalized and id operator(pg_catalog.<) 20;

select xmlelement(name who, xmlattributes(id as id), name), xmlforest(id, name as n), xmlserialize(content xmlparse(content name) as text) from readers order by id limit 2;

select id as select, name "Odd ""name""", genre values, score first, joined rows, mood true from readers set order by id limit 2;

select settings.id, top.n, qualify.name from readers settings join loans top on top.reader = settings.id join genres qualify on qualify.id = settings.genre order by 2 limit 3;

select public.readers.name, U&"\0069d" from public.readers order by public.readers.id limit 2;

select count(*) from readers r left join loans l join books b on b.id = l.book on l.reader = r.id;

select count(*) from readers r join loans l cross join genres g on l.reader = r.id and g.id = r.genre;

select j.*, u.id from (readers r join books b using (id) as u) left join (loans natural join visits) j on j.n = u.id and j.minutes = 3;

select a, b from (branches cross join genres) j (a, b) where a < 'o';

select * from rows from (unnest(array[1, 2]), json_to_recordset('[{"a": 1}]') as (a int)) with ordinality f join readers r on r.id = f.ordinality order by 3;

select r.id, x.k from readers r, json_to_record(r.notes) as x (k int) order by 1 limit 4;

select count(*) from loans tablesample bernoulli (100) repeatable (1), books tablesample system (0);

select count(*) > 0, current_user, current_schema, collation for (min(title)) from books;

select case when days > 3 and fee > 2 then 1 end, case days when 1 then n else days end, cast(n as text), n::text collate "C" from loans order by loans.n limit 4;

select array(select n from loans order by fee desc nulls last, n limit 3), array[[1, 2], [3, max(n)]] from loans;

select count(*) filter (where fee > 10), rank(5) within group (order by days), count(all book) from loans;

-- @error 42601
select n from loans order by;

-- @error 42601
select n frm loans;

-- @error 42703
select nosuch from loans order by n limit 1;

-- @error 42P10
select n from loans order by 7;

-- @error 42803
select n, count(*) from loans;
