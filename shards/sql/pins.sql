-- Pinning: putting into a statement, as constants, whatever it evaluated when it ran on the home shard.
--
-- The other shards and replay run the pinned statement, so no clock, setting, table or chance can make them differ.
-- Each function here takes a statement that has just run, and returns it unchanged if there is nothing to pin.

create or replace function kintsugi.replace_span(source text, first int, last int, replacement text) returns text
language sql immutable return overlay(source placing replacement from first for last - first + 1);

-- An expression from the catalog, as SQL for a session that reads backslashes in this way.
create or replace function kintsugi.printed(tree pg_node_tree, relation oid, backslash_escapes boolean) returns text
language plpgsql set standard_conforming_strings = on as $$
begin
    perform set_config('standard_conforming_strings', (not backslash_escapes)::text, true);
    return pg_get_expr(tree, relation);
end $$;

-- 'now', 'today', 'tomorrow' and 'yesterday' are read from the clock if they are taken for a date or a time. That
-- shows in `definitions`: they then have the present time, and not the word.
create or replace function kintsugi.pin_clock(statement text, definitions text, backslash_escapes boolean) returns text
language plpgsql as $$
declare
    clock record;
    kept text;
    t kintsugi.token;
    literal text;
begin
    if definitions ~ (select string_agg((current_date + n)::text, '|') || to_char(now(), '"|"HH24:MI:')
        from generate_series(-3, 3) n) is not true
    then
        return statement;
    end if;
    kept := (select string_agg(word, ' ') from unnest(kintsugi.tokens(definitions, false)) where word like '%''');
    for clock in select '\m' || word || '\M' as pattern, word, value from (values ('now', now()::text),
        ('today', current_date::text), ('tomorrow', (current_date + 1)::text), ('yesterday', (current_date - 1)::text)
    ) v (word, value) loop
        for t in select * from unnest(kintsugi.tokens(statement, backslash_escapes))
            where word ~ '^(e?''|[$])' and word ~ clock.pattern order by first desc
        loop
            literal := kintsugi.span(statement, t.first, t.last);
            -- Any other word makes it prose.
            continue when regexp_replace(t.word, '^(e|[$]\w*[$])|[$]\w*[$]$|\m(now|today|tomorrow|yesterday|infinity'
                '|epoch|null|allballs|[ap]m|utc|gmt|[tz])\M', '', 'g') ~ '[a-z]{2}' and kept ~ clock.pattern;
            if kept ~ clock.pattern then
                perform kintsugi.refuse(format('cannot tell whether %L is text or a time here', clock.word),
                    'Write the time out, or use one statement for the text and another for the time.');
            end if;
            statement := kintsugi.replace_span(statement, t.first, t.last,
                regexp_replace(literal, clock.pattern, clock.value, 'gi'));
        end loop;
    end loop;
    return statement;
end $$;

-- `partitions` are those that the statement made or attached, in order.
create or replace function kintsugi.pin_bounds(statement text, partitions oid[], backslash_escapes boolean) returns text
language plpgsql as $$
declare
    tokens kintsugi.token[] := kintsugi.tokens(statement, backslash_escapes);
    bounds text[] := array(select kintsugi.printed(relpartbound, 0, backslash_escapes)
        from unnest(partitions) with ordinality p (id, n) join pg_class on oid = id
        where relpartbound::text !~ ':is_default true' order by n desc);
    pinned int := 0;
begin
    for at in reverse cardinality(tokens) - 2 .. 1 loop
        continue when ((tokens[at]).word, (tokens[at + 1]).word, (tokens[at]).depth) <> ('for', 'values', 0);
        pinned := pinned + 1;
        statement := kintsugi.replace_span(statement, (tokens[at]).first,
            (select last from unnest(tokens[at:]) where word = ')' and depth = 0
                offset ((tokens[at + 2]).word = 'from')::int limit 1), bounds[pinned]);
    end loop;
    if pinned <> cardinality(bounds) then
        perform kintsugi.refuse('cannot find the bounds of a partition in this statement', 'Make one partition at a time.');
    end if;
    return statement;
end $$;

