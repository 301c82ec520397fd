//! Encrypted records in the store, which all replicas can read.
//!
//! Format 1: `v1/logins/salt` holds 16 random bytes. With `TOOLPLANE_STORAGE_KEY` they give the key, as in the vault.
//! `v1/logins/<folder>/<hash of its name>` holds the version as one byte, a nonce, and JSON under XChaCha20-Poly1305. The
//! record's name is authenticated too, so that none can be moved to another caller.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use futures::StreamExt;
use futures::future::BoxFuture;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

use super::vault;
use crate::support::environment::{self, STORAGE_KEY};
use crate::support::error::{Context, Error, Result};
use crate::support::{offload, text};

const VERSION: u8 = 1;
const ROOT: &str = "v1/logins";
const NONCE_BYTES: usize = 24;
/// A lock this old was left by a replica that has died. No request to a provider takes as long.
const LOCK_LASTS: Duration = Duration::from_secs(45);

pub type Connect = Box<dyn Fn() -> BoxFuture<'static, Result<Arc<dyn ObjectStore>>> + Send + Sync>;

#[derive(Clone, Copy)]
pub enum Folder {
    Logins,
    /// Logins that are under way. They are deleted when they get old.
    Pending,
}

struct Opened {
    objects: Arc<dyn ObjectStore>,
    cipher: XChaCha20Poly1305,
}

pub struct Sealed {
    connect: Connect,
    opened: OnceCell<Opened>,
}

/// It is released when this is dropped.
pub struct Lock(Arc<dyn ObjectStore>, Path);

impl Drop for Lock {
    fn drop(&mut self) {
        let (objects, path) = (self.0.clone(), self.1.clone());
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { objects.delete(&path).await });
        }
    }
}

pub fn passphrase() -> Result<String> {
    environment::var(STORAGE_KEY).ok_or_else(|| {
        Error::usage(format!(
            "callers' own logins are stored encrypted, and {STORAGE_KEY} is not set"
        ))
        .with_users_step(
            "set it to the same long random passphrase for every replica",
            "",
        )
    })
}

fn path_of(folder: Folder, name: &str) -> Path {
    let folder = match folder {
        Folder::Logins => "callers",
        Folder::Pending => "pending",
    };
    Path::from(format!("{ROOT}/{folder}/{}", text::sha256(name)))
}

fn is_older(object: &ObjectMeta, age: Duration) -> bool {
    object.last_modified.timestamp_millis() < text::unix_millis(SystemTime::now() - age)
}

async fn read(objects: &dyn ObjectStore, path: &Path) -> Result<Option<Bytes>> {
    match objects.get(path).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        found => found
            .cannot("read the store")?
            .bytes()
            .await
            .map(Some)
            .cannot("read the store"),
    }
}

/// False if it exists already.
async fn create(objects: &dyn ObjectStore, path: &Path, bytes: Vec<u8>) -> Result<bool> {
    match objects
        .put_opts(path, bytes.into(), PutMode::Create.into())
        .await
    {
        Err(object_store::Error::AlreadyExists { .. }) => Ok(false),
        other => other.map(|_| true).cannot("write to the store"),
    }
}

async fn salt(objects: &dyn ObjectStore) -> Result<Bytes> {
    let path = Path::from(format!("{ROOT}/salt"));
    if let Some(salt) = read(objects, &path).await? {
        return Ok(salt);
    }
    // Of two replicas that start together, the first one's salt counts.
    create(objects, &path, text::random_bytes::<16>().into()).await?;
    let salt = read(objects, &path).await?;
    salt.ok_or_else(|| {
        Error::failed("the store does not give back what was written to it")
            .with_users_step("check `[store]` in the config", "")
    })
}

impl Opened {
    fn seal(&self, name: &str, value: &impl Serialize) -> Result<Vec<u8>> {
        let json = serde_json::to_vec(value).cannot("encrypt a login")?;
        let nonce = text::random_bytes::<NONCE_BYTES>();
        let payload = Payload {
            msg: &json,
            aad: name.as_bytes(),
        };
        let data = self.cipher.encrypt(&nonce.into(), payload);
        let data = data.map_err(|_| Error::failed("cannot encrypt a login"))?;
        Ok([&[VERSION][..], &nonce, &data].concat())
    }

