-- Noticing that code which the node cannot see into has used rows that this shard has only a part or a copy of.
--
-- PostgreSQL counts each transaction's scans and writes for every relation. A fingerprint of those counts, taken
-- before and after the code, differs if it touched them.

create or replace function kintsugi.write_count(relation oid) returns bigint language sql
return pg_stat_get_xact_tuples_inserted(relation) + pg_stat_get_xact_tuples_updated(relation)
    + pg_stat_get_xact_tuples_deleted(relation);

create or replace function kintsugi.read_count(relation oid) returns bigint language sql
return pg_stat_get_xact_numscans(relation) + pg_stat_get_xact_tuples_fetched(relation) + pg_stat_get_xact_tuples_returned(relation);

-- Changes when a table of the kinds in `read` is scanned, or one of those in `written` is written or truncated. It is a
-- list, with OID:WHAT for each relation that this backend has lately used.
create or replace function kintsugi.uses(read "char"[], written "char"[]) returns text language plpgsql as $$
declare
    scanned oid[];
    changed oid[];
    truncations text;
begin
    if 'p' = any (read || written) then
        select array_agg(relation) filter (where kind = any (read)), array_agg(relation) filter (where kind = any (written))
        into scanned, changed from kintsugi.user_tables;
    else
        select array_agg(relation) filter (where kind = any (read)), array_agg(relation) filter (where kind = any (written))
        into scanned, changed from kintsugi.placements;
    end if;
    if kintsugi.write_count('pg_class'::regclass) > 0 then
        truncations := (select string_agg(oid || ':t' || relfilenode, ',') from pg_class
            where oid = any (changed) and kintsugi.is_mine(xmin));
    end if;
    return concat_ws(',', truncations,
        (select string_agg(id || ':w' || kintsugi.write_count(id), ',') from unnest(changed) id where kintsugi.write_count(id) > 0),
        (select string_agg(id || ':r' || kintsugi.read_count(id), ',')
            from (select unnest(scanned) union all select indexrelid from pg_index where indrelid = any (scanned)) r (id)
            where kintsugi.read_count(id) > 0));
end $$;

-- Whether two such lists differ only in relations that other transactions have dropped.
create or replace function kintsugi.is_others_doing(before text[], after text[]) returns boolean language plpgsql as $$
begin
    return not exists (
        select from ((select unnest(before) except select unnest(after))
            union all (select unnest(after) except select unnest(before))) differing (entry)
        join pg_class c on c.oid = split_part(entry, ':', 1)::oid);
end $$;

-- Changes with the catalogs that no event trigger covers: roles, their settings, and databases.
create or replace function kintsugi.shared_fingerprint() returns bigint language sql
return kintsugi.write_count('pg_authid'::regclass) + kintsugi.write_count('pg_auth_members'::regclass)
    + kintsugi.write_count('pg_db_role_setting'::regclass) + kintsugi.write_count('pg_database'::regclass)
    + kintsugi.write_count('pg_shdescription'::regclass) + kintsugi.write_count('pg_parameter_acl'::regclass);

-- Changes with the definitions of objects. TRUNCATE and ANALYZE write to pg_class too, and REINDEX to pg_index.
create or replace function kintsugi.catalog_writes(with_storage boolean) returns bigint language plpgsql as $$
begin
    return (select sum(kintsugi.write_count(catalog)) from unnest('{pg_attribute, pg_attrdef, pg_constraint, pg_depend,
        pg_description, pg_enum, pg_namespace, pg_policy, pg_proc, pg_rewrite, pg_trigger, pg_type}'::regclass[]
        || case when with_storage then '{pg_class, pg_index}' else '{}' end::regclass[]) catalog);
end $$;

-- Remembers a fingerprint under a name. The scans of parallel workers are not counted here, so there are none
-- until the watch ends.
create or replace function kintsugi.start_watch(name text, fingerprint text) returns void language plpgsql as $$
begin
    if not current_setting('track_counts')::boolean then
        perform kintsugi.refuse('cannot run this code while track_counts is off', 'Turn track_counts on.');
    end if;
    perform set_config('kintsugi.watch_' || name,
        current_setting('max_parallel_workers_per_gather') || ' ' || fingerprint, true);
    perform set_config('max_parallel_workers_per_gather', '0', true);
end $$;