-- The columns that an ALTER TABLE adds, the last first. `first` and `last` are the place of the default's expression, or
-- of nothing at the end of the column's definition.
create or replace function kintsugi.added_columns(statement text, backslash_escapes boolean)
returns table (name name, first int, last int, is_constant boolean) language plpgsql as $$
declare
    tokens kintsugi.token[] := kintsugi.tokens(statement, backslash_escapes);
    words text[] := array(select case when depth = 0 then word else '' end from unnest(tokens)) || '{","}'::text[];
    ending int := cardinality(words);
    place int;
    stop int;
begin
    for at in reverse cardinality(tokens) .. 3 loop
        if words[at] in (',', ';') then
            ending := at;
        end if;
        continue when words[at] <> 'add' or words[at - 1] not in (',', '*', ')') and (at > 8
            or array_to_string(words[:at - 1], ' ') !~ '^alter table (if exists )?(only )?(u & )?("([^"]|"")*"|\S+)( [.] .*)?$');
        continue when words[at + 1] in ('constraint', 'check', 'unique', 'primary', 'foreign', 'not')
            or words[at + 1] = 'exclude' and words[at + 2] in ('(', 'using');
        place := at + 1 + (words[at + 1] = 'column')::int;
        place := place + case when words[place:place + 2] = '{if, not, exists}' then 3 else 0 end;
        name := (parse_ident(kintsugi.span(statement, (tokens[place]).first, (tokens[place]).last)))[1];
        place := (select min(n) + 1 from generate_series(place + 1, ending) n
            where words[n] = 'default' and words[n - 1] not in ('by', 'set', 'compression', 'storage'));
        stop := coalesce((select min(n) from generate_series(place + 1, ending) n
            where words[n] in ('not', 'null', 'check', 'unique', 'primary', 'references', 'constraint', 'collate',
                    'deferrable', 'initially', 'generated')
                and words[n - 1] not in ('is', 'from', '.', '::') and words[n - 1] !~ '^[-+*/<>=~!@#%^&|`?]$'), ending) - 1;
        last := (tokens[stop]).last;
        first := coalesce((tokens[place]).first, last + 1);
        is_constant := place is not null and kintsugi.span(statement, first, last)
            ~* '^(-?[0-9.]+|true|false|null|''[^'']*''(::(text|character varying|jsonb?))?)$';
        return next;
    end loop;
end $$;

-- A default that is not volatile is evaluated once, for the rows that a table has. So the column is added with that
-- value, and then gets its default. A volatile one is evaluated for each row, and the log has those rows.
create or replace function kintsugi.pin_defaults(statement text, target oid, rewritten oid[], backslash_escapes boolean)
returns text[] language plpgsql as $$
declare
    added record;
    member record;
    value text;
    resets text[] := '{}';
begin
    for added in select * from kintsugi.added_columns(statement, backslash_escapes) where not is_constant loop
        select a.attrelid, a.attnum, a.atthasmissing, array_to_string(a.attmissingval, '') as missing,
            coalesce(d.adbin, t.typdefaultbin)::text as tree, t.typdefaultbin is not null as is_implied,
            pg_get_expr(coalesce(d.adbin, t.typdefaultbin), 0) as expression, format_type(t.oid, a.atttypmod) as type
        into member
        from kintsugi.family(target) f (id) join pg_class c on c.oid = f.id and c.relkind = 'r'
        join pg_attribute a on (a.attrelid, a.attname) = (f.id, added.name) and a.attgenerated = '' and a.attidentity = ''
        join pg_type t on t.oid = a.atttypid
        left join pg_attrdef d on (d.adrelid, d.adnum) = (a.attrelid, a.attnum)
        order by a.atthasmissing desc, pg_relation_size(f.id) desc limit 1;
        continue when not found or added.first > added.last and not member.is_implied;
        if member.attrelid <> all (rewritten) then
            value := member.missing;
        elsif member.tree is null or member.tree ~ '^[{]CONST' or exists (
            select from regexp_matches(member.tree, 'funcid ([0-9]+)', 'g') m join pg_proc on oid = m[1]::oid
            where provolatile = 'v')
        then
            continue;
        else
            -- The rows have it, or else it is evaluated now for those of other shards.
            value := kintsugi.as_owner(member.attrelid, 'value', format('select case when pg_catalog.num_nulls(v) '
                'operator(pg_catalog.=) 0 then pg_catalog.concat(v) end from (select %s limit 1) r (v)', case
                    when kintsugi.has_rows(member.attrelid) then format('%I from only %s', added.name, member.attrelid::regclass)
                    else format('(%s)::%s', member.expression, member.type) end));
        end if;
        statement := kintsugi.replace_span(statement, added.first, added.last,
            case when added.first > added.last then ' default ' else ' ' end || quote_nullable(value) || ' ');
        resets := resets || array(
            with defaults as (
                select id, coalesce('set default ' || kintsugi.printed(adbin, id, backslash_escapes), 'drop default') as action
                from kintsugi.family(target) f (id) join pg_attribute on (attrelid, attname) = (id, added.name)
                left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum))
            select format('alter table %s %s alter %I %s', case when id <> target then 'only' end, id::regclass,
                added.name, action)
            from defaults where id = target or action <> (select action from defaults where id = target)
            order by id <> target, id);
    end loop;
    return statement || resets;
