-- The state of loads. These are ordinary tables, so they are logged, rebuilt and moved like any others.
--
-- The service reads and writes them as its caller, in the transaction that loads the rows. A role therefore has
-- access to its own entries, as far as it may load at all, and nothing that runs as another role trusts them.

create schema kintsugi_ingest;
comment on schema kintsugi_ingest is 'The state of bulk loads, format 1';

create table kintsugi_ingest.datasets (
    id uuid primary key,
    owner text not null,
    name text not null,
    tables jsonb not null default '[]' check (octet_length(tables::text) <= 1000000),
    -- How many have begun.
    transactions int not null default 0,
    registered_at timestamptz not null default now(),
    published_at timestamptz,
    unique (id, owner)
);
create unique index on kintsugi_ingest.datasets (name) where published_at is null;

create table kintsugi_ingest.transactions (
    id uuid primary key,
    owner text not null,
    -- A dataset and the number that tags this transaction's rows in it, or else live tables.
    dataset uuid,
    number int,
    tables text[] not null check (octet_length(array_to_string(tables, ',')) <= 100000),
    state text not null default 'started' check (state in ('started', 'committed', 'aborted', 'expired')),
    uploads bigint not null default 0,
    rows bigint not null default 0,
    bytes bigint not null default 0,
    expiry_seconds int not null check (expiry_seconds > 0),
    began_at timestamptz not null default now(),
    expires_at timestamptz not null,
    ended_at timestamptz,
    is_swept boolean not null default false,
    check (dataset is not null or cardinality(tables) > 0),
    unique (id, owner),
    foreign key (dataset, owner) references kintsugi_ingest.datasets (id, owner) on delete cascade
);
create index on kintsugi_ingest.transactions (dataset);
create index on kintsugi_ingest.transactions (began_at);
create index on kintsugi_ingest.transactions (expires_at) where not is_swept;
create index on kintsugi_ingest.transactions (ended_at) where dataset is null;

create table kintsugi_ingest.uploads (
    transaction uuid,
    name text,
    owner text not null,
    id uuid not null,
    request jsonb not null,
    -- As the table had them then.
    columns text[] not null,
    rows bigint not null default 0,
    bytes bigint not null default 0,
    checksum bigint not null default 0,
    chunks int not null default 0,
    began_at timestamptz not null default now(),
    primary key (transaction, name),
    foreign key (transaction, owner) references kintsugi_ingest.transactions (id, owner) on delete cascade
);

-- The bytes of the uploads to live tables, in base64, until the commit.
create table kintsugi_ingest.chunks (
    upload uuid,
    number int,
    transaction uuid not null,
    owner text not null,
    target text not null,
    data text not null,
    primary key (upload, number)
);
alter table kintsugi_ingest.chunks alter data set storage external;
select kintsugi.shard_table('kintsugi_ingest.chunks', 'upload');

create policy own on kintsugi_ingest.datasets using (owner = current_user)
with check (owner = current_user and has_database_privilege(current_database(), 'create'));
create policy own on kintsugi_ingest.transactions using (owner = current_user);
create policy loads on kintsugi_ingest.transactions as restrictive for insert
with check (dataset is not null or has_any_column_privilege(tables[1], 'insert'));
create policy own on kintsugi_ingest.uploads using (owner = current_user);
create policy own on kintsugi_ingest.chunks using (owner = current_user)
with check (owner = current_user and has_any_column_privilege(target, 'insert'));

-- An empty temporary table with the columns of another. As a statement of its own, that would wait for a move.
create function kintsugi_ingest.make_trial(target regclass) returns boolean language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    if not has_database_privilege(current_database(), 'temporary') then
        return false;
    end if;
    execute (select format('create temporary table kintsugi_trial (%s)',
            string_agg(format('%I %s', attname, format_type(atttypid, atttypmod)), ', ' order by attnum))
        from pg_attribute where attrelid = target and attnum > 0 and not attisdropped);
    return true;
end $$;

-- As members of plpgsql they stay out of dumps, like the schema kintsugi.
do $$
declare
    name text;
    grantee text;
begin
    -- Default privileges may have given roles TRIGGER, whose code the node's own statements would run.
    for grantee in
        select distinct case a.grantee when 0 then 'public' else a.grantee::regrole::text end
        from pg_default_acl, aclexplode(defaclacl) a where a.grantee <> defaclrole
    loop
        execute format('revoke all on schema kintsugi_ingest from %s', grantee);
        execute format('revoke all on all tables in schema kintsugi_ingest from %s', grantee);
    end loop;
    grant usage on schema kintsugi_ingest to public;
    alter extension plpgsql add schema kintsugi_ingest;
    grant execute on function kintsugi_ingest.make_trial to public;
    alter extension plpgsql add function kintsugi_ingest.make_trial;
    foreach name in array '{datasets, transactions, uploads, chunks}'::text[] loop
        execute format('alter table kintsugi_ingest.%I enable row level security', name);
        execute format('grant select, insert, update, delete on kintsugi_ingest.%I to public', name);
        execute format('alter extension plpgsql add table kintsugi_ingest.%I', name);
    end loop;
end $$;
