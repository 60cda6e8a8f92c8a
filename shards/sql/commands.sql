-- What follows one command of DDL on a shard: its checks, its pins, and its place in the log.

-- What the node has yet to take. `step` is for the other shards; the rest is as kintsugi.end_change describes it.
create unlogged table if not exists kintsugi.finished_commands (
    transaction xid8,
    place bigint,
    is_announced boolean not null,
    step jsonb,
    classes oid[] not null default '{}',
    ids oid[] not null default '{}',
    relations oid[] not null default '{}',
    functions oid[] not null default '{}',
    copies oid[] not null default '{}',
    -- It changes or drops what was there; it changes what a name means.
    alters boolean not null default true,
    renames boolean not null default false,
    only_adds boolean not null default false,
    others boolean not null default false,
    touches_all boolean not null default false,
    -- The names that no longer work in others' statements as they did, with no lock to keep those waiting.
    disturbs text[] not null default '{}',
    -- How many such disturbances had committed when it began.
    since bigint not null default 0,
    dropped_sequences text[] not null default '{}',
    renames_sequences boolean not null default false,
    primary key (transaction, place)
);
alter table kintsugi.finished_commands enable row level security;

create or replace function kintsugi.refuse_unannounced() returns void language sql as $$
    select kintsugi.refuse('cannot change the schema from inside this code',
        'Send the statement from the client, or run the code in a DO block or a function call of its own.',
        'The change would reach only one shard.')
$$;

-- A client can start a watch by itself, and no node then takes what ran under it.
create or replace function kintsugi.require_taken() returns trigger language plpgsql
security definer set search_path = pg_catalog, pg_temp as $$
begin
    perform kintsugi.refuse_unannounced() from kintsugi.finished_commands
    where (transaction, place) = (new.transaction, new.place);
    return null;
end $$;

do $$
begin
    if not exists (select from pg_trigger where tgrelid = 'kintsugi.finished_commands'::regclass) then
        create constraint trigger kintsugi_commands_taken after insert on kintsugi.finished_commands initially deferred
        for each row when (not new.is_announced) execute function kintsugi.require_taken();
        alter table kintsugi.finished_commands enable always trigger kintsugi_commands_taken;
    end if;
end $$;

create or replace function kintsugi.next_place(is_announced boolean) returns bigint language plpgsql as $$
begin
    if not is_announced then
        set constraints kintsugi.kintsugi_commands_taken deferred;
        perform set_config('kintsugi.has_commands', 'on', true);
    end if;
    return (select coalesce(max(place), 0) + 1 from kintsugi.finished_commands where transaction = pg_current_xact_id());
end $$;

create or replace function kintsugi.log_roles(is_announced boolean) returns void language plpgsql as $$
declare
    entries jsonb := kintsugi.role_changes();
begin
    if entries is not null then
        perform kintsugi.journal_change(jsonb_build_object('roles', entries));
        insert into kintsugi.finished_commands (transaction, place, is_announced, step, alters, renames, since, disturbs)
        values (pg_current_xact_id(), kintsugi.next_place(is_announced), is_announced, jsonb_build_object('roles', entries),
            entries @? '$[*].old_name', entries @? '$[*].old_name', kintsugi.disturbances_so_far(),
            array(select unnest(kintsugi.words(coalesce(e ->> 'old_name', e ->> 'name'))) from jsonb_array_elements(entries) e
                where e ?| '{old_name, attributes}' and not e ? 'is_new'));
    end if;
end $$;

-- An image has the schema as pg_dump prints it, so a change must be one that pg_dump sees.
create or replace function kintsugi.check_objects(tag text, statement text, classes oid[], ids oid[], tables oid[]) returns void
language plpgsql as $$
declare
    o record;