end $$;

-- Replay and the other shards may run a statement in another role's session.
create or replace function kintsugi.pin_roles(statement text, tag text, author name, backslash_escapes boolean) returns text
language plpgsql as $$
declare
    t record;
begin
    for t in select * from (select *, lag(word) over (order by first) as before
            from unnest(kintsugi.tokens(statement, backslash_escapes))) w
        where word in ('session_user', 'current_user', 'current_role') and depth = 0
            and (tag in ('GRANT', 'REVOKE', 'ALTER DEFAULT PRIVILEGES', 'DROP OWNED', 'REASSIGN OWNED')
                or before in ('to', 'for', 'authorization') or before = ',' and tag like '% POLICY')
        order by first desc
    loop
        statement := kintsugi.replace_span(statement, t.first, t.last,
            quote_ident(case t.word when 'session_user' then session_user else author end));
    end loop;
    return statement;
end $$;

create or replace function kintsugi.option_list(options text[], prefix text, sign text) returns text language sql immutable as $$
    select string_agg(format('%s%I %s %L', prefix, option_name, sign, option_value), ', ') from pg_options_to_table(options)
$$;

-- Stands for CREATE TABLE AS or IMPORT FOREIGN SCHEMA, which use what only the home shard's session has, or another
-- server had at the time. The log has the rows.
create or replace function kintsugi.bare_table(target oid) returns text language plpgsql stable as $$
begin
    return (select format('create %s table %s (%s) %s',
            case when relkind = 'f' then 'foreign' when relpersistence = 'u' then 'unlogged' end, c.oid::regclass,
            (select string_agg(concat_ws(' ', quote_ident(attname), format_type(atttypid, atttypmod),
                    'options (' || kintsugi.option_list(attfdwoptions, '', '') || ')',
                    'collate ' || nullif(attcollation, typcollation)::regcollation, case when attnotnull then 'not null' end,
                    case attgenerated when '' then 'default (' else 'generated always as (' end || pg_get_expr(adbin, target)
                        || case attgenerated when 's' then ') stored' else ')' end), ', ' order by attnum)
                from pg_attribute join pg_type t on t.oid = atttypid
                left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum) where attrelid = c.oid and attnum > 0),
            coalesce((select concat('server ', quote_ident(srvname), ' options (' || kintsugi.option_list(ftoptions, '', '') || ')')
                    from pg_foreign_table join pg_foreign_server s on s.oid = ftserver where ftrelid = c.oid),
                'with (' || nullif(concat_ws(', ', kintsugi.option_list(reloptions, '', '='),
                    (select kintsugi.option_list(t.reloptions, 'toast.', '=') from pg_class t where t.oid = c.reltoastrelid)), '') || ')'))
        from pg_class c where oid = target);
end $$;

-- The log has a materialized view's rows too.
create or replace function kintsugi.bare_view(statement text, backslash_escapes boolean) returns text language plpgsql as $$
declare
    tokens kintsugi.token[] := array(select t from unnest(kintsugi.tokens(statement, backslash_escapes)) t where word <> ';');
    n int := cardinality(tokens);
begin
    n := n - case when (tokens[n]).word <> 'data' then 0 when (tokens[n - 1]).word = 'with' then 2
        when ((tokens[n - 2]).word, (tokens[n - 1]).word) = ('with', 'no') then 3 else 0 end;
    return left(statement, (tokens[n]).last) || ' with no data';
end $$;

-- The expressions and texts that these objects have, as far as this transaction wrote them and `statement` may name them.
create or replace function kintsugi.expressions(classes oid[], ids oid[], statement text) returns text language plpgsql as $$
declare
    words text[] := kintsugi.words(statement);
