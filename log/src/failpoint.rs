//! Named crash windows, so that a test can stop the node at an exact step.
//!
//! They are inert unless `KINTSUGI_FAILPOINTS` names a directory. Then a step whose name is a file there creates
//! `NAME.reached`, and waits until `NAME` is removed.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(10);

static DIRECTORY: LazyLock<Option<PathBuf>> = LazyLock::new(|| std::env::var_os("KINTSUGI_FAILPOINTS").map(Into::into));

pub async fn reach(name: &str) {
    let Some(directory) = &*DIRECTORY else { return };
    let armed = directory.join(name);
    if !armed.exists() {
        return;
    }
    if let Err(error) = std::fs::write(directory.join(format!("{name}.reached")), "") {
        tracing::warn!(name, %error, "cannot report a failpoint");
    }
    while armed.exists() {
        tokio::time::sleep(POLL).await;
    }
}
