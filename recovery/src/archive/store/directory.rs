//! Pieces as the files `IMAGE/NUMBER` of a directory. Nobody reads an image before it is published, so a file needs no
//! temporary name.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
use kintsugi_conf::{Error, Result, sqlstate};

use super::Medium;
use crate::archive::blocking;
use crate::image::{ImageId, PieceId};

pub struct Directory(pub PathBuf);

impl Directory {
    async fn within<T: Send + 'static>(
        &self,
        image: ImageId,
        work: impl FnOnce(&PathBuf) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.0.join(image.to_string());
        let failed = |path: &PathBuf, error| Error::new(sqlstate::IO_ERROR, format!("{}: {error}", path.display()));
        blocking(move || work(&path).map_err(|error| failed(&path, error))).await
    }
}

#[async_trait]
impl Medium for Directory {
    async fn put(&self, piece: PieceId, stored: Bytes) -> Result<()> {
        let write = move |image: &PathBuf| {
            fs::create_dir_all(image)?;
            let mut file = File::create(image.join(piece.number.to_string()))?;
            file.write_all(&stored)?;
            file.sync_all()?;
            // The image's directory, and the two above it that may have got a new entry.
            image.ancestors().take(3).try_for_each(|directory| File::open(directory)?.sync_all())
        };
        self.within(piece.image, write).await
    }

    async fn get(&self, piece: PieceId) -> Result<Option<Bytes>> {
        let read = move |image: &PathBuf| unless_missing(fs::read(image.join(piece.number.to_string())));
        Ok(self.within(piece.image, read).await?.map(Bytes::from))
    }

    async fn delete(&self, image: ImageId) -> Result<()> {
        self.within(image, |image| unless_missing(fs::remove_dir_all(image)).map(drop)).await
    }
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}
