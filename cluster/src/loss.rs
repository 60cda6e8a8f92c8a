//! The operator's word that the cluster may serve without commits that it has lost.
//!
//! Each loss has a name of its own, so a flag that is left in a service's file accepts no later one.

use kintsugi_conf::{Error, Result, Settings};
use ring::digest::{SHA256, digest};
use serde::Serialize;

const NAME_BYTES: usize = 6;

/// Returns the name of the loss that these `facts` tell from any other, if the settings accept it. Otherwise it fails
/// with `refusal`, and says how to accept the loss and what `effect` that has.
pub fn require_acceptance(settings: &Settings, facts: &impl Serialize, refusal: Error, effect: &str) -> Result<String> {
    let hash = digest(&SHA256, &serde_json::to_vec(facts).expect("plain data serializes"));
    let name: String = hash.as_ref()[..NAME_BYTES].iter().map(|byte| format!("{byte:02x}")).collect();
    if settings.accept_loss.as_ref() != Some(&name) {
        let hint = format!("Bring back what is missing, or start with --accept-loss {name}, which {effect}.");
        return Err(refusal.with_hint(hint));
    }
    tracing::warn!(loss = name, "accepting a loss: {refusal}");
    Ok(name)
}