begin
    if tag in ('ALTER INDEX', 'ALTER TABLE', 'COMMENT') then
        perform kintsugi.require_adopted(ids, kintsugi.unadopted());
    end if;
    for o in select i.*, e.refobjid as extension from (select * from unnest(classes, ids)
            union all select 'pg_class'::regclass, unnest(tables)) w (class, id)
        cross join pg_identify_object(class, id, 0) i
        left join pg_depend e on (e.classid, e.objid, e.deptype) = (class, id, 'e')
        where (e.refobjid is not null or i.schema in ('kintsugi', 'pg_catalog', 'information_schema'))
            and tag not like '% EXTENSION' and i.type <> 'publication'
            and 'kintsugi_ingest' = any (array[i.schema, i.identity]) is not true
    loop
        if 'kintsugi' in (o.schema, o.identity) then
            perform kintsugi.refuse('the schema kintsugi cannot be changed', 'Keep your objects in another schema.');
        end if;
        perform kintsugi.refuse(format('cannot change the %s %s, which is part of %s', o.type, o.identity,
                case when o.extension is null then 'PostgreSQL' else 'an extension' end),
            'Make an object of your own in another schema.', 'No dump or image would have the change.');
    end loop;
    if tag = 'ALTER EXTENSION' and statement ~* '\m(add|drop)\s' and statement !~ '^alter extension plpgsql add \w+ kintsugi_ingest\M' then
        perform kintsugi.refuse('cannot change the members of an extension', 'Use an update script of the extension.',
            'No dump or image would have the change.');
    end if;
    if tag = 'CREATE LANGUAGE' and exists (select from pg_language where oid = any (ids) and least(lanplcallfoid,
        nullif(laninline, 0), nullif(lanvalidator, 0)) < 16384)
    then
        perform kintsugi.refuse('a new language cannot use the handlers that PostgreSQL comes with',
            'Declare them again with CREATE FUNCTION.', 'No dump or image would have the language.');
    end if;
    if pg_my_temp_schema() <> 0 and (exists (select from unnest(classes, ids) w (class, id)
            join pg_depend part on (part.refclassid, part.refobjid) = (class, id) and part.deptype in ('a', 'i')
                or (part.classid, part.objid) = (class, id)
            join pg_depend d on (d.classid, d.objid) = (part.classid, part.objid)
            cross join pg_identify_object(d.refclassid, d.refobjid, 0) i where i.schema like 'pg\_temp%')
        or tag not in ('CREATE FUNCTION', 'CREATE PROCEDURE', 'CREATE TABLE AS', 'SELECT INTO', 'COMMENT') and (
            statement ~* '\mpg_temp\w*\s*[.]'
            or (tag in ('GRANT', 'REVOKE') or statement ~* '[(,]\s*like\M') and exists (
                select from pg_depend d, pg_identify_object_as_address(classid, objid, 0) a
                where (refclassid, refobjid) = ('pg_namespace'::regclass, pg_my_temp_schema())
                    and kintsugi.words(a.object_names[cardinality(a.object_names)]) <@ kintsugi.words(statement))))
    then
        perform kintsugi.refuse('a lasting schema change cannot use a temporary table, type or function',
            'Spell out the columns, or drop the temporary object first.');
    end if;
end $$;

-- Replay confines the changes of other roles than superusers, and some things cannot be done there.
create or replace function kintsugi.check_confinable(author name, functions oid[]) returns void language plpgsql as $$
begin
    if exists (select from pg_proc f, unnest(proconfig) setting where f.oid = any (functions)
        and setting ~ '^(role|session_authorization)=') and not (select rolsuper from pg_authid where rolname = author)
    then
        perform kintsugi.refuse('only a superuser can set a role inside a schema change',
            'Send SET ROLE as a statement of its own, or make the function SECURITY DEFINER.');
    end if;
end $$;

create or replace function kintsugi.check_rows(statement text, backslash_escapes boolean, rewritten oid[], adopted oid[])
returns void language plpgsql as $$
declare
    t record;
begin
    for t in select relation::regclass from unnest(adopted) relation where kintsugi.has_rows(relation) loop
        perform kintsugi.refuse(format('%s has rows, and is not placed like its new parent', t.relation),
            'Call kintsugi.shard_table or kintsugi.reference_table on it first.');
    end loop;
    for t in select relation::regclass from kintsugi.placements
        join pg_attribute on attrelid = relation left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
        where relation = any (rewritten) and kind = 's'
            and (attidentity <> '' or adbin::text ~ ('funcid ' || 'nextval(regclass)'::regprocedure::oid || ' '))
            and attname in (select name from kintsugi.added_columns(statement, backslash_escapes))
    loop
        if kintsugi.has_rows(t.relation) then
            perform kintsugi.refuse(format('cannot number the rows of the sharded table %s in a new column', t.relation),
                'Add the column while the table is empty or plain, or make a new table and fill it with INSERT ... SELECT.');
        end if;
    end loop;
end $$;

-- The tables whose rows the command has checked against a constraint, which replay must not do again.
create or replace function kintsugi.checked_tables(tag text, ids oid[], scope oid[], rewritten oid[]) returns text[]
language plpgsql as $$
begin
    return array(select c.oid::regclass::text from pg_class c
        where c.oid = any (case tag when 'ALTER DOMAIN' then kintsugi.tables_with(ids) else array(
                select kintsugi.family(conrelid) from pg_constraint k
                where k.oid = any (array(select oid from pg_constraint where conrelid = any (scope)
                        union all select tgconstraint from pg_trigger where tgrelid = any (rewritten)))
                    and contype in ('c', 'f') and convalidated and kintsugi.is_mine(k.xmin)) end)
            and c.oid <> all (rewritten) and relkind = 'r' and relpersistence = 'p' and pg_relation_size(c.oid) > 0
        order by 1);
