"""psqlODBC, through pyodbc: catalog calls, its savepoint around each statement, its cursors, and paging."""

import pyodbc

PAGE = "select customer_id, id, kintsugi.continuation(?) as key from orders order by total limit 30"


def pages(db):
    key = None
    while page := db.execute(PAGE, key).fetchall():
        yield page
        if (key := page[-1].key) is None:
            return


def connect(options):
    return pyodbc.connect(f"Driver=PostgreSQL Unicode;Database=postgres;{options}")


def check(db, order):
    tables = db.cursor().tables(schema="public", tableType="TABLE")
    assert [row.table_name for row in tables] == ["customers", "events", "orders"]
    assert [row.column_name for row in db.cursor().columns("customers")] == ["id", "name"]
    assert [row.column_name for row in db.cursor().primaryKeys("orders")] == ["customer_id", "id"]

    cursor = db.cursor()
    cursor.executemany(
        "update orders set status = 'paid' where customer_id = ? and id = ?", [(c, order) for c in range(21)]
    )
    try:
        cursor.execute("insert into customers values (?, ?)", 1, "twin")
        raise AssertionError("a duplicate was accepted")
    except pyodbc.IntegrityError:
        db.commit()
    assert cursor.execute("delete from orders where total > ?", 5).rowcount == 100
    db.rollback()
    paid = cursor.execute(
        "select {fn ucase(name)}, count(*) from customers c join orders on customer_id = c.id "
        "where status = 'paid' group by name"
    ).fetchall()
    assert sorted(map(tuple, paid)) == sorted((f"CUSTOMER {c}", order) for c in range(1, 21))
    db.close()


db = connect("")
rows = [tuple(row)[:2] for page in pages(db) for row in page]
assert len(set(rows)) == len(rows) == 200
check(db, 1)
# This makes each SELECT a cursor WITH HOLD, which a page cannot be.
check(connect("UseDeclareFetch=1;Fetch=7"), 2)
