-- Finding the text of the command that an event trigger has fired for.
--
-- Code on a shard can build DDL that no node has seen, so this is the one place outside the planner that reads SQL.
-- It knows only PostgreSQL's lexical rules. Callers have standard_conforming_strings on and lc_messages C.

-- `word` is the token in lower case, and `first` and `last` are its place in the text. A parenthesis, a bracket, CASE
-- and END have the `depth` of what is around them.
do $$
begin
    if to_regtype('kintsugi.token') is null then
        create type kintsugi.token as (word text, first int, last int, depth int);
    end if;
end $$;

-- The length of the comment at the start of `source`. NULL if it has no end.
create or replace function kintsugi.comment_length(source text) returns int language plpgsql immutable as $$
declare
    piece text;
    depth int := 0;
    total int := 0;
begin
    for piece in select m[1] from regexp_matches(source, '/[*]|[*]/|[^/*]+|.', 'g') m loop
        total := total + length(piece);
        depth := depth + case piece when '/*' then 1 when '*/' then -1 else 0 end;
        if depth = 0 then
            return total;
        end if;
    end loop;
    return null;
end $$;

-- Without space and comments. NULL if a quotation or a comment has no end.
create or replace function kintsugi.tokens(source text, backslash_escapes boolean) returns kintsugi.token[]
language plpgsql immutable as $$
declare
    letter constant text := '(?:[A-Za-z0-9_]|[^\x01-\x7f])';
    pattern constant text := format('\s+|--[^\n\r]*|/[*]|[$]%1$s*[$]|%1$s(?:%1$s|[$])*|"(?:[^"]|"")*"|::|'
        '[eE]%2$s''(?:[^''\\]|\\.|'''')*''|%3$s.', letter,
        case when backslash_escapes then '?' end, case when not backslash_escapes then '''(?:[^'']|'''')*''|' end);
    tokens kintsugi.token[] := '{}';
    place int := 1;
    depth int := 0;
    piece text;
    size int;
    is_long boolean := true;
begin
    -- No regular expression finds the end of a nested comment or a dollar quotation, so matching restarts after one.
    while is_long loop
        is_long := false;
        for piece in select m[1] from regexp_matches(substr(source, place), pattern, 'g') m loop
            size := length(piece);
            is_long := piece = '/*' or piece like '$%$';
            if is_long then
                size := case piece when '/*' then kintsugi.comment_length(substr(source, place))
                    else nullif(strpos(substr(source, place + size), piece), 0) - 1 + 2 * size end;
                piece := substr(source, place, size);
            end if;
            if size is null or piece in ('"', '''') then
                return null;
            elsif piece !~ '^(\s|--|/[*])' then
                piece := lower(piece collate "C");
                depth := depth - (piece in (')', ']', 'end') and depth > 0)::int;
                tokens := tokens || (piece, place, place + size - 1, depth)::kintsugi.token;
                depth := depth + (piece in ('(', '[', 'case')
                    or piece = 'atomic' and (tokens[cardinality(tokens) - 1]).word is not distinct from 'begin')::int;
            end if;
            place := place + size;
            exit when is_long;
        end loop;
    end loop;
    return tokens;
end $$;

-- The tokens of a statement that are outside parentheses, each between spaces, with `?` for one in quotes.
create or replace function kintsugi.outline(statement text, backslash_escapes boolean) returns text language plpgsql immutable as $$
declare
    t kintsugi.token;
    depth int := 0;
    outline text := ' ';
begin
    foreach t in array kintsugi.tokens(statement, backslash_escapes) loop
        if t.word in ('(', ')') then
            depth := depth + case t.word when '(' then 1 else -1 end;
        elsif depth = 0 then
            outline := outline || case when right(t.word, 1) in ('"', '''', '$') then '?' else t.word end || ' ';
        end if;
    end loop;
    return outline;
end $$;

create or replace function kintsugi.span(source text, first int, last int) returns text language sql immutable
return substr(source, first, last - first + 1);

-- Each statement of a string, with its first words.
create or replace function kintsugi.statements_of(source text, backslash_escapes boolean)
returns table (place bigint, statement text, opening text) language plpgsql immutable as $$
begin
    return query
    select row_number() over (order by n), kintsugi.span(source, min(first), max(last)),
        array_to_string((array_agg(word order by first))[:64], ' ') || ' '
    from (select t.*, count(*) filter (where word = ';' and depth = 0) over (order by first) as n
        from unnest(kintsugi.tokens(source, backslash_escapes)) t) numbered
    where word <> ';' or depth > 0 group by n;
end $$;

-- Whether a statement with these first words fires event triggers, as the commands on a whole server's objects do not.
create or replace function kintsugi.is_command(opening text) returns boolean language sql immutable
return opening ~ '^(create|alter|drop|comment|security|refresh|import|(grant|revoke)( .*)? on) '
    and opening !~ ('^((create|alter|drop) (role|group|user(?! mapping (for|if) )|database|tablespace|event|system)'
        '|(comment|security label( for \S+)?) on (role|database|tablespace|event)'
        '|(grant|revoke)( .*)? on (database|tablespace|parameter)(?! (to|from|[,.]) )) ');

-- How far each string of several commands has come, by the digest of its context.
create unlogged table if not exists kintsugi.running_strings (
    transaction xid8, source bytea, place bigint not null, primary key (transaction, source));
alter table kintsugi.running_strings enable row level security;

-- The string of the innermost `SQL statement "..."` of a context. Nothing in it is escaped, so it ends at the first
-- quotation mark that is outside all quotations and before another frame.
create or replace function kintsugi.quoted_string(context text, backslash_escapes boolean) returns text
language plpgsql immutable as $$
declare
    rest text := substr(context, length('SQL statement "') + 1);
    ending int := 0;
begin
    loop
        ending := regexp_instr(rest, '"($|\n(PL/\w+ (function|procedure|anonymous)|SQL (function|statement)) )', ending + 1);
        if ending = 0 then
            return null;
        elsif kintsugi.tokens(left(rest, ending - 1), backslash_escapes) is not null then
            return left(rest, ending - 1);
        end if;
    end loop;
end $$;

-- The statement of the command that has just run in some code, or NULL if that cannot be told. It must be called once
-- for each command whose context has a semicolon.
create or replace function kintsugi.statement_in(context text, tag text, backslash_escapes boolean) returns text
language plpgsql as $$
declare
    frame text[] := regexp_match(context, '^SQL function "([^\n]*)" statement ([0-9]+)');
    digest bytea := sha256(textsend(context));
    verb text := lower(split_part(tag, ' ', 1)) || ' ';
    reached bigint;
    command record;
begin
    if frame is not null then
        return (select min(statement) from pg_proc f join pg_language l on l.oid = prolang and lanname = 'sql',
                kintsugi.statements_of(prosrc, backslash_escapes)
            where proname = frame[1]::name and place = frame[2]::int and starts_with(opening, verb)
            having count(distinct statement) = 1);
    elsif not starts_with(context, 'SQL statement "') then
        return null;
    end if;
    delete from kintsugi.running_strings r where (r.transaction, r.source) = (pg_current_xact_id(), digest)
    returning place into reached;
    select *, count(*) over () > 1 as has_more into command
    from kintsugi.statements_of(kintsugi.quoted_string(context, backslash_escapes), backslash_escapes)
    where kintsugi.is_command(opening) and place > coalesce(reached, 0) order by place limit 1;
    if command.has_more then
        insert into kintsugi.running_strings values (pg_current_xact_id(), digest, command.place);
    end if;
    return case when starts_with(command.opening, verb) then command.statement end;
end $$;
