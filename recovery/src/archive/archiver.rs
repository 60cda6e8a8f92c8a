//! Takes an image of a shard: reads a snapshot into pieces, stores them in the background, and publishes them.

use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use kintsugi_conf::{Error, Result, sqlstate};
use kintsugi_log::history::{Frontier, Position};
use kintsugi_log::{clock, failpoint};
use kintsugi_shards::{Commits, Shard, Traffic, control};
use tokio::task::JoinSet;
use tokio_postgres::Client;
use tokio_postgres::types::Type;
use uuid::Uuid;

use super::catalog::{Catalog, Change};
use super::store::Store;
use super::{Archive, blocking, crashed};
use crate::image::{Image, ImageId, Manifest, PieceId, Pieces, Size, Table, View};
use crate::schema::Script;
use crate::snapshot::{self, Manner, Sink, Snapshot, Source, ask, one, read_error, spoilt};

/// A piece ends with the row that brings it to this size.
const PIECE_BYTES: usize = 4 << 20;
const UPLOADS_AT_ONCE: usize = 3;

/// Also drops, in the same edit, what the new image makes needless. `traffic` says which other shards there are.
/// It may be dropped.
pub async fn take_image(archive: &Arc<Archive>, source: &Source, traffic: &Traffic) -> Result<Image> {
    let began = Instant::now();
    let image = snapshot::persistently(|manner| Box::pin(attempt(archive, source, traffic, manner))).await;
    let image = image.inspect_err(|_| metrics::counter!("kintsugi_image_failures_total").increment(1))?;
    metrics::counter!("kintsugi_images_total").increment(1);
    metrics::counter!("kintsugi_image_bytes_total").increment(image.size.stored_bytes);
    metrics::histogram!("kintsugi_image_seconds").record(began.elapsed());
    Ok(image)
}

async fn attempt(archive: &Arc<Archive>, source: &Source, traffic: &Traffic, manner: Manner) -> Result<Image> {
    let shard = &source.shard;
    let (id, location) = (ImageId(Uuid::new_v4()), archive.stores.location());
    let store = archive.stores.at(&location)?;
    let pin = archive.pin(shard.id, "archive", Some(id), |catalog| catalog.newest(shard.id)).await?;
    let resume = pin.image.as_ref().map_or(Position::default(), |image| image.resume);
    let stillness = if manner == Manner::Insisting { Some(hold_alterations(shard).await?) } else { None };
    let (snapshot, bearing) = snapshot::take(source, resume, manner).await?;
    failpoint::reach("archive-snapshot-taken").await;

    let mut upload = Upload::new(store.clone(), id);
    let locate = async {
        let place = bearing.locate().await?;
        let frontier = Frontier::read(&archive.log, &traffic.topology()).await?;
        Ok((place, frontier, clock::unix_millis()))
    };
    let dump = snapshot.politely(shard, async {
        let schema = dump_schema(&snapshot, shard, &mut upload).await?;
        drop(stillness);
        Ok(Manifest { schema, ..dump_rows(&snapshot, shard, &mut upload).await? })
    });
    let ((place, frontier, taken_millis), manifest) = futures::try_join!(locate, dump)?;
    drop(snapshot);
    let size = upload.finish(&Manifest { frontier, ..manifest }).await?;
    failpoint::reach("archive-uploaded").await;

    let (applied, ahead, resume, position) = (place.applied, place.ahead, place.resume, place.position);
    let (shard_id, version) = (shard.id, Image::VERSION);
    let image = Image { id, shard: shard_id, location, applied, ahead, resume, position, taken_millis, size, version };
    let policy = archive.policy();
    let publish = |catalog: &Catalog| {
        let mut edit = vec![Change::Publish(image.clone()), Change::Release(pin.id)];
        match catalog.entries.get(&id) {
            Some(entry) if entry.published.is_some() => return Ok(Vec::new()),
            Some(_) if catalog.holds.contains_key(&pin.id) => {
                edit.extend(policy.drops(&catalog.after(&edit), shard.id))
            }
            _ => {
                return Err(Error::new(
                    sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE,
                    "the image was taken for abandoned",
                ));
            }
        }
        Ok(edit)
    };
    let published = archive.journal.edit(publish).await;
    if published.as_ref().is_err_and(|error| error.code() == sqlstate::OBJECT_NOT_IN_PREREQUISITE_STATE) {
        // The collector may have deleted the draft before its last pieces were written.
        store.delete(id).await?;
    }
    published?;
    failpoint::reach("archive-published").await;
    Ok(image)
}