begin
    return (select string_agg(case class
        when 'pg_class'::regclass then concat_ws(' ', pg_get_indexdef(id), pg_get_viewdef(id), pg_get_partkeydef(id),
            (select string_agg(concat_ws(' ', pg_get_expr(adbin, adrelid), quote_literal(attmissingval)), ' ')
                from pg_attribute a left join pg_attrdef on (adrelid, adnum) = (attrelid, attnum)
                where attrelid = id and kintsugi.words(attname) <@ words and kintsugi.is_mine(a.xmin)),
            (select string_agg(pg_get_constraintdef(oid), ' ') from pg_constraint k
                where conrelid = id and kintsugi.is_mine(k.xmin)))
        when 'pg_proc'::regclass then (select concat_ws(' ', pg_get_function_arguments(id), pg_get_function_sqlbody(id),
                quote_literal(prosrc), quote_literal(proconfig),
                (select quote_literal(agginitval) from pg_aggregate where aggfnoid = id)) from pg_proc where oid = id)
        when 'pg_type'::regclass then concat_ws(' ', (select pg_get_expr(typdefaultbin, 0) from pg_type where oid = id),
            (select string_agg(pg_get_constraintdef(oid), ' ') from pg_constraint where contypid = id))
        when 'pg_policy'::regclass then (select concat_ws(' ', pg_get_expr(polqual, polrelid),
            pg_get_expr(polwithcheck, polrelid)) from pg_policy where oid = id)
        when 'pg_publication_rel'::regclass then (select pg_get_expr(prqual, prrelid) from pg_publication_rel where oid = id)
        when 'pg_trigger'::regclass then pg_get_triggerdef(id)
        when 'pg_rewrite'::regclass then pg_get_ruledef(id)
        when 'pg_statistic_ext'::regclass then pg_get_statisticsobjdef(id) end, ' ')
    from unnest(classes, ids) w (class, id));
end $$;

-- The statements that make the same change anywhere, at any time. `partitions` has one that it attached.
create or replace function kintsugi.pinned(tag text, rewritten oid[], classes oid[], ids oid[], tables oid[],
    partitions oid[], statement text, backslash_escapes boolean) returns text[] language plpgsql as $$
begin
    if tag = 'IMPORT FOREIGN SCHEMA' then
        return array(select kintsugi.bare_table(id) from unnest(tables) id);
    elsif tag = 'CREATE MATERIALIZED VIEW' then
        statement := kintsugi.bare_view(statement, backslash_escapes);
    elsif tag in ('CREATE TABLE', 'CREATE FOREIGN TABLE', 'CREATE SCHEMA') and statement ~* '\mvalues\M' then
        partitions := array(select oid from pg_class where oid = any (tables) and relispartition and kintsugi.is_mine(xmin) order by oid);
    end if;
    if partitions <> '{}' then
        statement := kintsugi.pin_bounds(statement, partitions, backslash_escapes);
    end if;
    if statement ~* '[''$][^'']*\m(now|today|tomorrow|yesterday)\M(?![(])' and tag not in ('COMMENT', 'CREATE TABLE AS', 'SELECT INTO') then
        statement := kintsugi.pin_clock(statement, kintsugi.expressions(classes, ids, statement), backslash_escapes);
    end if;
    if tag = 'ALTER TABLE' and statement ~* '\madd\M(?!\s+(constraint|primary|foreign|unique|check)\M[^,]*$)'
        and tables <> '{}'
    then
        return kintsugi.pin_defaults(statement, (select t from unnest(tables) t
            order by exists (select from pg_inherits where inhrelid = t and inhparent = any (tables)), t limit 1),
            rewritten, backslash_escapes);
    end if;
    return array[statement];
end $$;

-- The settings that a statement has to run under. `functions` are those that it made or altered.
create or replace function kintsugi.pinned_settings(settings jsonb, statement text, functions oid[]) returns jsonb
language plpgsql as $$
begin
    if functions = '{}' or statement !~* '\mfrom\s+current\M' then
        return settings;
    end if;
    return (select coalesce(jsonb_agg(jsonb_build_array(option_name, option_value)), '[]')
        from pg_proc, pg_options_to_table(proconfig) where oid = any (functions) and not exists (
            select from jsonb_array_elements(settings) s where s ->> 0 = lower(option_name))) || settings;
end $$;
