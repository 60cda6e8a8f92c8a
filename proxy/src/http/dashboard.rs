//! The dashboard's files, from `proxy/dashboard/`. They are built into the binary, and hold no data: the page asks
//! `/v1/` for that.

use axum::Router;
use axum::http::header;
use axum::routing::get;

const SCRIPT: &str = "text/javascript; charset=utf-8";

const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("../../dashboard/index.html")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("../../dashboard/style.css")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("../../dashboard/icon.svg")),
    ("/dashboard/main.js", SCRIPT, include_str!("../../dashboard/main.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("../../dashboard/dom.js")),
    ("/dashboard/charts.js", SCRIPT, include_str!("../../dashboard/charts.js")),
    ("/dashboard/partitions.js", SCRIPT, include_str!("../../dashboard/partitions.js")),
    ("/dashboard/history.js", SCRIPT, include_str!("../../dashboard/history.js")),
    ("/dashboard/tables.js", SCRIPT, include_str!("../../dashboard/tables.js")),
];

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |routes, (path, kind, text)| {
        routes.route(path, get(async move || ([(header::CONTENT_TYPE, kind)], text)))
    })
}
