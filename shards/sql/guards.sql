-- What follows from the users' schema and its placements: children's placements, replica identities, and the
-- hidden triggers that keep rows on their shards. kintsugi.adapt brings that up to date for the relations in a
-- `scope`, on every shard and on replay, after each schema change.

-- Not in SQL, which PostgreSQL would inline anew for every statement, whether or not it gets as far as the call.
create or replace function kintsugi.is_stray(key anyelement) returns boolean language plpgsql stable as $$
begin
    return not kintsugi.owns(kintsugi.partition_of(key));
end $$;

create or replace function kintsugi.refuse_stray() returns trigger language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    if tg_op = 'UPDATE' then
        perform kintsugi.refuse(format('cannot move a row of %s to another shard here', tg_relid::regclass),
            'Delete the row and insert it with its new key, in one transaction.');
    end if;
    perform kintsugi.refuse(format('cannot put a row of %s on a shard that does not own its key', tg_relid::regclass),
        'Insert the row from the client, with the key that it is to have.',
        'A trigger or a local function made the row, or its key changed after the node had chosen the shard.');
end $$;

create or replace function kintsugi.refuse_waiting() returns trigger language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.refuse(format('cannot change %s while a foreign key spans shards', tg_relid::regclass),
        format('Call kintsugi.shard_table(%L, %L), or drop the foreign key.', tg_argv[0], tg_argv[1]),
        format('The plain table %s refers to a sharded table.', tg_argv[0]));
end $$;

-- `child_key` is the referring column that matches the parent's shard key, if it has one.
create or replace view kintsugi.foreign_keys as
select k.oid as id, k.conname as name, k.conrelid::regclass as child, k.confrelid::regclass as parent,
    coalesce(c.kind, 'p') as child_kind, coalesce(p.kind, 'p') as parent_kind, c.key_column as child_shard_key,
    k.conkey[array_position(k.confkey, p.key_column)] as child_key, k.confkey as parent_columns
from pg_constraint k
left join kintsugi.placements c on c.relation = k.conrelid
left join kintsugi.placements p on p.relation = k.confrelid
where k.contype = 'f';

-- Whether PL/pgSQL runs dynamic SQL, or may name a table or a function of the users.
create or replace function kintsugi.reaches_out(source text) returns boolean language plpgsql stable as $$
declare
    -- A quoted name is between two quotation marks, unless it has one in it.
    names name[] := regexp_split_to_array(lower(source collate "C"), E'[^a-z0-9_$\\u0080-\\U0010ffff]+')
        || string_to_array(source, '"');
begin
    return 'execute' = any (names) or strpos(source, '""') > 0 or strpos(lower(source), 'u&"') > 0
        or exists (select from pg_class where relname = any (names) and oid >= 16384 and relkind in ('r', 'p', 'v', 'm')
            and relnamespace <> 'kintsugi'::regnamespace and relpersistence <> 't')
        or exists (select from pg_proc where proname = any (names) and oid >= 16384
            and pronamespace <> 'kintsugi'::regnamespace and prorettype <> 'trigger'::regtype);
end $$;

-- The users' triggers on sharded and reference tables. `is_local` is its owner's promise to use only rows with its own key.
create or replace view kintsugi.user_triggers as
select t.tgrelid as relation, t.tgname as name, t.tgtype & 1 <> 0 as is_row, t.tgtype & 2 <> 0 as is_before,
    t.tgtype & 4 <> 0 as on_insert, t.tgtype & 16 <> 0 as on_update, t.tgtype & 60 as events,
    t.tgdeferrable as is_deferrable,
    exists (select from unnest(f.proconfig) s where s ~* '^kintsugi[.]local=(on|true|yes|1)$') as is_local,
    l.lanispl and (l.lanname <> 'plpgsql' or kintsugi.reaches_out(f.prosrc)) as reaches_out
from pg_trigger t
join kintsugi.placements p on p.relation = t.tgrelid
join pg_proc f on f.oid = t.tgfoid
join pg_language l on l.oid = f.prolang
where not t.tgisinternal and t.tgenabled <> 'D';

