//! The manual's conformance tables name tests, and its pages link to each other.

use std::fs;
use std::path::Path;

fn read(path: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)).unwrap()
}

fn sources_under(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .map(|entry| sources_under(&entry.unwrap().path()))
            .collect(),
        Err(_) if path.extension().is_some_and(|found| found == "rs") => {
            fs::read_to_string(path).unwrap()
        }
        Err(_) => String::new(),
    }
}

#[test]
fn every_test_that_a_table_names_exists() {
    let code = ["src", "tests/it"]
        .map(|dir| sources_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join(dir)))
        .concat();
    let page = read("docs/conformance.md");
    let last_cells = page
        .lines()
        .filter_map(|line| line.strip_suffix(" |")?.rsplit(" | ").next());
    let quoted = last_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let names: Vec<_> = quoted.filter_map(|path| path.rsplit("::").next()).collect();
    assert!(names.len() > 40);
    for name in names {
        assert!(code.contains(&format!("fn {name}(")), "{name}");
    }
}

#[test]
fn every_page_is_linked_and_its_code_is_compiled() {
    let readme = read("README.md");
    let front_page = read("src/lib.rs");
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/docs")).unwrap() {
        let page = format!("docs/{}", entry.unwrap().file_name().display());
        assert!(
            readme.contains(&format!("]({page})")),
            "{page} is not linked"
        );
        let quoted_path = format!("\"../{page}\"");
        assert!(front_page.contains(&quoted_path), "{page} is not compiled");
    }
}
