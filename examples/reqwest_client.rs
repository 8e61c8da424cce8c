//! The same client with reqwest. Start `server` first.
//!
//!     cargo run --features reqwest --example reqwest_client -- bob.key bob.crt alice.crt http://127.0.0.1:3000/

use std::time::Duration;

use tower_httpsec::{BoxError, HttpsecClientLayer, Identity, Trust};

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [key, certificate, trust, url] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: reqwest_client KEY CERTIFICATE TRUST URL".into());
    };
    let auth = HttpsecClientLayer::sealed(
        Identity::from_files(key, certificate)?,
        Trust::from_path(trust)?,
    );
    // This turns off reqwest's decompression, redirects and retries, which would happen beneath the
    // layer.
    let client = auth.into_reqwest(reqwest::Client::builder().timeout(Duration::from_secs(30)))?;

    // Set headers on the request: the builder's default headers would go outside the seal, and are
    // refused.
    let response = client
        .post(url)
        .bearer_auth("abc")
        .json(&["pear", "pear"])
        .send()
        .await?;
    println!("{}: {:?}", response.status(), response.text().await?);
    Ok(())
}