async fn dump_rows(snapshot: &Snapshot, shard: &Shard, upload: &mut Upload) -> Result<Manifest> {
    let mut manifest = Manifest::default();
    for relation in snapshot.relations().await? {
        let before = upload.size;
        snapshot.read(Some(shard), &relation, relation.format, upload).await?;
        let pieces = before.pieces..upload.size.pieces;
        if let Some(is_populated) = relation.is_populated {
            manifest.views.push(View { name: relation.quoted(), is_populated, pieces });
            upload.size.rows = before.rows;
        } else {
            let (rows, bytes) = (upload.size.rows - before.rows, upload.size.bytes - before.bytes);
            let (schema, name, columns) = (relation.schema, relation.name, relation.columns);
            manifest.tables.push(Table { schema, name, columns, format: relation.format, rows, bytes, pieces });
        }
    }
    snapshot.check_types(shard).await.map(|()| manifest)
}

/// Keeps changes of existing objects waiting for as long as the connection lasts.
async fn hold_alterations(shard: &Shard) -> Result<Client> {
    let client = control::connect(&shard.endpoint(), Commits::Local).await?;
    let hold = "begin; set local lock_timeout = '500ms'; lock kintsugi.alterations in share mode";
    client.batch_execute(hold).await.map_err(read_error).map(|()| client)
}

async fn dump_schema(snapshot: &Snapshot, shard: &Shard, upload: &mut Upload) -> Result<Pieces> {
    let script = Script::read(&snapshot.client, &shard.endpoint()).await;
    let seen: String = one(&snapshot.client, "select pg_current_snapshot()::text", &[]).await?.get(0);
    let sql = "select exists (select from kintsugi.alterations where transaction >= pg_snapshot_xmin($1::pg_snapshot)
        and not pg_visible_in_snapshot(transaction, $1::pg_snapshot))";
    if ask(shard, sql, &[(&seen, Type::TEXT)]).await?.get(0) {
        return Err(spoilt("the schema has changed"));
    }
    let is_locked = |error: &Error| error.code() == sqlstate::LOCK_NOT_AVAILABLE;
    let before = upload.size;
    for batch in script.map_err(|error| if is_locked(&error) { spoilt(error.message()) } else { error })?.batches {
        if upload.push(format!("{batch}\n").as_bytes()) {
            upload.flush().await?;
        }
    }
    upload.size.rows = before.rows;
    upload.flush().await.map(|()| before.pieces..upload.size.pieces)
}

/// Compresses and stores a few pieces while the next is filled.
struct Upload {
    store: Store,
    image: ImageId,
    piece: Vec<u8>,
    size: Size,
    /// Each gives the size that it stored.
    running: JoinSet<Result<u64>>,
}

impl Upload {
    fn new(store: Store, image: ImageId) -> Self {
        Self { store, image, piece: Vec::new(), size: Size::default(), running: JoinSet::new() }
    }

    async fn finish(mut self, manifest: &Manifest) -> Result<Size> {
        self.piece = serde_json::to_vec(manifest).expect("plain data serializes");
        self.flush().await?;
        self.wait_until_fewer_than(1).await.map(|()| self.size)
    }

    async fn wait_until_fewer_than(&mut self, uploads: usize) -> Result<()> {
        while self.running.len() >= uploads
            && let Some(stored) = self.running.join_next().await
        {
            self.size.stored_bytes += stored.map_err(crashed)??;
        }
        Ok(())
    }
}

#[async_trait]
impl Sink for Upload {
    fn push(&mut self, bytes: &[u8]) -> bool {
        self.piece.extend_from_slice(bytes);
        self.size.rows += 1;
        self.piece.len() >= PIECE_BYTES
    }

    async fn flush(&mut self) -> Result<()> {
        if self.piece.is_empty() {
            return Ok(());
        }
        failpoint::reach("archive-before-piece").await;
        self.wait_until_fewer_than(UPLOADS_AT_ONCE).await?;
        let (store, content) = (self.store.clone(), std::mem::take(&mut self.piece));
        let piece = PieceId { image: self.image, number: self.size.pieces };
        (self.size.pieces, self.size.bytes) = (self.size.pieces + 1, self.size.bytes + content.len() as u64);
        self.running.spawn(async move {
            let stored = blocking(move || Ok(piece.pack(&content))).await?;
            store.put(piece, stored.clone()).await.map(|()| stored.len() as u64)
        });
        Ok(())
    }
}