-- Each hidden trigger that should exist: the start of its name, which decides when it fires, and its definition
-- before and after ON table.
create or replace function kintsugi.wanted_guards(scope oid[])
returns table (relation oid, prefix text, event text, action text) language plpgsql stable as $$
#variable_conflict use_column
begin
    return query
    with triggers as materialized (select * from kintsugi.user_triggers where relation = any (scope)),
    keys as (
        -- A BEFORE trigger may set the key, and a row may reach a native partition from its sibling.
        select p.relation, quote_ident(a.attname) as key,
            c.relispartition or exists (select from triggers t
                where t.relation = p.relation and is_row and is_before and on_insert) as inserts_stray,
            exists (select from triggers t
                where t.relation = p.relation and is_row and is_before and on_update) as updates_stray
        from kintsugi.placements p
        join pg_class c on c.oid = p.relation and c.relkind = 'r'
        join pg_attribute a on (a.attrelid, a.attnum) = (p.relation, p.key_column) where p.relation = any (scope)),
    watched as (
        select t.relation, case when is_before then 'before ' else 'after ' end || concat_ws(' or ',
                case when bit_or(events) & 4 <> 0 then 'insert' end, case when bit_or(events) & 8 <> 0 then 'delete' end,
                case when bit_or(events) & 16 <> 0 then 'update' end,
                case when bit_or(events) & 32 <> 0 then 'truncate' end) as event,
            case when is_row then 'for each row' else 'for each statement' end as level,
            -- Foreign keys' own triggers scan sharded tables, so they stay outside where the names allow.
            case when min(name) > 'RI_ConstraintTrigger_d' then 'RI_ConstraintTrigger_d' else chr(1) end as opening,
            case when max(name) < 'RI_ConstraintTrigger' then 'RI_ConstraintTrigger' else chr(1114111) end as closing,
            (select case when bool_and(is_local) then 'local' else 'any' end from triggers o
                where o.relation = t.relation and o.reaches_out) as reach
        from triggers t join pg_class c on c.oid = t.relation
        where reaches_out and (c.relkind = 'r' or not is_row) group by t.relation, is_before, is_row),
    waiting as (
        select k.*, format('for each statement execute function kintsugi.refuse_waiting(%L, %L)', child, attname) as action
        from kintsugi.foreign_keys k join pg_attribute on (attrelid, attnum) = (child, child_key)
        where k.id = any (array(select tgconstraint from pg_trigger where tgrelid = any (scope)
                union select oid from pg_constraint where conrelid = any (scope)))
            and child_kind = 'p' and parent_kind = 's')
    select relation, '', 'after insert', format('for each row when (%s kintsugi.is_stray(new.%s)) %s',
        case when not inserts_stray then $w$(pg_trigger_depth() > 0 or current_setting('kintsugi.local', true) <> '') and$w$ end,
        key, 'execute function kintsugi.refuse_stray()')
    from keys
    union
    select relation, '', case when updates_stray then 'after update' else 'after update of ' || key end,
        format('for each row when (kintsugi.is_stray(new.%s)) execute function kintsugi.refuse_stray()', key)
    from keys
    union
    select relation, opening, event, format('%s execute function kintsugi.watch_triggers(open, %L)', level, reach)
    from watched
    union
    select relation, closing, event, format('%s execute function kintsugi.watch_triggers(close, %L)', level, reach)
    from watched
    union
    select relation, chr(1), 'after insert or update or delete',
        format('for each statement execute function kintsugi.watch_triggers(close, %L)', reach)
    from watched
    union
    select child, '', 'before insert or update', action from waiting where child::oid = any (scope)
    union
    select parent, '', 'before delete or update of ' || (select string_agg(quote_ident(attname), ', ' order by attnum)
        from pg_attribute where attrelid = parent and attnum = any (parent_columns)), action
    from waiting where parent::oid = any (scope)
    union
    select relation, '', 'after truncate', 'for each statement execute function kintsugi.fence_after_truncate()'
    from kintsugi.placements where relation = any (scope);
end $$;

create or replace function kintsugi.adapt_guards(scope oid[]) returns void language plpgsql as $$
declare
    guard record;
    made oid;
begin
    for guard in
        with wanted as (
            select *, (prefix || 'kintsugi_guard_' || left(md5(event || action), 16))::name as name
            from kintsugi.wanted_guards(scope)),
        present as (
            select tgrelid as relation, tgname as name, tgenabled from pg_trigger
            where tgrelid = any (scope) and tgisinternal and strpos(tgname, 'kintsugi_guard_') > 0)
        select relation::regclass, name, event, action, tgenabled
        from wanted full join present using (relation, name)
        where event is null or tgenabled is distinct from 'O' order by relation, name
    loop
        if guard.tgenabled is not null then
            perform kintsugi.run_internal(format('drop trigger %I on %s', guard.name, guard.relation));
        end if;
        continue when guard.event is null;
        perform kintsugi.run_internal(
            format('create trigger %I %s on %s %s', guard.name, guard.event, guard.relation, guard.action));
        made := kintsugi.hide_trigger(guard.relation, guard.name);
        -- A guard's hold on the key column is what stops a change of its type. It must hold no other column.
        delete from pg_depend
        where (classid, objid) = ('pg_trigger'::regclass, made) and refobjsubid > 0 and guard.action !~ 'refuse_stray';
    end loop;
