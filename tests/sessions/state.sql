-- Each paragraph is one session, and each line one Query message. The node must answer as PostgreSQL does.
-- A line that PostgreSQL rejects ends with its SQLSTATE.

set timezone = 'Asia/Tokyo'
select distinct current_setting('timezone') from acct
begin
set time zone 'Europe/Paris'
select distinct current_setting('timezone') from acct
savepoint a
set local timezone to 'America/Lima'
select distinct current_setting('timezone') from acct
rollback to a
select distinct current_setting('timezone') from acct
rollback
select distinct current_setting('timezone') from acct
begin; set local timezone = 'America/Lima'; select count(*) from acct; commit
select distinct current_setting('timezone') from acct
set timezone = 'Europe/Oslo'; select 1 / 0 -- @error 22012
select distinct current_setting('timezone') from acct
set timezone = 'Mars' -- @error 22023
reset all
select distinct current_setting('timezone') from acct

select set_config('app.tenant', '7', false), set_config('work_mem', '9MB', false)
select distinct current_setting('app.tenant'), current_setting('work_mem') from acct
begin; select set_config('app.tenant', '8', true); select distinct current_setting('app.tenant') from acct; commit
select distinct current_setting('app.tenant') from acct
select set_config(name, '11MB', false) from pg_settings where name = 'work_mem'
select distinct current_setting('work_mem') from acct
do $$ begin set work_mem = '12MB'; end $$
select distinct current_setting('work_mem') from acct
discard all
select distinct current_setting('work_mem') from acct

set role clerk
select distinct current_user, session_user from acct
delete from acct -- @error 42501
select * from tag -- @error 42501
begin; reset role; select count(*) from tag; rollback
select count(*) from tag -- @error 42501
reset role
set session authorization clerk
select distinct current_user, session_user from acct
reset all
select distinct current_user from acct
reset session authorization
select distinct current_user from acct

create schema other
create table other.acct (k int)
set search_path = other, public
select count(*) from acct
select count(*) from public.acct
begin; set local search_path = public; select count(*) from acct; commit
select count(*) from acct
drop schema other cascade
select count(*) from acct

create temp table acct (k int)
insert into acct values (1)
select count(*) from acct
select count(*) from public.acct a join pg_temp.acct b using (k)
begin; insert into acct values (2); update public.acct set n = n; commit
discard temp
select count(*) from acct
begin; create temp table acct (k int) on commit drop; select count(*) from acct; commit
select count(*) from acct

select lastval() -- @error 55000
insert into tag (name) values ('a'), ('b')
select lastval(), currval('tag_uses_seq')
select name from tag where uses = currval('tag_uses_seq')
insert into note (body) values ('x') returning id
select lastval()
discard all
select lastval() -- @error 55000

set standard_conforming_strings = off
insert into tag (name) values ('it\'s; fine')
select name from tag where name = 'it\'s; fine'
reset standard_conforming_strings
select name from tag where name = 'it''s; fine'

set statement_timeout = '50ms'
select pg_sleep(10) from acct -- @error 57014
reset statement_timeout
select pg_try_advisory_lock(1), pg_advisory_unlock(1), pg_advisory_unlock(1)
