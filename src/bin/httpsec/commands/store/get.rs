//! `httpsec store get`, which searches a store over HTTP (RFC 4387).

use std::io::Write;

use anyhow::{Context, Result, bail, ensure};
use tower_httpsec::cert_store::{CertStoreClient, Collection, Query, StoreLocation};
use tower_httpsec::pki::{Certificate, Crl};

use crate::client::{ClientArgs, Login, ProxyArgs};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Such as http://HOST/certificates/search.cgi or http://HOST/crls/search.cgi, perhaps with its
    /// query
    query_uri: String,
    /// The attribute is certHash, sHash, iHash, iAndSHash, sKIDHash, name, email or uri
    #[arg(value_name = "ATTRIBUTE=VALUE")]
    query: Option<Query>,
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
    let (url, login) = Login::take_from(&args.query_uri);
    // The query is either an argument or part of the URL, and `split_url` fails if it has none.
    let (query_uri, query) = match (args.query, Query::split_url(&url)) {
        (Some(query), Ok((_, own))) => {
            bail!("the URL asks for {own} already, so leave out {query}")
        }
        (Some(query), Err(_)) => (url, query),
        (None, split) => split.context("give ATTRIBUTE=VALUE, or a URL with its query")?,
    };
    let (path, parameters) = query_uri.split_once('?').unwrap_or((&query_uri, ""));

    let wants_crls = args.crls || mentions_crls(&query_uri);
    let collection = if wants_crls {
        Collection::Crls
    } else {
        Collection::Certificates
    };
    let location = StoreLocation::new(collection, &query_uri)?;
    let mut http = args.client.build(&args.proxy)?;
    if let Some(login) = login {
        http = login.send_to(&query_uri.parse()?, http);
    }
    let client = CertStoreClient::new(http, location);

    let mut pem = String::new();
    if wants_crls {
        for crl in client.crls(&query.clone().try_into()?).await? {
            check_parameters_honoured(&crl, parameters)?;
            pem += &crl.to_pem();
        }
    } else {
        for found in client.certificates(&query).await? {
            let chain = if args.chain {
                client.chain(&found).await?
            } else {
                vec![found]
            };
            pem.extend(chain.iter().map(Certificate::to_pem));
        }
    }

    if pem.is_empty() {
        // A wrong URI gets the same 404 as a search with no match.
        let hint = if path.contains("search.cgi") {
            ""
        } else {
            "; a query URI usually ends in /certificates/search.cgi"
        };
        bail!("nothing at {query_uri} matches {query}{hint}");
    }
    Ok(std::io::stdout().write_all(pem.as_bytes())?)
}

/// Whether `crls` is a word of the URI, as in `crls.example.com` or `/crls/search.cgi`.
fn mentions_crls(query_uri: &str) -> bool {
    query_uri
        .split(['/', '.', '?'])
        .any(|word| word.eq_ignore_ascii_case("crls"))
}

/// Fails unless `crl` is the one that the URL's `delta` or `crlnumber` asks for.
///
/// These parameters are EJBCA's. A store that does not know them ignores them, and answers with its
/// newest CRL.
fn check_parameters_honoured(crl: &Crl, parameters: &str) -> Result<()> {
    for pair in parameters.to_ascii_lowercase().split('&') {
        let is_honoured = match pair.split_once('=').unwrap_or((pair, "")) {
            ("delta", _) => crl.is_delta(),
            ("crlnumber", wanted) => crl.number().is_some_and(|own| {
                own.to_string().trim_start_matches('0') == wanted.trim_start_matches('0')
            }),
            _ => true,
        };
        ensure!(
            is_honoured,
            "the store ignored {pair}, and answered with another CRL"
        );
    }
    Ok(())
}
