//! An error over HTTP: `{"error": {"code", "message", "detail", "hint", "context"}}`, where the code is a SQLSTATE.

use axum::Json;
use axum::body::to_bytes;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use kintsugi_conf::{Error, sqlstate};
use kintsugi_ingest::field::{CAUSE, COLUMN, LINE, UPLOAD};
use serde_json::{Map, Value, json};

const FIELDS: [(u8, &str); 8] = [
    (b'C', "code"),
    (b'M', "message"),
    (b'D', "detail"),
    (b'H', "hint"),
    (b'W', "context"),
    (CAUSE, "cause"),
    (UPLOAD, "upload"),
    (COLUMN, "column"),
];
const REJECTION_BYTES: usize = 4096;

pub struct Failure(pub StatusCode, pub Error);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match (error.code(), error.code().get(..2).unwrap_or_default()) {
            (_, "28") => StatusCode::UNAUTHORIZED,
            ("42501", _) => StatusCode::FORBIDDEN,
            ("42704" | "42P01" | "3F000", _) => StatusCode::NOT_FOUND,
            ("23505" | "42710" | "42P06" | "42P07", _) | (_, "55" | "40") => StatusCode::CONFLICT,
            ("08P01", _) | (_, "0A" | "21" | "22" | "23" | "2B" | "42" | "44" | "54" | "P0") => StatusCode::BAD_REQUEST,
            (_, "08" | "53" | "57") => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let Self(status, error) = self;
        let mut response = (status, Json(json!({ "error": describe(&error) }))).into_response();
        if status == StatusCode::UNAUTHORIZED {
            let challenge = HeaderValue::from_static("Basic realm=\"Kintsugi\", charset=\"UTF-8\"");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

pub fn describe(error: &Error) -> Map<String, Value> {
    let line = error.field(LINE).and_then(|line| line.parse::<u64>().ok()).map(|line| ("line".to_owned(), line.into()));
    FIELDS
        .iter()
        .filter_map(|(field, name)| Some(((*name).to_owned(), error.field(*field)?.into())))
        .chain(line)
        .collect()
}

/// The error that a node put in `body`.
pub fn read(body: &[u8]) -> Option<Error> {
    let body: Value = serde_json::from_slice(body).ok()?;
    let text = |name: &str| body["error"][name].as_str();
    let fields = FIELDS.iter().filter_map(|(field, name)| Some((*field, text(name)?.to_owned())));
    let fields = fields.chain(body["error"]["line"].as_u64().map(|line| (LINE, line.to_string())));
    Some(fields.fold(Error::new(text("code")?, text("message")?), |error, (field, text)| error.with(field, text)))
}

/// Gives the router's own refusals, such as of an unknown path or a malformed body, the same form.
pub async fn in_json(response: Response) -> Response {
    let is_json = response.headers().get(header::CONTENT_TYPE).is_some_and(|kind| kind == "application/json");
    if is_json || !response.status().is_client_error() {
        return response;
    }
    let (head, body) = response.into_parts();
    let text = to_bytes(body, REJECTION_BYTES).await.unwrap_or_default();
    let error = match head.status {
        StatusCode::NOT_FOUND => Error::new(sqlstate::UNDEFINED_OBJECT, "there is no such route"),
        StatusCode::METHOD_NOT_ALLOWED => Error::protocol("the route does not take this method"),
        _ => {
            Error::new(sqlstate::INVALID_PARAMETER_VALUE, "invalid request").with_detail(String::from_utf8_lossy(&text))
        }
    };
    let mut response = Failure(head.status, error).into_response();
    response.headers_mut().extend(head.headers.get(header::ALLOW).map(|methods| (header::ALLOW, methods.clone())));
    response
}
