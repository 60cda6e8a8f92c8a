"""SQLAlchemy: reflection, the ORM's unit of work, eager loads, streaming and paging."""

from sqlalchemy import create_engine, exc, func, inspect, select
from sqlalchemy.ext.automap import automap_base
from sqlalchemy.orm import Session, joinedload, selectinload

engine = create_engine("postgresql+psycopg://")
assert sorted(inspect(engine).get_table_names()) == ["customers", "events", "orders"]
base = automap_base()
base.prepare(autoload_with=engine)
Customer, Event, Order = base.classes.customers, base.classes.events, base.classes.orders
assert Order.status.type.enums == ["new", "paid"]


def pages(session):
    key = None
    while page := session.execute(select(Order, func.kintsugi.continuation(key)).order_by(Order.total).limit(30)).all():
        yield [order for order, _ in page]
        if (key := page[-1][1]) is None:
            return


with Session(engine) as session:
    orders = [order for page in pages(session) for order in page]
    assert len(set(orders)) == len(orders) == 200
    assert [order.total for order in orders] == sorted(order.total for order in orders)

with Session(engine) as session, session.begin():
    events = [Event(body=str(number)) for number in range(25)]
    session.add_all(events)
    session.add_all(Customer(id=n, name="new", orders_collection=[Order(id=1, total=n)]) for n in range(21, 31))
    session.flush()
    # One INSERT makes them all, and its RETURNING rows must find their objects.
    stored = dict(session.execute(select(Event.id, Event.body)).all())
    assert stored == {event.id: event.body for event in events}
    try:
        with session.begin_nested():
            session.add(Order(customer_id=999, id=1, total=0))
        raise AssertionError("an orphan was accepted")
    except exc.IntegrityError:
        pass
    for order in session.scalars(select(Order).where(Order.total > 9).with_for_update()):
        order.status = "paid"

with Session(engine) as session:
    assert session.scalar(select(func.count()).where(Order.status == "paid")) == 30
    for load in (joinedload, selectinload):
        query = select(Customer).options(load(Customer.orders_collection)).order_by(Customer.id).limit(4).offset(18)
        assert [len(found.orders_collection) for found in session.scalars(query).unique()] == [10, 10, 1, 1]
        session.expunge_all()
    spent = func.sum(Order.total)
    top = select(Customer.name, spent).join(Order).group_by(Customer.name).order_by(spent.desc()).limit(1)
    assert session.execute(top).one() == ("new", 255)
    assert sum(1 for _ in session.scalars(select(Order).execution_options(yield_per=16))) == 210
