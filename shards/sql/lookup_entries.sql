-- Keeping and reading the entries of lookups.
--
-- A row and its entry are mostly on different shards. Triggers note what a statement changed; the node then takes the
-- notes and applies them where the entries are, in the same transaction. A transaction that still has notes cannot
-- commit. Values travel as the hex of their UTF-8 text, which no client encoding can spoil.

-- A note is never committed. `round` counts the takes, so that one need not read past what the earlier ones deleted.
create unlogged table if not exists kintsugi.lookup_changes (
    transaction xid8 not null,
    round text not null,
    lookup bigint not null,
    sign int not null,
    texts text[] not null,
    -- For each value, the partitions of its entry and of its row.
    homes int[] not null,
    partitions int[] not null
);
create index if not exists lookup_changes_transaction on kintsugi.lookup_changes (transaction, round);
alter table kintsugi.lookup_changes enable row level security, alter texts set storage external;

create or replace function kintsugi.lookup_round() returns text language sql
return coalesce(nullif(current_setting('kintsugi.lookup_round', true), ''), '0');

create or replace function kintsugi.note_lookup_change(lookup bigint, sign int, texts text[], homes int[],
    partitions int[]) returns void language plpgsql as $$
begin
    -- Whatever the client has said of ALL.
    set constraints kintsugi.kintsugi_lookups_kept deferred;
    insert into kintsugi.lookup_changes
    values (pg_current_xact_id(), kintsugi.lookup_round(), lookup, sign, texts, homes, partitions);
end $$;

create or replace function kintsugi.check_lookups_kept() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off as $$
begin
    if exists (select from kintsugi.lookup_changes where ctid = new.ctid) then
        perform kintsugi.refuse('cannot keep a lookup up to date with this write',
            'Send the INSERT, UPDATE or DELETE from the client, as a statement of its own.');
    end if;
    return null;
end $$;

do $$
begin
    if not exists (select from pg_trigger where tgrelid = 'kintsugi.lookup_changes'::regclass) then
        create constraint trigger kintsugi_lookups_kept after insert on kintsugi.lookup_changes
        deferrable initially deferred for each row execute function kintsugi.check_lookups_kept();
        alter table kintsugi.lookup_changes enable always trigger kintsugi_lookups_kept;
        update pg_trigger set tgisinternal = true where tgrelid = 'kintsugi.lookup_changes'::regclass;
    end if;
end $$;

-- The net effect of the transaction's notes, about a megabyte at a call, all removals first. `home` is the partition
-- of the `entries`, each of which is LOOKUP:VALUE:PARTITION. A last row of NULLs says that there is more.
create or replace function kintsugi.take_lookup_changes(token text, is_first boolean)
returns table (is_added boolean, home int, entries text) language plpgsql
security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off
set cursor_tuple_fraction = 1 as $$
declare
    source refcursor := 'kintsugi_lookup_changes';
    this xid8 := pg_current_xact_id_if_assigned();
    this_round text := kintsugi.lookup_round();
    bytes bigint := 0;
begin
    perform kintsugi.authorize(token);
    if is_first then
        if not exists (select from kintsugi.lookup_changes where transaction = this and round = this_round) then
            return;
        end if;
        open source no scroll for
            with net as (
                select lookup, v collate "C" as v, place, p, sum(sign) as total
                from kintsugi.lookup_changes, unnest(texts, homes, partitions) u (v, place, p)
                where transaction = this and round = this_round group by 1, 2, 3, 4),
            numbered as (
                select total > 0 as is_new, row_number() over () / 10000 as batch, place,
                    concat(lookup, ':', encode(convert_to(v, 'UTF8'), 'hex'), ':', p) as entry
                from net, generate_series(1, abs(total)))
            select is_new, place, string_agg(entry, ',') from numbered group by is_new, batch, place order by is_new;
        delete from kintsugi.lookup_changes where transaction = this and round = this_round;
        perform set_config('kintsugi.lookup_round', (this_round::bigint + 1)::text, true);
    end if;
    while bytes < 1000000 loop
        fetch source into is_added, home, entries;
        if not found then
            close source;
            return;
        end if;
        bytes := bytes + octet_length(entries);
        return next;
    end loop;
    return query select null::boolean, null::int, null::text;
end $$;

create or replace function kintsugi.from_hex(value text) returns text language sql stable
return convert_from(decode(value, 'hex'), 'UTF8');

