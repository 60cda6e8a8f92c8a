-- Each paragraph is one session, and each line one Query message. The node must answer as PostgreSQL does.
-- A line that PostgreSQL rejects ends with its SQLSTATE.

update acct set n = 0; select 1 / 0 -- @error 22012
select sum(n) from acct
update acct set n = n + 1; commit; update acct set n = 0; select 1 / 0 -- @error 22012
select sum(n) from acct
update acct set n = 0; begin; select sum(n) from acct
rollback
select sum(n) from acct
update acct set n = 0; selec -- @error 42601
select sum(n) from acct
update acct set n = n + 1; commit; selec -- @error 42601
select sum(n) from acct
;
select 1; savepoint a -- @error 25P01
select count(*) from acct where n = $1 -- @error 42P02

commit
rollback
commit and chain -- @error 25P01
savepoint a -- @error 25P01
release a -- @error 25P01
rollback to a -- @error 25P01
set transaction read only
lock acct -- @error 25P01
declare c cursor for select k from acct -- @error 25P01
begin; begin; end

begin
update acct set n = 100 where k = 1
savepoint a
update acct set n = 200
savepoint b
insert into acct values (41), (42), (43), (1) -- @error 23505
select 1 -- @error 25P02
savepoint c -- @error 25P02
rollback to b
select sum(n) from acct
release a
rollback to b -- @error 3B001
commit
select sum(n) from acct

begin
savepoint a
savepoint a
delete from acct where k < 20
release a
select count(*) from acct
rollback to a
select count(*) from acct
commit

begin isolation level repeatable read, read only
show transaction_isolation
select count(*) from acct
commit and chain
show transaction_read_only
update acct set n = 0 -- @error 25006
rollback and chain
insert into acct values (50), (51), (52) -- @error 25006
rollback

begin
set local statement_timeout = '1min'
set transaction isolation level repeatable read
select distinct current_setting('transaction_isolation') from acct
set transaction isolation level read committed -- @error 25001
rollback
set session characteristics as transaction read only
delete from acct -- @error 25006
delete from acct where k = 3 -- @error 25006
truncate acct -- @error 25006
begin read write; delete from acct where k = 99; commit

begin
alter table acct add constraint same unique (k, n) deferrable
set constraints same deferred
set constraints nosuch deferred -- @error 42704
rollback
begin
vacuum acct -- @error 25001
rollback
vacuum (analyze) acct
vacuum nosuch -- @error 42P01
select 1; vacuum acct -- @error 25001

begin
declare a cursor for select k, n from acct order by k desc
declare b cursor for select k from acct where k in (1, 2, 3, 4) order by 1
declare a cursor for select 1 -- @error 42P03
rollback
begin
declare a cursor for select k from acct order by k
fetch 2 from a
delete from acct where k < 10
savepoint s
declare late cursor for select k from acct order by k
fetch next from late
rollback to s
move 30 in a
fetch all from a
fetch 1 from a
fetch 1 from late -- @error 34000
rollback
fetch 1 from a -- @error 34000

declare held cursor with hold for select grp, count(*) from acct group by grp order by grp
begin; fetch 1 from held; rollback
fetch all from held
begin; declare dropped cursor with hold for select k from acct; rollback
fetch 1 from dropped -- @error 34000
close all
fetch 1 from held -- @error 34000
close held -- @error 34000

prepare p (bigint, text) as update acct set grp = $2 where k = $1 returning k, grp
prepare p as select 1 -- @error 42P05
execute p (1 + 1, 'x' || 'y')
execute p (3) -- @error 42601
execute p ('a', 'b') -- @error 22P02
prepare total as select count(*) from acct
begin; execute total; deallocate total; rollback
execute total -- @error 26000
deallocate all
execute p (1, 'x') -- @error 26000
prepare bad as select nosuch from acct -- @error 42703

copy (select k, grp, null from acct order by k limit 3) to stdout (format csv, header)
copy (select grp from acct where k = 2) to stdout

begin
declare c cursor for select 1 / (k - 35) from acct
savepoint s
fetch all from c -- @error 22012
rollback to s
fetch all from c -- @error 55000
rollback

prepare a as select 1
prepare b as execute a -- @error 42601
prepare b as commit -- @error 42601

-- A subtransaction's READ ONLY ends with it, and the deferred failure must undo every shard's part.
create table pair (k bigint, n int, unique (k, n) deferrable initially deferred)
select kintsugi.shard_table('pair', 'k')
begin; select count(*) from acct; savepoint a; set transaction read only; release a
insert into pair select k, 1 from acct union all select 30, 1
commit -- @error 23505
select count(*) from pair
