//! Files, readers and streams.

use std::io::Read;

use futures_util::{TryStreamExt, stream};
use proptest::prelude::*;
use tower_httpsec::crypto_url::{ContentHasher, ContentVerifier};

use super::*;

fn verifier(data: &str) -> ContentVerifier {
    ContentVerifier::new(&link("ftp://ftp.example/a", data), &Profile::new()).unwrap()
}

#[tokio::test]
async fn each_kind_of_source_gives_all_or_an_error() {
    let whole = link_file(ARCHIVE);
    let hash = archive_hash();
    for (content, is_good) in [(&whole[..], true), (&whole[1..], false), (&[][..], false)] {
        let mut plain = Vec::new();
        let mut asynchronous = Vec::new();
        let read = verifier(&hash).wrap(content).read_to_end(&mut plain);
        let awaited = tokio::io::AsyncReadExt::read_to_end(
            &mut verifier(&hash).wrap(content),
            &mut asynchronous,
        )
        .await;
        let pieces = stream::iter(
            content
                .chunks(999)
                .map(|piece| Ok::<_, Error>(piece.to_vec())),
        );
        let streamed = verifier(&hash).wrap(pieces).try_collect::<Vec<_>>().await;

        if is_good {
            read.unwrap();
            awaited.unwrap();
            assert!(plain == whole);
            assert!(asynchronous == whole);
            assert!(streamed.unwrap().concat() == whole);
        } else {
            fails(read, "the content has");
            fails(awaited, "the content has");
            fails(streamed, "the content has");
            assert!(plain.is_empty());
            assert!(asynchronous.is_empty());
        }
    }
}

#[test]
fn file_urls() {
    let dir = Scratch::new();
    let path = dir.write("a b", link_file(ARCHIVE)).replace(' ', "%20");
    let open =
        |target: String| ContentVerifier::open_file(&link(target, archive_hash()), &Profile::new());
    let mut content = Vec::new();
    open(format!("file://{path}"))
        .unwrap()
        .read_to_end(&mut content)
        .unwrap();
    assert_eq!(content, link_file(ARCHIVE));
    dir.write("a b", "changed");
    fails(
        open(format!("file://localhost{path}"))
            .unwrap()
            .read_to_end(&mut content),
        "the content has",
    );
    fails(open(format!("file://elsewhere{path}")), "of this machine");
    fails(open(format!("file://{path}x")), "No such file");
}

#[test]
fn every_chunking_of_a_crlf_text_has_the_hash_of_its_lf_form() {
    let text = b"one\r\ntwo\r\r\nthree\r";
    let url = link(
        "a",
        datum("content", "sha256", "unix.txt") + ",content_type=text/plain",
    );
    // Each bit of `cuts` says whether a piece ends after that byte.
    for cuts in 0..1u32 << (text.len() - 1) {
        let mut verifier = ContentVerifier::new(&url, &Profile::new()).unwrap();
        let mut start = 0;
        for end in (1..text.len())
            .filter(|end| cuts >> (end - 1) & 1 == 1)
            .chain([text.len()])
        {
            verifier.update(&text[start..end]);
            start = end;
        }
        assert!(verifier.finish().is_ok(), "{cuts:b}");
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_text_in_any_pieces_is_normalised(pieces in prop::collection::vec("[a\r\n]{0,4}", 0..8)) {
        let mut text = ContentHasher::new("text/x".parse().ok());
        let mut plain = ContentHasher::new(None);
        pieces.iter().for_each(|piece| text.update(piece.as_bytes()));
        plain.update(pieces.concat().replace("\r\n", "\n").replace('\r', "\n").as_bytes());
        prop_assert_eq!(&text.finish()[0], &plain.finish()[0]);
    }
}
