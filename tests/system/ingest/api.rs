//! A client of `/v1/` that holds every answer against the OpenAPI document.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use kintsugi_tests::Cluster;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub static DOCUMENT: LazyLock<Value> =
    LazyLock::new(|| serde_json::from_str(include_str!("../../../ingest/openapi.json")).unwrap());

pub struct Api<'a> {
    cluster: &'a Cluster,
    login: Option<&'a str>,
    /// The operations that have succeeded.
    pub used: Mutex<BTreeSet<String>>,
}

impl<'a> Api<'a> {
    pub fn of(cluster: &'a Cluster) -> Self {
        Self { cluster, login: None, used: Mutex::default() }
    }

    /// `login` is a whole header.
    pub fn with_login(cluster: &'a Cluster, login: &'a str) -> Self {
        Self { login: Some(login), ..Self::of(cluster) }
    }

    /// `request` is a method and a path below `/v1/`.
    pub async fn call(&self, request: &str, body: impl ToString) -> (u16, Value) {
        let (method, path) = request.split_once(' ').unwrap();
        let path = format!("/v1/{path}");
        let kind = if method == "PUT" { "Content-Type: text/csv" } else { "Content-Type: application/json" };
        let headers = Vec::from_iter(self.login.into_iter().chain([kind]));
        let (status, text) = self.cluster.http(method, &path, &headers, body.to_string()).await;
        let answer: Value = if text.is_empty() { Value::Null } else { serde_json::from_str(&text).expect(&text) };

        let segments = Vec::from_iter(path.split('?').next().unwrap().split('/'));
        let fits = |template: &str| {
            template.split('/').count() == segments.len()
                && template.split('/').zip(&segments).all(|(wanted, found)| wanted.starts_with('{') || wanted == *found)
        };
        let (_, item) = DOCUMENT["paths"].as_object().unwrap().iter().find(|(template, _)| fits(template)).unwrap();
        let operation = &item[method.to_lowercase()];
        let is_expected = status < 400 || status == 409;
        let response =
            resolve(&operation["responses"][if is_expected { status.to_string() } else { "default".into() }]);
        assert!(response.is_object(), "{request}: {status} is not documented: {text}");
        if status != 204 {
            check(&response["content"]["application/json"]["schema"], &answer, request);
        }
        if status < 400 {
            self.used.lock().insert(operation["operationId"].as_str().unwrap().to_owned());
            if let Some(schema) = operation["requestBody"]["content"]["application/json"].get("schema") {
                check(schema, &serde_json::from_str(&body.to_string()).unwrap(), request);
            }
        }
        (status, answer)
    }

    pub async fn ok(&self, request: &str, body: impl ToString) -> Value {
        let (status, answer) = self.call(request, body).await;
        assert!(status < 300, "{request}: {status} {answer}");
        answer
    }

    /// The status, the cause or else the SQLSTATE, and the upload, line and column if it has them.
    pub async fn refusal(&self, request: &str, body: impl ToString) -> String {
        let (status, answer) = self.call(request, body).await;
        let error = &answer["error"];
        let parts = [error.get("cause").unwrap_or(&error["code"]), &error["upload"], &error["line"], &error["column"]];
        let parts = parts.into_iter().filter(|part| !part.is_null()).map(|part| part.to_string().replace('"', ""));
        format!("{status} {}", Vec::from_iter(parts).join(" "))
    }

    /// Returns the super-transaction's path.
    pub async fn begin(&self, body: Value) -> String {
        format!("transactions/{}", self.ok("POST transactions", body).await["id"].as_str().unwrap())
    }

    /// A dataset with one sharded table, `t (k, v)`.
    pub async fn register(&self, name: &str) {
        self.ok("POST datasets", json!({"name": name})).await;
        let columns = json!([{"name": "k", "type": "bigint"}, {"name": "v", "type": "varchar(20)", "not_null": true}]);
        let table = json!({"name": "t", "placement": "sharded", "key": "k", "columns": columns, "primary_key": ["k"],
            "indexes": [{"columns": ["v", "k"]}]});
        self.ok(&format!("POST datasets/{name}/tables"), table).await;
    }

    /// Sends all of a request but the last byte of its body.
    pub async fn start(&self, request: &str, body: &str) -> Pending {
        let (method, path) = request.split_once(' ').unwrap();
        let head = format!("{method} /v1/{path} HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n");
        let whole = format!("{head}Content-Length: {}\r\n\r\n{body}", body.len()).into_bytes();
        let mut stream = TcpStream::connect(("127.0.0.1", self.cluster.http_port())).await.unwrap();
        stream.write_all(&whole[..whole.len() - 1]).await.unwrap();
        Pending(stream, whole[whole.len() - 1])
    }

    /// Waits until the node is reading an upload of this super-transaction.
    pub async fn receiving(&self, transaction: &str) {
        let has_bytes = async || self.ok(&format!("GET {transaction}"), "").await["receiving_bytes"] != 0;
        kintsugi_tests::eventually("an upload", async || has_bytes().await.then_some(()).ok_or("none")).await;
    }
}

pub struct Pending(TcpStream, u8);

impl Pending {
    pub async fn finish(&mut self) {
        self.0.write_all(&[self.1]).await.unwrap();
    }

    pub async fn answer(mut self) -> String {
        self.finish().await;
        let mut answer = String::new();
        self.0.read_to_string(&mut answer).await.unwrap();
        answer
    }
}

fn resolve(value: &Value) -> &Value {
    value["$ref"].as_str().map_or(value, |target| DOCUMENT.pointer(&target[1..]).expect(target))
}

/// Unlike JSON Schema, it allows no property that is not described.
fn check(schema: &Value, value: &Value, place: &str) {
    let schema = resolve(schema);
    let kind = match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    };
    assert!(schema["type"].to_string().contains(kind), "{place}: {value} is not {schema}");
    assert!(schema["enum"].as_array().is_none_or(|allowed| allowed.contains(value)), "{place}: {value}");
    value.as_array().into_iter().flatten().for_each(|item| check(&schema["items"], item, place));
    for name in schema["required"].as_array().into_iter().flatten() {
        assert!(value.get(name.as_str().unwrap()).is_some(), "{place}: no {name} in {value}");
    }
    for (name, property) in value.as_object().filter(|_| schema.get("properties").is_some()).into_iter().flatten() {
        if schema["properties"].get(name).is_some() || schema["additionalProperties"] != true {
            check(&schema["properties"][name], property, &format!("{place}.{name}"));
        }
    }
}