-- Whether a role could learn from the table itself that it has a value, and where.
create or replace function kintsugi.may_see_lookup(l kintsugi.lookup_details, caller name) returns boolean
language plpgsql stable as $$
begin
    return has_column_privilege(caller, l.relation, l.column_number, 'select')
        and has_column_privilege(caller, l.relation, l.key_name, 'select')
        and exists (select from pg_class c, pg_authid r where c.oid = l.relation and rolname = caller and (not relrowsecurity
            or rolsuper or rolbypassrls or not relforcerowsecurity and pg_has_role(r.oid, relowner, 'usage')));
end $$;

create or replace function kintsugi.raise_duplicate(l kintsugi.lookup_details, detail text, caller name) returns void
language plpgsql as $$
declare
    name name := concat(l.table_name, '_', l.column_name, '_key');
    message text := format('duplicate key value violates unique constraint "%s"', name);
    namespace name := (select nspname from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = l.relation);
begin
    if kintsugi.may_see_lookup(l, caller) then
        raise unique_violation using message = message, constraint = name, schema = namespace, table = l.table_name,
            detail = overlay(detail placing quote_ident(l.column_name) from strpos(detail, '(value)') + 1 for 5);
    end if;
    raise unique_violation using message = message, constraint = name, schema = namespace, table = l.table_name;
end $$;

create or replace function kintsugi.apply_lookup_changes(token text, removed text, added text, caller name) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
    batch record;
    l kintsugi.lookup_details;
    total bigint;
    detail text;
begin
    perform kintsugi.authorize(token);
    for batch in
        select is_added, split_part(entry, ':', 1)::bigint as lookup,
            array_agg(kintsugi.from_hex(split_part(entry, ':', 2))) as texts,
            array_agg(split_part(entry, ':', 3)::int2) as partitions
        from (values (false, removed), (true, added)) lists (is_added, list), string_to_table(list, ',') entry
        group by 1, 2 order by 1, 2
    loop
        select * into l from kintsugi.lookup_details where id = batch.lookup;
        if not found then
            raise serialization_failure using message = 'could not serialize access due to a concurrent schema change';
        elsif batch.is_added then
            begin
                -- In one order, so that two statements with the same values do not deadlock here.
                execute format('insert into kintsugi.%I select * from unnest($1::%s[], $2) order by 1', l.entries, l.value_type)
                using batch.texts, batch.partitions;
            exception when unique_violation then
                get stacked diagnostics detail = pg_exception_detail;
                perform kintsugi.raise_duplicate(l, detail, caller);
            end;
        else
            execute format('with gone as (delete from kintsugi.%1$I where value = any ($1::%2$s[]) returning *) '
                'select count(*) from (table gone intersect select * from unnest($1::%2$s[], $2)) g', l.entries, l.value_type)
            into total using batch.texts, batch.partitions;
            continue when not l.is_whole;
            if total <> cardinality(batch.texts) and current_setting('transaction_isolation') = 'serializable' then
                -- Its snapshots of the row and of the entry were not taken together.
                raise serialization_failure using message = 'could not serialize access due to a concurrent update';
            elsif total <> cardinality(batch.texts) then
                raise data_corrupted using message = format('the lookup on %I of %s lacks an entry', l.column_name, l.target),
                    hint = 'Call kintsugi.drop_lookup and kintsugi.add_lookup.';
            end if;
        end if;
    end loop;
end $$;

-- The partitions of the rows that have these values, with commas between. NULL if the caller may not know, if
-- its snapshot is older than the lookup, or if entries may be missing.
create or replace function kintsugi.find_in_lookup(token text, lookup bigint, wanted text, caller name) returns text
language plpgsql security definer set search_path = pg_catalog, pg_temp set enable_seqscan = off set jit = off as $$
declare
    l kintsugi.lookup_details;
    partitions text;
begin
    perform kintsugi.authorize(token);
    select * into l from kintsugi.lookup_details where id = lookup;
    if not found or not l.is_whole or not kintsugi.may_see_lookup(l, caller) then
        return null;
    end if;
    execute format('select string_agg(partition::text, '','') from kintsugi.%I where value = any ($1::%s[])',
        l.entries, l.value_type)
    into partitions using array(select kintsugi.from_hex(substr(v, 2)) from string_to_table(wanted, ',') v);
    return coalesce(partitions, '');
end $$;
