//! `httpsec inspect`: shows the keys, certificates and CRLs in a file.
//!
//! [`describe`] makes a list of fields for each item, and this module prints it as text or JSON.

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Result, ensure};
use serde_json::{Map, Value as Json};
use tower_httpsec::pki::Bundle;
use x509_parser::time::ASN1Time;

use crate::options::keys::PasswordArgs;
use crate::terminal::{date, plain, say};

mod describe;

use describe::{Description, Value};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Keys, certificates or CRLs, in any form, or a folder of them
    file: PathBuf,
    /// Print a JSON array, with an object for each item
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    password: PasswordArgs,
}

pub(crate) fn run(args: Args) -> Result<()> {
    let bundle = read(&args)?;
    ensure!(
        !bundle.items().is_empty(),
        "{}: no key, certificate or CRL was found",
        args.file.display()
    );

    let descriptions = bundle.items().iter().map(Description::of);
    if args.json {
        let array: Json = descriptions.map(to_json).collect();
        say!("{}", escape_to_ascii(&format!("{array:#}")))?;
    } else {
        for description in descriptions {
            print_text(description)?;
        }
    }
    Ok(())
}

/// Reads every item in the file. If that fails, it tries the public items alone, so that a private
/// key that cannot be read does not hide the certificates beside it.
fn read(args: &Args) -> Result<Bundle> {
    let path = &args.file;
    let error = match args.password.read(path, |reader| reader.read_path(path)) {
        Ok(bundle) => return Ok(bundle),
        Err(error) => error,
    };

    match args.password.reader()?.public_only().read_path(path) {
        Ok(bundle) if !bundle.items().is_empty() => {
            tracing::warn!(
                "private keys are not shown: {}",
                plain(&format!("{error:#}"))
            );
            Ok(bundle)
        }
        _ => Err(error),
    }
}

/// Prints the title, and then a labelled line for each value of each field.
fn print_text(description: Description) -> io::Result<()> {
    say!("{}", description.title)?;
    for field in description.fields {
        let lines = match field.value {
            Value::Absent => Vec::new(),
            Value::Text(text) => vec![text],
            Value::List(texts) => texts,
            Value::Time(time) => vec![date(time)],
            Value::Count(count) => vec![count.to_string()],
            Value::Flag(is_set) => vec![if is_set { "yes" } else { "no" }.into()],
        };
        let label = format!("{}:", field.label);
        for line in lines {
            say!("  {label:<18}{}", plain(&line))?;
        }
    }
    Ok(())
}

fn to_json(description: Description) -> Json {
    let mut object = Map::new();
    let type_name = description.title.to_lowercase().replace(' ', "_");
    object.insert("type".into(), type_name.into());
    for field in description.fields {
        let value = match field.value {
            Value::Absent => Json::Null,
            Value::Text(text) => text.into(),
            Value::List(texts) => texts.into(),
            Value::Time(time) => rfc_3339(time).into(),
            Value::Count(count) => count.into(),
            Value::Flag(is_set) => is_set.into(),
        };
        object.insert(field.json_key.into(), value);
    }
    object.into()
}

/// A time as in `2026-01-05T09:30:00Z`, or `None` if it is out of range.
fn rfc_3339(time: SystemTime) -> Option<String> {
    let seconds = time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs();
    let time = ASN1Time::from_timestamp(seconds.try_into().ok()?)
        .ok()?
        .to_datetime();
    let (hour, minute, second) = time.to_hms();
    Some(format!(
        "{}T{hour:02}:{minute:02}:{second:02}Z",
        time.date()
    ))
}

/// Writes DEL and all that is not ASCII as `\u` escapes, which mean the same in JSON. JSON allows
/// them unescaped, but some could drive a terminal.
fn escape_to_ascii(json: &str) -> String {
    let escape = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ ..0x7f) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    json.encode_utf16().map(escape).collect()
}
