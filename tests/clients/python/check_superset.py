"""Apache Superset, through the API that its pages call: it lists the tables and charts a sharded join."""

import os
import secrets
import subprocess
import sys
import tempfile
from pathlib import Path

SETTINGS = f"""
SECRET_KEY = {secrets.token_hex()!r}
WTF_CSRF_ENABLED = False
LOG_LEVEL = "ERROR"
"""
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


with tempfile.TemporaryDirectory() as home:
    settings = Path(home, "settings.py")
    settings.write_text(SETTINGS)
    os.environ.update(SUPERSET_HOME=home, SUPERSET_CONFIG_PATH=str(settings))
    admin = "fab create-admin --username admin --password admin --firstname a --lastname a --email a@example.com"
    for command in ("db upgrade", admin, "init"):
        subprocess.run([Path(sys.executable).with_name("superset"), *command.split()], check=True)

    from superset.app import create_app

    check(create_app().test_client())
