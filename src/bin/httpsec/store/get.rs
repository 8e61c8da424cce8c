//! `httpsec store get`.

use std::io::Write;

use anyhow::{Result, ensure};
use tower_httpsec::cert_store::{CertStoreClient, Collection, Query, StoreLocation};
use tower_httpsec::pki::{Certificate, Crl};

use crate::client::ClientArgs;
use crate::forward_proxy::ProxyArgs;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Such as http://HOST/certificates/search.cgi or http://HOST/crls/search.cgi
    query_uri: String,
    /// The attribute is certHash, sHash, iHash, iAndSHash, sKIDHash, name, email or uri
    #[arg(value_name = "ATTRIBUTE=VALUE")]
    query: Query,
    /// The URI serves CRLs [default: if its host starts with "crls." or its path has "/crls"]
    #[arg(long, conflicts_with = "chain")]
    crls: bool,
    /// Print each certificate's issuers after it
    #[arg(long)]
    chain: bool,
    #[command(flatten)]
    client: ClientArgs,
    #[command(flatten)]
    proxy: ProxyArgs,
}

pub(super) async fn run(args: Args) -> Result<()> {
    let is_crls =
        args.crls || args.query_uri.to_ascii_lowercase().split(['/', '.', '?']).any(|word| word == "crls");
    let collection = if is_crls { Collection::Crls } else { Collection::Certificates };
    let client = CertStoreClient::new(
        args.client.build_with(&args.proxy)?,
        StoreLocation::new(collection, &args.query_uri)?,
    );
    let mut pem = String::new();
    if is_crls {
        pem.extend(client.crls(&args.query.clone().try_into()?).await?.iter().map(Crl::to_pem));
    } else {
        for found in client.certificates(&args.query).await? {
            let chain = if args.chain { client.chain(&found).await? } else { vec![found] };
            pem.extend(chain.iter().map(Certificate::to_pem));
        }
    }
    // A wrong URI gets the same 404 as a miss.
    let hint = if args.query_uri.contains("search.cgi") {
        ""
    } else {
        "; a query URI usually ends in /certificates/search.cgi"
    };
    ensure!(!pem.is_empty(), "nothing at {} matches {}{hint}", args.query_uri, args.query);
    Ok(std::io::stdout().write_all(pem.as_bytes())?)
}
