//! Entries as files: when a value is sent, and who loses a race.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use sectorfs_mdata::{Action, Error, MAX_SIZE, ObjectId, User};
use sectorfs_renter::{EntryFileError, EntryFiles, EntryWriter, ObjectError, Objects};

use crate::deadline::Deadline;
use crate::read;
use crate::world::{Site, Weather, objects};

/// Too long to be sent early.
const LARGE: &[u8] = &[b'x'; 5000];

/// An object whose key `k` is "old", its owner's files, and a second process of the owner.
struct Scene {
    site: Arc<Site>,
    id: ObjectId,
    files: EntryFiles,
    elsewhere: Objects,
    _deadline: Deadline,
}

impl Scene {
    async fn new() -> Self {
        let _deadline = Deadline::start();
        let site = Site::new(1);
        let elsewhere = objects(1, &[&site], &[]);
        let id = elsewhere.create(0).await.unwrap();
        elsewhere.set(id, "k".into(), "old".into()).await.unwrap();
        let files = EntryFiles::new(objects(1, &[&site], &[]), Duration::ZERO);
        Self {
            site,
            id,
            files,
            elsewhere,
            _deadline,
        }
    }

    async fn open(&self, key: &'static str) -> u64 {
        self.files
            .open_to_write(self.id, key.into(), EntryWriter::default())
            .await
            .unwrap()
    }

    async fn stored(&self, key: &str) -> Option<String> {
        let (_, value) = read(&self.elsewhere, self.id, key).await?;
        Some(value)
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_write_is_seen_here_at_once_and_elsewhere_when_it_is_finished() {
    let scene = Scene::new().await;
    let writer = scene.open("k").await;
    scene.files.write(writer, 0, LARGE).await.unwrap();
    let reader = scene
        .files
        .open_to_read(scene.id, "k".into())
        .await
        .unwrap();
    assert_eq!(scene.files.content(reader).unwrap(), LARGE);
    assert_eq!(scene.stored("k").await.unwrap(), "old");

    scene.files.finish_writing(writer).await.unwrap();
    assert_eq!(scene.stored("k").await.unwrap().as_bytes(), LARGE);
    scene.files.close(writer);
    assert_eq!(scene.files.content(writer), Err(EntryFileError::Closed));
}

#[tokio::test(start_paused = true)]
async fn a_small_first_write_is_sent_at_once_and_undone_if_the_next_is_refused() {
    let scene = Scene::new().await;
    for (key, before) in [("k", Some("old")), ("fresh", None)] {
        let writer = scene.open(key).await;
        scene.files.write(writer, 0, b"new").await.unwrap();
        assert_eq!(scene.stored(key).await.unwrap(), "new");

        let too_large = EntryFileError::from(Error::DataTooLarge);
        assert_eq!(
            scene.files.write(writer, MAX_SIZE as u64, b"!").await,
            Err(too_large.clone())
        );
        assert_eq!(scene.stored(key).await.as_deref(), before);
        for _ in 0..2 {
            let again = EntryFileError::RefusedEarlier(Box::new(too_large.clone()));
            assert_eq!(scene.files.write(writer, 3, b"!").await, Err(again));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_loses_to_what_another_process_stored_since_the_open() {
    let scene = Scene::new().await;
    let writer = scene.open("k").await;
    scene
        .elsewhere
        .set(scene.id, "k".into(), "theirs".into())
        .await
        .unwrap();
    let refusal = scene.files.write(writer, 0, b"ours").await.unwrap_err();
    assert!(matches!(
        refusal,
        EntryFileError::Object(ObjectError::Refused(Error::InvalidEntryActions { .. }))
    ));
    scene.files.sync(scene.id, b"k").await.unwrap();
    assert_eq!(scene.stored("k").await.unwrap(), "theirs");
}

#[tokio::test(start_paused = true)]
async fn of_two_writers_here_the_second_is_refused_at_its_write() {
    let scene = Scene::new().await;
    let first = scene.open("k").await;
    let second = scene.open("k").await;
    scene.files.write(first, 0, LARGE).await.unwrap();
    assert_eq!(
        scene.files.write(second, 1, LARGE).await,
        Err(EntryFileError::Conflict)
    );
    scene.files.sync(scene.id, b"k").await.unwrap();
    assert_eq!(scene.stored("k").await.unwrap().as_bytes(), LARGE);
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_is_killed_during_a_write_stores_no_part_of_its_value() {
    let scene = Scene::new().await;
    let writer = scene.open("k").await;
    scene.files.write(writer, 0, LARGE).await.unwrap();
    scene.site.set(Weather::Silent);
    assert_eq!(scene.files.write(writer, 5000, LARGE).now_or_never(), None);
    scene.site.set(Weather::Fine);
    scene.files.sync(scene.id, b"k").await.unwrap();
    assert_eq!(scene.stored("k").await.unwrap(), "old");
}

#[tokio::test(start_paused = true)]
async fn an_open_file_follows_a_rename_and_does_not_bring_back_what_was_removed() {
    let scene = Scene::new().await;
    let writer = scene.open("k").await;
    scene
        .files
        .rename(scene.id, &"k".into(), &"moved".into(), true)
        .await
        .unwrap();
    scene.files.write(writer, 3, b"er").await.unwrap();
    assert_eq!(scene.stored("moved").await.unwrap(), "older");
    assert_eq!(
        scene.files.find(scene.id, b"k").await.err(),
        Some(EntryFileError::Missing)
    );

    scene.files.remove(scene.id, "moved".into()).await.unwrap();
    assert_eq!(
        scene.files.write(writer, 0, b"back").await,
        Err(EntryFileError::Conflict)
    );
    assert_eq!(scene.stored("moved").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_guest_who_can_only_insert_gets_one_whole_value_and_no_temporary_file() {
    let scene = Scene::new().await;
    let id = scene.id;
    scene
        .elsewhere
        .edit_permissions(id, User::Anyone, |set| set.with(Action::Insert, true))
        .await
        .unwrap();
    let guest = EntryFiles::new(objects(2, &[], &[&scene.site]), Duration::ZERO);
    assert_eq!(
        guest.create(id, ".swp".into()).await.err(),
        Some(EntryFileError::Undeletable(".swp".into()))
    );

    guest.create(id, "note".into()).await.unwrap();
    let writer = guest
        .open_to_write(id, "note".into(), EntryWriter::default())
        .await
        .unwrap();
    guest.write(writer, 0, b"one ").await.unwrap();
    guest.write(writer, 4, b"two").await.unwrap();
    assert_eq!(scene.stored("note").await, None);
    guest.finish_writing(writer).await.unwrap();
    assert_eq!(
        read(&scene.elsewhere, id, "note").await,
        Some((0, "one two".into()))
    );
}