-- Whether the fingerprint is still the one that was remembered, if any was.
create or replace function kintsugi.end_watch(name text, fingerprint text) returns boolean language plpgsql as $$
declare
    saved text := coalesce(current_setting('kintsugi.watch_' || name, true), '');
begin
    if saved = '' then
        return true;
    end if;
    perform set_config('kintsugi.watch_' || name, '', true);
    if current_setting('max_parallel_workers_per_gather') = '0' then
        perform set_config('max_parallel_workers_per_gather', split_part(saved, ' ', 1), true);
    end if;
    saved := split_part(saved, ' ', 2);
    if saved = fingerprint then
        return true;
    end if;
    return kintsugi.is_others_doing(string_to_array(saved, ','), string_to_array(fingerprint, ','));
end $$;

create or replace function kintsugi.is_watching(name text) returns boolean language sql
return coalesce(current_setting('kintsugi.watch_' || name, true), '') <> '';

-- Starts the watch over a statement that the home shard runs alone. Each command of DDL ends it and starts it again.
create or replace function kintsugi.watch() returns void language plpgsql set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.start_watch('statement', kintsugi.uses('{s}', '{s,r}'));
    perform set_config('kintsugi.untriggered', kintsugi.untriggered_writes()::text, true);
end $$;

-- To roles, to large objects and to the catalog; the commands of DDL that have begun; and to the two catalogs that
-- TRUNCATE, ANALYZE and REINDEX write too.
create or replace function kintsugi.untriggered_writes() returns bigint[] language plpgsql as $$
begin
    return array[kintsugi.shared_fingerprint(),
        kintsugi.write_count('pg_largeobject_metadata'::regclass) + kintsugi.write_count('pg_largeobject'::regclass),
        kintsugi.catalog_writes(false) + (select sum(kintsugi.write_count(catalog)) from unnest('{pg_aggregate, pg_am, pg_amop,
            pg_amproc, pg_cast, pg_collation, pg_conversion, pg_default_acl, pg_event_trigger, pg_extension,
            pg_foreign_data_wrapper, pg_foreign_server, pg_foreign_table, pg_inherits, pg_init_privs, pg_language, pg_opclass,
            pg_operator, pg_opfamily, pg_partitioned_table, pg_publication, pg_publication_namespace, pg_publication_rel,
            pg_range, pg_seclabel, pg_sequence, pg_statistic_ext, pg_transform, pg_ts_config, pg_ts_config_map, pg_ts_dict,
            pg_ts_parser, pg_ts_template, pg_user_mapping}'::regclass[]) catalog),
        pg_stat_get_xact_tuples_inserted('kintsugi.running_commands'::regclass),
        kintsugi.write_count('pg_class'::regclass) + kintsugi.write_count('pg_index'::regclass)];
end $$;

-- PostgreSQL's own commands unlock those two catalogs as soon as they have written them, and an UPDATE does not.
create or replace function kintsugi.has_edited_relations() returns boolean language plpgsql as $$
begin
    return exists (select from pg_locks where pid = pg_backend_pid() and mode = 'RowExclusiveLock'
        and relation in ('pg_class'::regclass, 'pg_index'::regclass));
end $$;

-- Returns whether roles have changed, if they may.
create or replace function kintsugi.end_statement_watch(may_change_roles boolean) returns boolean language plpgsql as $$
declare
    before bigint[];
    after bigint[] := kintsugi.untriggered_writes();
begin
    if not kintsugi.is_watching('statement') then
        return false;
    end if;
    before := current_setting('kintsugi.untriggered');
    if before[2] <> after[2] then
        perform kintsugi.refuse('a function or DO block cannot make large objects', 'Keep large values in bytea columns.');
    elsif before[1] <> after[1] and not (may_change_roles and kintsugi.is_home()) then
        perform kintsugi.refuse('cannot change roles from inside this code', 'Change roles with statements of their own.');
    -- A command that failed has written to the catalog too.
    elsif before[4] = after[4] and (before[3] <> after[3] or before[5] <> after[5] and kintsugi.has_edited_relations()
        -- The node's own schema changes hold such locks.
        and current_setting('kintsugi.author', true) <> '' is not true)
    then
        perform kintsugi.refuse('a function or DO block cannot change the catalog where no event trigger sees it',
            'Use DDL, send REASSIGN OWNED and CLUSTER from the client, and leave event_triggers on.');
    elsif not kintsugi.end_watch('statement', kintsugi.uses('{s}', '{s,r}')) then
        perform kintsugi.refuse('a function, trigger or DO block used a sharded table or changed a reference table',
            'Send those statements from the client, in one transaction if they belong together.',
            'Such code runs on one shard, which has only some of the rows.');
    end if;
    return before[1] <> after[1];
end $$;

-- The node calls it after the statement. True if the code has changed the schema or roles, which the node must then
-- carry to the other shards.
create or replace function kintsugi.check_watch(may_change boolean) returns boolean language plpgsql
set search_path = pg_catalog, pg_temp as $$
begin
    if kintsugi.end_statement_watch(may_change) then
        return true;
    end if;
    return current_setting('kintsugi.has_commands', true) is not distinct from 'on';
end $$;

-- Runs, as a hidden trigger, before the users' triggers of a sharded or reference table (with the argument `open`)
-- and after them. They may read reference tables and insert into sharded ones, and use plain ones on the home shard.
-- Those that are all `local` may use sharded tables in any way.
-- A watch stays open when a trigger skips its row, so every call first ends the one before.
create or replace function kintsugi.watch_triggers() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
declare
    name text := 'triggers_' || pg_trigger_depth();
    opens boolean := tg_argv[0] = 'open';
    partial "char"[] := case tg_argv[1] when 'local' then '{}' else '{s}' end;
    absent "char"[] := case when kintsugi.is_home() then '{}' else '{p}' end;
    fingerprint text;
begin
    if opens or kintsugi.is_watching(name) then
        fingerprint := kintsugi.uses(partial || absent, '{r}' || absent);
        if not kintsugi.end_watch(name, fingerprint) then
            perform kintsugi.refuse(format('a trigger on %s used rows that other shards hold', tg_relid::regclass),
                'Send those statements from the client. If the trigger uses only rows with the key of its own row, '
                'say so with ALTER FUNCTION ... SET kintsugi.local = on.',
                'A trigger on a sharded or reference table can read reference tables and insert rows with its own key.');
        end if;
        if opens then
            perform kintsugi.start_watch(name, fingerprint);
        end if;
    end if;
    if tg_op = 'DELETE' then
        return old;
    end if;
    return new;
end $$;

-- A rewrite evaluates a volatile default or a USING on each shard, for its own rows. These are the counts that it must
-- leave alone there. Every copy of a reference table gets the home shard's rows, so the others may read what they like.
create or replace function kintsugi.rewrite_counts(rewritten "char") returns jsonb language plpgsql as $$
declare
    is_home boolean := kintsugi.is_home();
begin
    return (select coalesce(jsonb_object_agg(relation, uses) filter (where uses > 0), '{}') from kintsugi.user_tables,
        lateral (select kintsugi.write_count(relation) + case when kind <> 'r' and (is_home or rewritten = 's')
            then kintsugi.read_count(relation) + (select coalesce(sum(kintsugi.read_count(indexrelid)), 0)
                from pg_index where indrelid = relation) else 0 end) u (uses)
        where kind <> 'p' or not is_home);
end $$;

-- Just before a table is rewritten.
create or replace function kintsugi.watch_rewrite(target oid) returns void language plpgsql as $$
begin
    perform kintsugi.start_watch('rewrite', kind::text), set_config('kintsugi.rewrite_counts', kintsugi.rewrite_counts(kind)::text, true)
    from kintsugi.placements where relation = target and pg_relation_size(target) > 0 and not kintsugi.is_watching('rewrite');
end $$;

-- After the command, which has itself read its `tables`, and those whose foreign keys it has checked.
create or replace function kintsugi.check_rewrite(tables oid[]) returns void language plpgsql as $$
declare
    kind text := split_part(current_setting('kintsugi.watch_rewrite'), ' ', 2);
    before jsonb := current_setting('kintsugi.rewrite_counts');
begin
    perform kintsugi.end_watch('rewrite', kind);
    perform kintsugi.refuse(format('a default or a USING expression used rows of %s that other shards hold', key::oid::regclass),
        'Add the column with no default, and fill it with UPDATE. Or make that table a reference table.')
    from jsonb_each(kintsugi.rewrite_counts(kind::"char"))
    where value is distinct from before -> key and key::oid not in (select kintsugi.family(id) from (select unnest(tables)
        union select unnest(array[conrelid, confrelid]) from pg_constraint
        where contype = 'f' and (conrelid = any (tables) or confrelid = any (tables)) and kintsugi.is_mine(xmin)) own (id));
end $$;
