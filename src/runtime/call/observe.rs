//! Learning the shape of a capability's results, for its stub.

use std::sync::Arc;

use crate::catalog::shapes;
use crate::runtime::caller::Caller;
use crate::sources::{Form, Payload};
use crate::store::history::History;
use crate::support::offload;

/// How many of a capability's results are looked at, in each process.
const OBSERVED_RESULTS: u32 = 3;
/// A larger result has samples enough, and takes time to look through.
const LARGE_RESULT_BYTES: usize = 16 << 10;

pub fn observe(history: &Arc<History>, caller: &Caller, id: &str, payload: &Payload) {
    if matches!(payload.form, Form::Media | Form::WithMedia) {
        return;
    }
    let is_large = payload.body.len() > LARGE_RESULT_BYTES;
    let mut observed = caller.observed.lock();
    let seen = observed.entry(id.to_owned()).or_default();
    if *seen >= OBSERVED_RESULTS {
        return;
    }
    *seen += if is_large { OBSERVED_RESULTS } else { 1 };
    drop(observed);

    let history = history.clone();
    let caller = caller.name.clone();
    let id = id.to_owned();
    let payload = payload.clone();
    let mut learn = Box::pin(async move {
        let shape = offload::work(is_large, move || {
            shapes::shape_of(&payload.body, payload.form == Form::Text)
        })
        .await;
        history.learn_shape(caller, id, shape).await;
    });
    // It is done at once if it need not wait, so that the very next search shows the shape.
    if futures::FutureExt::now_or_never(&mut learn).is_none() {
        tokio::spawn(learn);
    }
}
