"""psycopg 3: parameters, pipelines, savepoints, COPY, server-side cursors and paging."""

from decimal import Decimal

import psycopg
from psycopg.types.json import Jsonb

PAGE = "select customer_id, id, total, kintsugi.continuation(%s) from orders order by total desc limit 30"


def pages(db):
    key = None
    while page := db.execute(PAGE, (key,)).fetchall():
        yield page
        if (key := page[-1][-1]) is None:
            return


with psycopg.connect(autocommit=True) as db:
    rows = [row for page in pages(db) for row in page]
    assert len({row[:2] for row in rows}) == len(rows) == 200
    assert [row[2] for row in rows] == sorted((row[2] for row in rows), reverse=True)

    # After five runs psycopg prepares the statement. Small integers go as int2.
    for binary in (False, True):
        for customer in range(1, 21):
            sql = (
                "select name, sum(total) from customers c join orders on customer_id = c.id where c.id = %s group by 1"
            )
            assert db.execute(sql, (customer,), binary=binary).fetchall() == [(f"customer {customer}", 55)]

    with db.transaction():
        insert = "insert into orders (customer_id, id, total, status, note) values (%s, 11, %s, %s, %s)"
        db.cursor().executemany(insert, [(c, Decimal("1.50"), "paid", Jsonb({"n": c})) for c in range(1, 21)])
        try:
            with db.transaction():
                db.execute("delete from orders")
                db.execute("insert into customers values (%s, 'twin')", (7,))
            raise AssertionError("a duplicate was accepted")
        except psycopg.errors.UniqueViolation as error:
            assert error.diag.constraint_name == "customers_pkey"
    totals = db.execute("select status, count(*), sum(total) from orders group by 1 order by 1").fetchall()
    assert totals == [("new", 200, 1100), ("paid", 20, 30)]
    notes = db.execute("select note from orders where customer_id = any(%s) and id = 11 order by 1", ([3, 4, 5],))
    assert notes.fetchall() == [({"n": 3},), ({"n": 4},), ({"n": 5},)]

    with db.pipeline():
        cursors = [db.execute("insert into events (body) values (%s) returning id", (str(n),)) for n in range(10)]
    assert len({cursor.fetchone()[0] for cursor in cursors}) == 10

    with db.cursor().copy("copy customers from stdin (format binary)") as sink:
        sink.set_types(["int8", "text"])
        for customer in range(21, 121):
            sink.write_row((customer, "金\t継ぎ"))
    with db.cursor().copy("copy customers to stdout") as source:
        assert sum(name == "金\t継ぎ" for _, name in source.rows()) == 100

    with db.transaction(), db.cursor("named") as cursor:
        cursor.itersize = 7
        cursor.execute("select id from customers where id > %s order by id", (10,))
        assert [row[0] for row in cursor] == list(range(11, 121))
