//! `kintsugi load`: the loader of the ingest crate, over the commands' HTTP client.

use async_trait::async_trait;
use bytes::Bytes;
use futures::stream::BoxStream;
use kintsugi_conf::Result;
use kintsugi_ingest::load::{self, Remote};
use reqwest::{Body, Method};
use serde_json::Value;

use crate::http::client::{self, Client};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    remote: client::Options,
    #[command(flatten)]
    load: load::Options,
}

pub async fn run(options: Options) -> Result<()> {
    load::run(&options.remote.client()?, options.load).await
}

#[async_trait]
impl Remote for Client {
    async fn get(&self, path: &str) -> Result<Value> {
        self.json(Method::GET, path, None).await
    }

    async fn post(&self, path: &str, body: Option<Value>) -> Result<Value> {
        self.json(Method::POST, path, body.as_ref()).await
    }

    async fn put(&self, path: &str, rows: BoxStream<'static, Result<Bytes>>) -> Result<Value> {
        self.send(Method::PUT, path, "text/tab-separated-values", Body::wrap_stream(rows)).await
    }

    fn escape(&self, text: &str) -> String {
        client::segment(text)
    }
}