end $$;

-- Rows are logged by the names of their schemas and values, so those who are writing such rows must commit first.
create or replace function kintsugi.outwait_writers(tag text, ids oid[]) returns void language plpgsql as $$
declare
    target regclass;
begin
    foreach target in array case tag when 'ALTER SCHEMA' then array(select relation from kintsugi.user_tables
            where namespace = ids[1] and has_storage and not is_unlogged order by 1)
        else kintsugi.tables_with(ids || array(select reltype from pg_class where oid = any (ids))) end
    loop
        execute format('lock table only %s in share mode', target);
    end loop;
end $$;

-- The names that a command has taken away from others' statements, with no lock to keep those waiting.
create or replace function kintsugi.disturbed_by(command kintsugi.running_commands, statement text, renames boolean) returns text[]
language plpgsql immutable as $$
begin
    return array_remove(kintsugi.words(case
        when command.tag ~ 'TABLE|VIEW|INDEX|SEQUENCE|TRIGGER|POLICY|RULE' then ''
        when renames then regexp_replace(statement,
            '^\s*\w+\s+\w+|[(][^)]*[)]|\w+[.]|\m(rename|value|attribute|set\s+schema.*|to\s.*)\M', ' ', 'gi')
        when command.tag = 'REVOKE' then regexp_replace(statement,
            '^.*\mon\s+(all\s+\w+\s+in\s+)?((table|schema|function|sequence|type)\s)?|[(][^)]*[)]|\w+[.]|\mfrom\s.*', ' ', 'gi')
        else array_to_string(command.dropped_names, ' ') end), '');
end $$;

-- Checks the relations that a command touched, and returns its scope. A shard that follows has only its rows to check.
create or replace function kintsugi.check_scope(command kintsugi.running_commands, statement text, backslash_escapes boolean,
    tables oid[], functions oid[], names text[], reach text, is_following boolean) returns oid[] language plpgsql as $$
declare
    scope oid[] := tables || command.relations || command.rewritten;
    adopted oid[];
begin
    if 'index' = any (command.dropped_types) then
        scope := scope || array(select oid from pg_class where oid >= 16384 and relreplident = 'i');
    end if;
    if reach = 'anything' and (names <> '{}' or command.dropped_names <> '{}') then
        scope := scope || kintsugi.triggered_by(functions, names || command.dropped_names);
    end if;
    if scope <> '{}' then
        scope := kintsugi.scope_of(scope, reach = 'keys');
        adopted := kintsugi.adapt_children(scope);
        if adopted <> '{}' or command.rewritten <> '{}' then
            perform kintsugi.check_rows(statement, backslash_escapes, command.rewritten, adopted);
            scope := scope || kintsugi.dependents_of(adopted);
        end if;
        if not is_following then
            perform kintsugi.check_definitions(scope, false);
        end if;
    end if;
    return scope;
end $$;

-- Brings the scope up to date, and gives replay the step and the rows that the step does not make.
create or replace function kintsugi.log_step(command kintsugi.running_commands, step jsonb, ids oid[], tables oid[], scope oid[],
    reach text) returns void language plpgsql as $$
begin
    if reach <> 'nothing' and command.tag in ('ALTER TABLE', 'ALTER DOMAIN', 'ALTER TYPE')
        and step ->> 'statements' !~* '\mtablespace\M' then
        step := step || jsonb_strip_nulls(jsonb_build_object('emptied', nullif(command.rewritten, '{}')::regclass[],
            'checked', nullif(kintsugi.checked_tables(command.tag, ids, scope, command.rewritten), '{}')));
    elsif command.rewritten <> '{}' then
        step := step || jsonb_build_object('emptied', command.rewritten::regclass[]);
    end if;
    if scope <> '{}' then
        perform kintsugi.adapt_to_keys(scope);
        if reach = 'anything' then
            perform kintsugi.adapt_values(scope, true);
        end if;
        step := step || jsonb_build_object('scope', array(select oid::regclass from pg_class where oid = any (scope)));
    end if;
    perform kintsugi.journal_change(step);
    if command.rewritten <> '{}' or command.muted_at is not null or command.tag = 'CREATE MATERIALIZED VIEW' then
        perform kintsugi.journal_table(relation) from kintsugi.user_tables where has_storage and not is_unlogged
            and relation = any (case when command.muted_at is null then command.rewritten else tables end);
        perform kintsugi.journal_view(oid) from pg_class where oid = any (tables) and relkind = 'm' and relispopulated
            and command.tag not like 'ALTER MAT%';
    end if;
