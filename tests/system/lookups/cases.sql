insert into people values (1001, 'a@x', 1), (1002, 'b@x', 1), (1003, null, 1), (1004, null, 2), (1005, '', 2)
insert into people select g, 'a@x' from generate_series(2001, 2001) g -- @error 23505
insert into people values (2002, 'a@x') -- @error 23505
insert into people values (2003, 'twice'), (2004, 'twice') -- @error 23505
insert into people values (2003, 'twice'), (2005, 'twice'), (2006, 'twice'), (2007, 'twice') -- @error 23505
insert into people values (2003, ''), (2004, 'fresh') -- @error 23505
insert into people values (2003, 'A@x'), (2004, 'a@x '), (2005, 'é,:{"}\') returning id
select id from people where email = 'a@x'
select id from people where email = 'A@x'
select id from people where email = ''
select id from people where email = 'é,:{"}\'
select id from people where email = null
select id from people where email is null and id > 1000
select count(*), now() is null from people where email = 'nobody'
select id from people where email in ('a@x', 'nobody')
select id from people where email in ('p1', 'p2', 'p3', 'p4', 'p5', 'p6')
select id from people where email = any ('{p7,NULL}')
select id from people where email = 'p1' or id = 2
select id from people where email = 'p1' and id = 2
select a from people p (a, b, email) where b = 'p3'
select p.id, n.body from people p join notes n on n.person = p.id where p.email = 'p8'
select p.id, n.body from people p left join notes n on n.person = p.id and n.serial = 9 where p.id < 12
select p.id, n.body from notes n left join people p on n.person = p.id and p.email = 'p8' where n.person < 12
select body from notes where person in (select id from people where email = 'p9')
select body from notes where person not in (select id from people where email = 'p9') and serial < 12
select body from notes where serial = 007
select body from notes where serial = -1 or serial = 3
select body from notes where token = '00000000000000000000000000000005'
select id from people where email = 'p10' for update
update people set email = 'c@x' where email = 'a@x' returning id
update people set email = 'b@x' where id = 1001 -- @error 23505
update people set email = 'a@x' where id = 1003
update people set email = null where email = 'b@x'
update people set email = email where id < 50
update people set email = email || '!' where id between 20 and 60
update people set team = 2 where email = 'p11'
update people set team = 2 where email = 'nobody'
update notes set body = 'by lookup' from people where person = id and email = 'p12'
update notes set person = person + 1 where serial between 30 and 40
update notes set serial = 1 where serial = 2 -- @error 23505
delete from people where email = 'p13' returning id
insert into people values (2010, 'p13')
delete from people where id between 70 and 80
insert into people values (1, 'p2') on conflict (id) do nothing
insert into people values (1, 'p2') on conflict (id) do update set email = excluded.email -- @error 23505
insert into people values (1, 'one'), (2011, 'p1') on conflict (id) do update set email = excluded.email
insert into people values (1, 'other'), (2012, 'new') on conflict do nothing
merge into people using (values (3, 'three'), (4, null), (2013, 'merged')) v (i, e) on id = i when matched and e is null then delete when matched then update set email = e when not matched then insert values (i, e)
merge into people using (values (2014, 'merged')) v (i, e) on id = i when not matched then insert values (i, e) -- @error 23505
merge into people using (values (2015, 'merged'), (2016, 'upserted')) v (i, e) on email = e when matched then update set team = 1 when not matched then insert values (i, e)
with gone as (delete from people where id = 5 returning email) insert into people select 2017, email from gone
insert into people select id + 3000, email || '+' from people where id < 20
delete from teams where id = 3
update teams set id = 9 where id = 2
select rename(6, 'by function')
select rename(7, 'by function') -- @error 23505
select try_rename(8, 'undone')
insert into people values (2018, 'noted')
insert into people values (2019, 'SHOUT')
insert into people values (2020, 'shout') -- @error 23505
begin
insert into people values (2021, 'kept')
select id from people where email = 'kept'
savepoint one
delete from people where email = 'kept'
insert into people values (2022, 'kept'), (2023, 'lost')
insert into people values (2024, 'p14') -- @error 23505
rollback to one
insert into people values (2025, 'lost')
set constraints all immediate
update people set email = 'immediate' where id = 2025
select id from people where email = 'kept'
commit
begin
delete from people
rollback
begin isolation level repeatable read
update people set email = 'repeatable' where email = 'p15'
select id from people where email = 'repeatable'
commit
begin isolation level serializable
update people set email = 'serializable' where id = 16
commit
set session_replication_role = replica
insert into people values (2026, 'p17') -- @error 23505
insert into people values (2026, 'replica')
reset session_replication_role
alter table people disable trigger all
insert into people values (2027, 'replica') -- @error 23505
alter table people enable trigger all
alter table people rename email to mail
alter table people rename to folk
insert into folk values (2028, 'replica') -- @error 23505
select id from folk where mail = 'replica'
alter table folk rename to people
alter table people rename mail to email
alter table people add joined float default 1, add lowered text generated always as (lower(email)) stored
alter table people alter joined type numeric
insert into people values (2029, 'rewritten')
insert into people values (2030, 'rewritten') -- @error 23505
begin
truncate people cascade
insert into people values (2031, 'rewritten')
select id from people where email = 'rewritten'
rollback
truncate notes
insert into notes values (1, 1, null, 'again'), (2, 2, '00000000-0000-0000-0000-000000000005', 'again')
alter table notes drop token
