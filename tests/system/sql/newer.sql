-- The syntax of PostgreSQL 16 to 18. An older server must reject each of these in the same way as the cluster does.

-- @since 16
select json_arrayagg(n order by n desc null on null returning jsonb), json_objectagg(n value days absent on null with unique keys returning jsonb) from loans where n < 40;

-- @since 16
select days, json_arrayagg(book order by n) filter (where n < 90), json_object('rows' value count(*), 'day' : days returning jsonb) from loans group by days;

-- @since 16
select n, json_arrayagg(n) over (order by n rows 1 preceding) from loans order by n limit 5;

-- @since 16
select id, notes is json object, name is not json, notes is json array with unique keys, nick is json scalar value from readers order by id limit 4;

-- @since 16
select json_array(select n from loans order by n limit 3), json_array(select name from branches order by 1 returning jsonb), json_array(returning jsonb), json_array(id, notes format json, null absent on null) from readers order by id limit 2;

-- @since 16
select n, days from loans order by 0b10 desc, 0x1 limit 0o1_0 offset 1_0;

-- @since 16
select n + 1_0.5_0, n * 1_0e1_0, count(*) from loans where reader = 0x1F or reader in (1_0, '0b11') group by 0_1, 2;

-- @since 16
select xmlserialize(content xmlelement(name a, xmlelement(name b, id)) as text indent), any_value(id) from readers where id < 9 group by id;

-- @since 17
select json_value(notes, '$.k + $x' passing id as x returning int default -1 on empty error on error), json_query(notes, '$.*' with conditional array wrapper keep quotes on scalar string empty array on empty), json_exists(notes, 'strict $.z' unknown on error) from readers order by id limit 5;

-- @since 17
select json(notes::text with unique keys), json_scalar(id), json_serialize(notes returning bytea), joined::timestamp at local from readers order by id limit 3;

-- @since 17
select j.k, j.place, j.has, j.tag, count(*) from readers r, json_table(jsonb_build_object('k', r.notes -> 'k', 't', r.tags), '$' as top passing r.id as id columns (place for ordinality, k int path '$.k' default 0 on empty, has bool exists path '$.z', nested path '$.t[*]' as each columns (tag text path '$')) empty on error) j group by 1, 2, 3, 4;

-- @since 17
begin;
merge into books b using (values (1, 'one'), (2, 'two'), (77, 'new'), (78, 'newer')) s (k, word) on b.id = s.k when matched and k = 1 then delete when matched then update set title = word when not matched by target then insert (id, title) values (k, word) returning *, merge_action();
merge into books b using (select n, days from loans where n < 9) s on b.id = s.n when not matched by source and b.pages > 100 then delete when not matched by source then update set pages = -1 when not matched then insert (id, pages) values (n, days) returning merge_action(), s.days, b.id, (select count(*) from visits);
table books;
merge into genres g using (select n from loans where n between 6 and 9) s on g.id = s.n when not matched then insert values (n, 'fresh') when not matched by source then update set name = 'stale' returning merge_action() as did, n, g.name;
table genres;
rollback;

-- @since 18
begin;
insert into books (id, pages) values (1, 9), (2, 9), (90, 9) on conflict (id) do update set pages = excluded.pages returning id, old.pages, new.pages, old.twice is null;
update books set pages = pages + 1 where id < 9 returning with (old as was, new as is_now) was.*, is_now.pages, was;
with gone as (delete from visits where minutes = 3 returning old.reader, new.reader as next) select count(reader), count(next) from gone;
update genres set name = upper(name) returning old.name, new.*;
update happy set called = 'x' returning who, old.called, new.called;
merge into books b using (values (3), (91)) s (k) on b.id = k when matched then update set pages = 0 when not matched then insert (id) values (k) returning old.id, new.id, old.pages;
rollback;

-- @since 18
begin;
create extension btree_gist;
create table stays (room int, during daterange, primary key (room, during without overlaps));
-- @shard stays room
insert into stays select g % 5, daterange(date '2020-01-01' + g * 9, date '2020-01-09' + g * 9) from generate_series(1, 30) g;
select room, count(*) from stays group by 1;
-- @error 23P01
insert into stays values (9, '[2020-01-01,2020-02-01)'), (9, '[2020-01-20,2020-03-01)');
rollback;
