//! Stops the node at a named point, so that a test waits for a crash window instead of sleeping.

use std::fs;
use std::path::{Path, PathBuf};

use crate::until;

/// While this lives, whatever reaches the point waits there.
pub struct Failpoint(PathBuf);

impl Failpoint {
    pub(crate) fn set(directory: &Path, name: &str) -> Self {
        let point = Self(directory.join(name));
        let _ = fs::remove_file(point.witness());
        fs::write(&point.0, "").expect("a failpoint's file");
        point
    }

    pub fn is_reached(&self) -> bool {
        self.witness().exists()
    }

    pub async fn reached(&self) {
        until(&format!("failpoint {}", self.0.display()), || self.is_reached()).await;
    }

    pub fn release(self) {}

    fn witness(&self) -> PathBuf {
        self.0.with_extension("reached")
    }
}

impl Drop for Failpoint {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
