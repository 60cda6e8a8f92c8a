//! The routes of bulk ingest. Each hands its call to the ingest crate, whose `openapi.json` describes them.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, BodyDataStream};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, delete, get, post, put};
use axum::{Json, Router};
use futures::{StreamExt, TryStreamExt};
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_ingest::service::{Begin, Definition, Format, Host, Ingest, TransactionId, Upload};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::net::UnixStream;

use super::{Caller, Failure, Web};

/// A client that is still sending may lose the answer if the connection closes on it.
const LINGER: Duration = Duration::from_secs(30);

type Service = State<Arc<Ingest>>;
type Answer = Result<axum::response::Response, Failure>;

struct Node(Arc<Web>);

impl Host for Node {
    fn connect(&self) -> Result<UnixStream> {
        self.0.open_session()
    }

    fn login(&self) -> Result<(String, String)> {
        let endpoint = self.0.node().endpoint()?;
        Ok((endpoint.user().to_owned(), endpoint.database().to_owned()))
    }

    fn has_schema(&self, name: &str) -> bool {
        self.0.node().schema().planner.catalog().tables().any(|table| table.schema == name)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Registration {
    name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Key {
    key: Option<String>,
}

pub fn routes(web: &Arc<Web>) -> Router<Arc<Web>> {
    let router = table().into_iter().fold(Router::new(), |router, (path, methods)| router.route(path, methods));
    router.with_state(Ingest::start(Node(web.clone())))
}

fn table() -> [(&'static str, MethodRouter<Arc<Ingest>>); 15] {
    [
        ("/v1/openapi.json", get(async || ([(header::CONTENT_TYPE, "application/json")], kintsugi_ingest::OPENAPI))),
        ("/v1/datasets", get(datasets).post(register)),
        ("/v1/datasets/{dataset}", get(dataset).delete(delete_dataset)),
        ("/v1/datasets/{dataset}/tables", post(add_table)),
        ("/v1/datasets/{dataset}/tables/{table}", delete(delete_table)),
        ("/v1/datasets/{dataset}/publish", post(publish)),
        ("/v1/transactions", get(transactions).post(begin)),
        ("/v1/transactions/{transaction}", get(transaction)),
        ("/v1/transactions/{transaction}/uploads/{upload}", put(upload)),
        ("/v1/transactions/{transaction}/commit", post(commit)),
        ("/v1/transactions/{transaction}/abort", post(abort)),
        ("/v1/tables/{table}", get(describe)),
        ("/v1/tables/{table}/placement", get(placement)),
        ("/v1/partitions", get(partitions)),
        ("/v1/partitions/{partition}", get(partition)),
    ]
}

async fn datasets(ingest: Service, caller: Caller) -> Answer {
    ok(json!({"datasets": ingest.datasets(&caller.role).await?}))
}

async fn register(ingest: Service, caller: Caller, Json(dataset): Json<Registration>) -> Answer {
    created(ingest.register(&caller.role, &dataset.name).await?)
}

async fn dataset(ingest: Service, caller: Caller, Path(name): Path<String>) -> Answer {
    ok(ingest.dataset(&caller.role, &name).await?)
}

async fn delete_dataset(ingest: Service, caller: Caller, Path(name): Path<String>) -> Answer {
    ingest.delete_dataset(&caller.role, &name).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn add_table(ingest: Service, caller: Caller, Path(name): Path<String>, table: Json<Definition>) -> Answer {
    created(ingest.add_table(&caller.role, &name, table.0).await?)
}

async fn delete_table(ingest: Service, caller: Caller, Path((name, table)): Path<(String, String)>) -> Answer {
    ingest.delete_table(&caller.role, &name, &table).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

async fn publish(ingest: Service, caller: Caller, Path(name): Path<String>) -> Answer {
    ok(to_the_end(async move { ingest.publish(&caller.role, &name).await }).await?)
}

async fn transactions(ingest: Service, caller: Caller) -> Answer {
    ok(json!({"transactions": ingest.transactions(&caller.role).await?}))
}

async fn begin(ingest: Service, caller: Caller, Json(begin): Json<Begin>) -> Answer {
    created(ingest.begin(&caller.role, &begin).await?)
}

async fn transaction(ingest: Service, caller: Caller, Path(id): Path<TransactionId>) -> Answer {
    ok(ingest.transaction(&caller.role, id).await?)
}

async fn upload(
    ingest: Service,
    caller: Caller,
    Path((id, name)): Path<(TransactionId, String)>,
    Query(mut upload): Query<Upload>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    if headers.get(header::CONTENT_ENCODING).is_some_and(|encoding| encoding != "identity") {
        let error = Error::unsupported("an upload cannot be compressed", "Unpack it, or use kintsugi load.");
        return Err(Failure(StatusCode::UNSUPPORTED_MEDIA_TYPE, error));
    }
    let kind = headers.get(header::CONTENT_TYPE).map_or(&[][..], |kind| kind.as_bytes());
    upload.format.get_or_insert(if kind.starts_with(b"text/tab-separated-values") { Format::Tsv } else { Format::Csv });
    let mut body = body.into_data_stream();
    let broken = |error| Error::new(sqlstate::CONNECTION_FAILURE, format!("the upload broke off: {error}"));
    let receipt = ingest.upload(&caller.role, id, &name, upload, body.by_ref().map_err(broken).boxed()).await;
    ok(receipt.inspect_err(|_| linger(body))?)
}

fn linger(body: BodyDataStream) {
    tokio::spawn(tokio::time::timeout(LINGER, body.try_for_each(async |_| Ok(()))));
}

async fn commit(ingest: Service, caller: Caller, Path(id): Path<TransactionId>) -> Answer {
    ok(to_the_end(async move { ingest.commit(&caller.role, id).await }).await?)
}

async fn abort(ingest: Service, caller: Caller, Path(id): Path<TransactionId>) -> Answer {
    ok(ingest.abort(&caller.role, id).await?)
}

async fn describe(ingest: Service, caller: Caller, Path(table): Path<String>) -> Answer {
    ok(ingest.table(&caller.role, &table).await?)
}

async fn placement(ingest: Service, caller: Caller, Path(table): Path<String>, Query(key): Query<Key>) -> Answer {
    ok(ingest.placement(&caller.role, &table, key.key.as_deref()).await?)
}

async fn partitions(ingest: Service, caller: Caller) -> Answer {
    ok(json!({"partitions": ingest.partitions(&caller.role).await?}))
}

async fn partition(ingest: Service, caller: Caller, Path(id): Path<u16>) -> Answer {
    ok(ingest.partition(&caller.role, id).await?)
}

/// A long call goes on if its client stops waiting.
async fn to_the_end<T: Send + 'static>(call: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    tokio::spawn(call).await.map_err(|error| Error::internal(error.to_string()))?
}

fn ok(body: impl Serialize) -> Answer {
    Ok(Json(body).into_response())
}

fn created(body: impl Serialize) -> Answer {
    Ok((StatusCode::CREATED, Json(body)).into_response())
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    /// The whole-system test `ingest::` checks the methods and the answers.
    #[test]
    fn the_document_has_every_path_and_no_other() {
        let document: Value = serde_json::from_str(kintsugi_ingest::OPENAPI).unwrap();
        let mut documented: Vec<&str> = document["paths"].as_object().unwrap().keys().map(String::as_str).collect();
        let mut routed = Vec::from(super::table().map(|(path, _)| path));
        routed.push("/v1/status");
        documented.sort();
        routed.sort();
        assert_eq!(documented, routed);
    }
}