    fn unseal<T: DeserializeOwned>(&self, name: &str, bytes: &[u8]) -> Option<T> {
        let (nonce, data) = bytes
            .strip_prefix(&[VERSION])?
            .split_first_chunk::<NONCE_BYTES>()?;
        let payload = Payload {
            msg: data,
            aad: name.as_bytes(),
        };
        serde_json::from_slice(&self.cipher.decrypt(&(*nonce).into(), payload).ok()?).ok()
    }
}

impl Sealed {
    pub fn new(connect: Connect) -> Self {
        Self {
            connect,
            opened: OnceCell::new(),
        }
    }

    async fn open(&self) -> Result<&Opened> {
        let open = async || {
            let passphrase = passphrase()?;
            let objects = (self.connect)().await?;
            let salt = salt(&*objects).await?;
            let key = offload::work(true, move || vault::key_from(&passphrase, &salt)).await?;
            let cipher = XChaCha20Poly1305::new(&key.into());
            Ok(Opened { objects, cipher })
        };
        self.opened.get_or_try_init(open).await
    }

    pub async fn get<T: DeserializeOwned>(&self, folder: Folder, name: &str) -> Result<Option<T>> {
        let opened = self.open().await?;
        let Some(bytes) = read(&*opened.objects, &path_of(folder, name)).await? else {
            return Ok(None);
        };
        opened.unseal(name, &bytes).map(Some).ok_or_else(|| {
            Error::failed("a stored login is damaged, or was written with another key or by a newer toolplane")
                .with_users_step(&format!("give every replica the same {STORAGE_KEY}"), "; or call log_out, and log in again")
        })
    }

    pub async fn put(
        &self,
        folder: Folder,
        name: &str,
        value: &(impl Serialize + Sync),
    ) -> Result<()> {
        let opened = self.open().await?;
        let bytes = opened.seal(name, value)?;
        let stored = opened
            .objects
            .put(&path_of(folder, name), bytes.into())
            .await;
        stored.map(drop).cannot("write to the store")
    }

    /// Whether there was one.
    pub async fn delete(&self, folder: Folder, name: &str) -> Result<bool> {
        let objects = &self.open().await?.objects;
        let path = path_of(folder, name);
        if read(&**objects, &path).await?.is_none() {
            return Ok(false);
        }
        match objects.delete(&path).await {
            Err(object_store::Error::NotFound { .. }) => Ok(false),
            other => other.map(|()| true).cannot("write to the store"),
        }
    }

    /// Deletes the pending records beyond this age, and counts the rest.
    pub async fn sweep(&self, age: Duration) -> Result<usize> {
        let objects = &self.open().await?.objects;
        let mut listed = objects.list(Some(&Path::from(format!("{ROOT}/pending"))));
        let mut left = 0;
        while let Some(Ok(object)) = listed.next().await {
            if is_older(&object, age) {
                let _ = objects.delete(&object.location).await;
            } else {
                left += 1;
            }
        }
        Ok(left)
    }

    /// Waits until no replica holds the lock of this name.
    pub async fn lock(&self, name: &str) -> Result<Lock> {
        let objects = &self.open().await?.objects;
        let path = path_of(Folder::Pending, &format!("lock {name}"));
        while !create(&**objects, &path, vec![VERSION]).await? {
            if objects
                .head(&path)
                .await
                .is_ok_and(|lock| is_older(&lock, LOCK_LASTS))
            {
                objects.delete(&path).await.cannot("write to the store")?;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(Lock(objects.clone(), path))
    }

    /// A value as a word that only a replica can read or forge. `None` until the store has been opened.
    pub fn ticket(&self, value: &impl Serialize) -> Option<String> {
        let sealed = self.opened.get()?.seal("ticket", value).ok()?;
        Some(BASE64_URL_SAFE_NO_PAD.encode(sealed))
    }

    pub async fn read_ticket<T: DeserializeOwned>(&self, ticket: &str) -> Result<Option<T>> {
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(ticket).unwrap_or_default();
        Ok(self.open().await?.unseal("ticket", &bytes))
    }
}
