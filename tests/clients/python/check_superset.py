"""Apache Superset lists the tables, and draws a grouped chart over a sharded join in headless Chromium."""

import itertools
import json
import os
import secrets
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from flask import redirect
from flask_login import login_user
from PIL import Image
from werkzeug.serving import make_server

SETTINGS = f"""
SECRET_KEY = {secrets.token_hex()!r}
WTF_CSRF_ENABLED = False
LOG_LEVEL = "ERROR"
TALISMAN_ENABLED = False
"""
CHROMIUM = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync
--disable-component-update --window-size=1200,700 --virtual-time-budget=30000"""
JOIN = "select name, status, total, placed from customers c join orders o on o.customer_id = c.id"


def check(client):
    def call(path, body=None):
        answer = client.open(f"/api/v1/{path}", method="POST" if body else "GET", json=body)
        assert answer.status_code < 300, f"{path}: {answer.text}"
        return answer.json

    token = call("security/login", {"username": "admin", "password": "admin", "provider": "db"})["access_token"]
    client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {token}"
    url = "postgresql+psycopg2://{PGUSER}@{PGHOST}:{PGPORT}/{PGDATABASE}".format(**os.environ)
    database = call("database/", {"database_name": "shop", "sqlalchemy_uri": url})["id"]
    tables = call(f"database/{database}/tables/?q=(schema_name:public)")["result"]
    assert sorted(table["value"] for table in tables) == ["customers", "events", "orders"]

    dataset = call("dataset/", {"database": database, "schema": "public", "table_name": "sales", "sql": JOIN})["id"]
    spent = {"expressionType": "SIMPLE", "aggregate": "SUM", "column": {"column_name": "total"}, "label": "spent"}
    bars = {"columns": ["name"], "metrics": [spent], "orderby": [[spent, False]], "row_limit": 100}
    year = {"columnType": "BASE_AXIS", "sqlExpression": "placed", "label": "year", "timeGrain": "P1Y"}
    lines = {"columns": [year, "name"], "metrics": [spent], "series_columns": ["name"], "series_limit": 5}
    charts = call("chart/data", {"datasource": {"id": dataset, "type": "table"}, "queries": [bars, lines]})["result"]
    assert {bar["name"]: bar["spent"] for bar in charts[0]["data"]} == {f"customer {c}": 55 for c in range(1, 21)}
    assert [point["spent"] for point in charts[1]["data"]] == [55] * 5

    form = {"viz_type": "echarts_timeseries_bar", "x_axis": "name", "metrics": [spent], "show_legend": False}
    chart = {"slice_name": "Spent", "datasource_id": dataset, "datasource_type": "table", "params": json.dumps(form)}
    return call("chart/", chart | {"viz_type": form["viz_type"]})["id"]


def enter(chart):
    """Chromium takes its picture of one address, so that address logs it in."""
    login_user(app.extensions["appbuilder"].sm.find_user("admin"))
    return redirect(f"/explore/?slice_id={chart}&standalone=1")


def draw(app, chart, picture):
    server = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    flags = [*CHROMIUM.split(), "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += [f"--user-data-dir={picture.parent / 'profile'}", f"--screenshot={picture}"]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    page = f"http://127.0.0.1:{server.port}/enter/{chart}"
    subprocess.run(["chromium", *flags, page], check=True, timeout=300)
    server.shutdown()


def count_bars(picture):
    image = Image.open(picture).convert("RGB")
    across = (image.getpixel((x, image.height // 2)) for x in range(image.width))
    return sum(is_coloured for is_coloured, _ in itertools.groupby(max(dot) - min(dot) > 60 for dot in across))


with tempfile.TemporaryDirectory() as home:
    settings = Path(home, "settings.py")
    settings.write_text(SETTINGS)
    os.environ.update(SUPERSET_HOME=home, SUPERSET_CONFIG_PATH=str(settings), SCARF_ANALYTICS="false")
    admin = "fab create-admin --username admin --password admin --firstname a --lastname a --email a@example.com"
    for command in ("db upgrade", admin, "init"):
        subprocess.run([Path(sys.executable).with_name("superset"), *command.split()], check=True)

    from superset.app import create_app

    app = create_app()
    app.add_url_rule("/enter/<int:chart>", view_func=enter)
    picture = Path(home, "chart.png")
    draw(app, check(app.test_client()), picture)
    if kept := os.environ.get("KINTSUGI_PICTURE"):
        Path(kept).write_bytes(picture.read_bytes())
    assert count_bars(picture) == 20