end $$;

-- What the node must read of its catalog again after a command, as kintsugi.end_change tells it.
create or replace function kintsugi.outdated_by(command kintsugi.running_commands, outline text, renames boolean, classes oid[],
    ids oid[], inout relations oid[], inout functions oid[], out others boolean, out touches_all boolean)
language plpgsql as $$
declare
    users record;
begin
    functions := functions || command.functions;
    others := command.tag in ('ALTER TYPE', 'DROP TYPE', 'ALTER DOMAIN', 'DROP DOMAIN')
        or classes && '{pg_type, pg_operator, pg_collation, pg_cast, pg_opclass}'::regclass[]::oid[]
        or command.dropped_types && '{type, domain constraint, operator, collation, cast, operator class}';
    -- Not listed are an extension's objects, an identity's sequence, and the table of a dropped index or statistics object.
    touches_all := command.tag in ('CREATE EXTENSION', 'ALTER EXTENSION', 'ALTER OPERATOR FAMILY', 'DROP OPERATOR FAMILY')
        or command.dropped_types && '{extension, statistics object, composite type column}'
        or outline like '% drop identity %' or others and 'index' = any (command.dropped_types);
    if command.tag = 'CREATE INDEX' then
        -- Of an index, the node knows only what else it depends on than its table.
        relations := array(select kintsugi.family(indrelid) from pg_index where indexrelid = ids[1] and (
            pg_relation_filenode(indexrelid) is null
            or exists (select from pg_depend where (classid, objid) = (classes[1], ids[1]) and refobjid <> indrelid)));
    elsif renames or command.tag in ('ALTER TYPE', 'ALTER DOMAIN') and outline not like '% add value %' then
        users := kintsugi.users_of(classes, ids);
        relations := relations || users.relations;
        functions := functions || users.functions;
    end if;
end $$;

-- `classes` and `ids` are the objects that it made or altered. `statement` is NULL if its text cannot be told.
create or replace function kintsugi.finish_command(command kintsugi.running_commands, classes oid[], ids oid[], statement text,
    is_nested boolean, is_announced boolean, is_following boolean) returns void language plpgsql as $$
declare
    tag constant text := command.tag;
    settings jsonb := command.settings;
    backslash_escapes constant boolean := settings @> '[["standard_conforming_strings", "off"]]';
    author constant name := coalesce(nullif(settings -> -1 ->> 1, 'none'), settings -> -2 ->> 1);
    -- Only an ALTER leaves open what it does.
    outline constant text := case when tag like 'ALTER %' and statement is not null
        then kintsugi.outline(statement, backslash_escapes) else '' end;
    renames constant boolean := outline like '% rename %' or outline like '% set schema %';
    touched record := kintsugi.owners_of(classes, ids, renames or tag not like 'ALTER %');
    reach constant text := kintsugi.reach_of(tag, outline);
    scope oid[] := '{}';
    attached oid[] := '{}';
    outdated record;
    done kintsugi.finished_commands := row(pg_current_xact_id(), kintsugi.next_place(is_announced), is_announced, null,
        '{}', '{}', '{}', '{}', '{}', false, false, false, false, false, '{}', command.since, command.dropped_sequences, false);
