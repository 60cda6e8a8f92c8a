-- What histories have found, each reduced to a few statements. stage.rs has the notation.
\shards 2
create extension hstore
comment on extension hstore is null
create table heir (n numeric(9, 2))
create table ancestor (n numeric(9, 2) default 1)
alter table heir inherit ancestor
create type pair as (a int)
create domain price as numeric(9, 2)
create table paired (k int, p pair default row(1))
create view pairs as select row(2)::pair as p
alter type pair add attribute b varchar(9), add attribute c price, add attribute d timestamptz(3)[]
set quote_all_identifiers = on
create text search dictionary quoted (template = simple, stopwords = english)
\rebuild
\must select kintsugi.archive()