end $$;

-- Children take their parent's placement. Returns those that had none.
create or replace function kintsugi.adapt_children(scope oid[]) returns oid[] language plpgsql as $$
declare
    adopted oid[] := '{}';
    generation oid[];
begin
    if not exists (select from kintsugi.placements where relation = any (scope)) then
        return adopted;
    end if;
    delete from kintsugi.placements p where relation = any (scope) and not exists (select from pg_class where oid = p.relation);
    loop
        with placed as (
            insert into kintsugi.placements
            select distinct on (t.relation) t.relation, p.kind, ours.attnum
            from pg_inherits join kintsugi.placements p on p.relation = inhparent
            join kintsugi.user_tables t on t.relation = inhrelid and t.kind = 'p'
            left join pg_attribute theirs on (theirs.attrelid, theirs.attnum) = (p.relation, p.key_column)
            left join pg_attribute ours on (ours.attrelid, ours.attname) = (t.relation, theirs.attname)
            where inhrelid = any (scope) order by t.relation, inhseqno
            returning relation)
        select array_agg(relation) into generation from placed;
        exit when generation is null;
        adopted := adopted || generation;
    end loop;
    return adopted;
end $$;

do $$
begin
    if to_regclass('kintsugi.usable_keys') is not null then
        alter extension plpgsql drop view kintsugi.usable_keys;
        drop view kintsugi.usable_keys;
    end if;
end $$;

-- Indexes that can identify a row in the log. Decoding may leave out generated columns, so a key with one cannot.
create or replace function kintsugi.usable_keys(relation oid, out has_key boolean, out has_chosen boolean, out has_new_key boolean)
language plpgsql stable as $$
begin
    select bool_or(indisprimary) is true, bool_or(indisreplident) is true, bool_or(indisprimary and kintsugi.is_mine(i.xmin)) is true
    into has_key, has_chosen, has_new_key from pg_index i
    where indrelid = relation and (indisprimary or indisreplident) and indimmediate and indisvalid and not indisexclusion
        and not exists (select from pg_attribute where attrelid = indrelid and attnum = any (indkey) and attgenerated <> '');
end $$;

-- Without a replica identity PostgreSQL refuses to update or delete in a published table.
create or replace function kintsugi.adapt_identities(scope oid[]) returns void language plpgsql as $$
declare
    t record;
begin
    for t in
        select c.oid::regclass as relation, case when has_key then 'default' else 'full' end as identity
        from pg_class c, kintsugi.usable_keys(c.oid)
        where c.oid = any (scope) and relkind = 'r' and relpersistence <> 't' and relnamespace <> 'kintsugi'::regnamespace
            and case c.relreplident when 'd' then not has_key when 'i' then not has_chosen
                when 'f' then has_new_key or has_key and exists (
                    select from pg_attribute where attrelid = c.oid and attgenerated = 'v') else true end
    loop
        perform kintsugi.run_internal(format('alter table only %s replica identity %s', t.relation, t.identity));
    end loop;
end $$;

create or replace function kintsugi.adapt_to_keys(scope oid[]) returns void language plpgsql as $$
begin
    perform kintsugi.adapt_identities(scope);
    if exists (select from kintsugi.placements where relation = any (scope)) or exists (
        select from pg_trigger where tgrelid = any (scope) and tgisinternal and strpos(tgname, 'kintsugi_guard_') > 0)
        or exists (select from pg_constraint join kintsugi.placements on relation = confrelid where conrelid = any (scope))
    then
        perform kintsugi.adapt_guards(scope);
    end if;
    if exists (select from kintsugi.lookup_columns where relation = any (scope)) then
        perform kintsugi.adapt_lookups(scope);
    end if;
    perform kintsugi.fence_sequences(array_agg(sequence)) from kintsugi.user_sequences
    where sequence = any (scope::regclass[]) and is_altered having count(*) > 0;
end $$;

create or replace function kintsugi.adapt(scope oid[], is_checked boolean default false) returns void language plpgsql as $$
begin
    perform kintsugi.adapt_to_keys(scope);
    perform kintsugi.adapt_values(scope, is_checked);
end $$;

-- The scope of a change that may have touched anything. It has the tables that are gone but still placed.
create or replace function kintsugi.whole_scope() returns oid[] language sql stable as $$
    select array(select oid from pg_class where oid >= 16384 and relkind in ('r', 'p', 'v', 'm', 'f', 'S')
        and relpersistence <> 't' and relnamespace <> 'kintsugi'::regnamespace union select relation from kintsugi.placements)
$$;