begin
    -- A dump gives each object the owner that it has already.
    if reach = 'nothing' and tag ~ '^ALTER (TABLE|VIEW|MATERIALIZED VIEW|SEQUENCE|FUNCTION|PROCEDURE|AGGREGATE|TYPE|DOMAIN|SCHEMA)$'
        and command.catalog_writes = kintsugi.catalog_writes(true)
    then
        return;
    elsif tag = 'REFRESH MATERIALIZED VIEW' then
        perform kintsugi.adapt_values(ids, true);
        perform kintsugi.end_redirect(oid), kintsugi.journal_view(oid) from pg_class where oid = any (ids) and relkind = 'm';
        insert into kintsugi.finished_commands values (done.*);
        return;
    elsif tag in ('CREATE TABLE AS', 'SELECT INTO') then
        if command.muted_at is null and kintsugi.has_rows(ids[1]) then
            perform kintsugi.refuse(format('cannot fill a lasting table by %s here', tag),
                'Make the table first, and fill it with INSERT.');
        end if;
        statement := kintsugi.bare_table(ids[1]);
    elsif statement is null then
        perform kintsugi.refuse(format('cannot tell which %s this code has run', tag),
            'Run it from PL/pgSQL, or from a SQL function whose name no other has.');
    end if;
    if not is_following then
        perform kintsugi.check_objects(tag, statement, classes, ids, touched.tables);
        if touched.functions <> '{}' then
            perform kintsugi.check_confinable(author, touched.functions);
        end if;
    end if;
    if tag in ('CREATE EXTENSION', 'ALTER EXTENSION') then
        touched.tables := kintsugi.members_of(ids[1]);
    elsif tag = 'ALTER TABLE' and outline ~ '^[^,]* attach partition ' then
        attached := kintsugi.attached_to(touched.tables);
    end if;
    if reach = 'index' then
        if not is_following and exists (select from pg_index, kintsugi.placements where indexrelid = ids[1] and indisunique) then
            perform kintsugi.check_definitions(kintsugi.scope_of(touched.tables), false);
        end if;
    elsif reach <> 'nothing' then
        -- Attaching a partition leaves the others as they are.
        scope := kintsugi.check_scope(command, statement, backslash_escapes,
            coalesce(nullif(attached, '{}'), touched.tables), touched.functions, touched.names, reach, is_following);
    end if;
    if reach = 'anything' and tag in ('ALTER SCHEMA', 'ALTER TYPE', 'ALTER TABLE')
        and (renames or outline ~ ' (attribute|add|drop) (?!(value|constraint) )')
    then
        perform kintsugi.outwait_writers(tag, ids);
    end if;

    if statement ~* '\m(session_user|current_user|current_role)\M' then
        statement := kintsugi.pin_roles(statement, tag, author, backslash_escapes);
    end if;
    if is_nested then
        -- It may have had a function's rights and not the session's.
        settings := (settings - -1 - -1) || jsonb_build_array(array['session_authorization', author], array['role', 'none']);
    end if;
    done.step := jsonb_build_object('settings', kintsugi.pinned_settings(settings, statement, touched.functions),
        'statements', case when is_following or reach = 'nothing' then array[statement]
            else kintsugi.pinned(tag, command.rewritten, classes, ids, touched.tables, attached, statement, backslash_escapes) end);
    if reach = 'anything' and tag in ('ALTER SEQUENCE', 'ALTER TABLE') then
        done.step := done.step || jsonb_strip_nulls(jsonb_build_object('sequences', (
            select jsonb_object_agg(sequence, (kintsugi.sequence_state(sequence)).last_value)
            from kintsugi.user_sequences where sequence = any (touched.tables::regclass[]) and is_altered)));
    end if;
    perform kintsugi.log_step(command, done.step, ids, touched.tables, scope, reach);

    done.step := done.step || jsonb_build_object('is_nested', is_nested);
    done.ids := case when reach = 'nothing' then '{}' else ids || command.relations || attached end;
    done.classes := (classes || array_fill('pg_class'::regclass::oid, array[cardinality(done.ids)]))[:cardinality(done.ids)];
    done.alters := reach <> 'nothing' and tag !~ '^(CREATE|COMMENT|GRANT|REVOKE|SELECT)' or statement ~* '\mor\s+replace\M';
    done.renames := renames;
    done.only_adds := reach <> 'anything' or not done.alters and tag ~ '^CREATE (TABLE|SEQUENCE|VIEW|FUNCTION|TYPE|DOMAIN)$';
    -- A partition may have taken its parent's placement, and reading a view takes locks that its trigger did not.
    if tag = 'CREATE TRIGGER' or attached <> '{}' and outline not like '% , %' then
        done.only_adds := not exists (select from kintsugi.placements where relation = any (attached))
            and not exists (select from pg_class where oid = any (touched.tables) and relkind = 'v');
    end if;
    if reach <> 'nothing' and not is_following then
        outdated := kintsugi.outdated_by(command, outline, renames, classes, ids, scope, touched.functions);
        done.relations := outdated.relations;
        done.functions := outdated.functions;
        done.others := outdated.others;
        done.touches_all := outdated.touches_all;
    end if;
    if renames then
        done.renames_sequences := tag = 'ALTER SCHEMA' or outline like '% set schema %'
            or exists (select from pg_sequence where seqrelid = any (ids));
    end if;
    if renames or tag = 'REVOKE' or tag like 'DROP %' then
        done.disturbs := kintsugi.disturbed_by(command, statement, renames);
    end if;
    if command.rewritten <> '{}' then
        done.copies := array(select relation from kintsugi.placements where relation = any (command.rewritten) and kind = 'r');
    end if;
    insert into kintsugi.finished_commands values (done.*);
end $$;
